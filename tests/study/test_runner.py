import csv
import errno
import json
import math
import re
import shutil

import moocore
import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_file_loader import EventFileLoader

import torchpps as tp
from tests.study.samples import MINE
from torchpps.cli import main
from torchpps.files import storage
from torchpps.interop.algorithm_file import load_algorithm
from torchpps.interop.problem_file import load_problem
from torchpps.study.spec.study_file import read_study
from torchpps.study.storage.folder import StudyFolder, file_name
from torchpps.study.storage.store import open_store

TWO = '[{name = "pps-m2m", population = 20}, {name = "nsga2-cdp", population = 20}]'


def logged(folder, tag):
    (file,) = folder.glob("*tfevents*")
    values = [value for event in EventFileLoader(str(file)).Load() for value in event.summary.value]
    return [value.tensor.float_val[0] for value in values if value.tag == tag]


def test_a_cell_holds_what_minimize_gives(bench, device, monkeypatch, capsys):
    monkeypatch.chdir(bench.path)
    bench.write(problems='[{name = "lircmop7", variables = 5, label = "small"}]', seeds="[7, -1]")
    assert main(["study", "trial.toml"]) == 0
    assert "total time" in capsys.readouterr().out
    folder, problem = StudyFolder.open("studies/trial"), tp.get_problem("lircmop7", variables=5)
    direct = tp.minimize(
        problem, tp.PPSM2M(population=20), seeds=[7, -1], evaluations=120, device=device
    )
    rows = folder.rows()
    assert [row[:3] for row in rows] == [("small", "pps-m2m", 7), ("small", "pps-m2m", -1)]
    assert [row.igd for row in rows] == direct.igd().tolist()
    assert [row.igd_plus for row in rows] == direct.igd_plus().tolist()
    assert [row.hv for row in rows] == direct.hypervolume().tolist()
    assert tp.load(folder.cell_file("small", "pps-m2m")).settings == direct.settings
    assert torch.equal(folder.result("small", "pps-m2m")[1].x, direct[1].x)
    assert folder.problem("small").variables == 5


def test_infeasible_runs_are_kept_and_warned_of(bench, capsys):
    bench.write(problems='["lircmop3"]', evaluations=20)
    assert bench.run() == 0
    rows = StudyFolder.open(bench.out).rows()
    assert [(row.igd, row.hv, row.feasible) for row in rows] == [(math.inf, 0, False)] * 2
    assert "warning: pps-m2m on lircmop3" in capsys.readouterr().err


def test_adding_runs_only_new_cells_and_removing_deletes_nothing(bench):
    bench.write()
    assert bench.run() == 0
    first = bench.cell_files()
    bench.write(algorithms=TWO, problems='["lircmop2", "gated.py"]')
    assert bench.run() == 0
    whole, numbers = bench.cell_files(), bench.numbers()
    assert len(whole) == 4
    assert first.items() < whole.items()
    assert numbers == bench.unbroken_numbers()
    bench.write()
    assert bench.run() == 0
    assert {row[:2] for row in StudyFolder.open(bench.out).rows()} == {("lircmop2", "pps-m2m")}
    bench.write(algorithms=TWO, problems='["lircmop2", "gated.py"]')
    assert bench.run() == 0
    assert (bench.cell_files(), bench.numbers()) == (whole, numbers)


def test_changed_settings_are_refused_by_name(bench, capsys):
    bench.write(problems='["gated.py"]')
    assert bench.run() == 0
    before = {file: file.read_bytes() for file in bench.out.rglob("*.*") if file.is_file()}
    for changes, message in [
        ({"seeds": 3}, "seeds was [0, 1], now [0, 1, 2]"),
        ({"evaluations": 140}, "evaluations was 120, now 140"),
        ({"compile": "true"}, "compile was 'auto', now True"),
        ({"algorithms": '[{name = "pps-m2m", population = 30}]'}, "population was 20, now 30"),
        ({"problems": '[{name = "mw1", label = "gated"}]'}, "name was 'gated', now 'mw1'"),
    ]:
        bench.write(**{"problems": '["gated.py"]'} | changes)
        assert bench.run() == 2
        assert message in capsys.readouterr().err
    source = bench.path / "gated.py"
    source.write_text(source.read_text().replace("0.1", "0.2"))
    bench.write(problems='["gated.py"]')
    assert bench.run() == 2
    assert "variant was 'source" in capsys.readouterr().err
    assert {file: file.read_bytes() for file in before} == before


def test_snapshots_reach_stacked_and_single_cells(bench):
    bench.write(problems='["lircmop1", "lircmop2", "gated.py"]', evaluations=140, snapshots=3)
    assert bench.run() == 0
    folder = StudyFolder.open(bench.out)
    for problem in folder.problems:
        history = folder.result(problem, "pps-m2m").history
        assert history.evaluations.tolist() == [20, 60, 100, 140]


def test_an_older_folder_counts_as_having_20_snapshots(bench, root, capsys):
    samples = root / "tests" / "data" / "format-2"
    shutil.copytree(samples / "study", bench.out)
    bench.file.write_text((samples / "study.toml").read_text() + "snapshots = 5")
    assert bench.run() == 2
    assert "snapshots was 20, now 5" in capsys.readouterr().err


def test_an_algorithm_file_runs_and_its_text_is_a_setting(bench, device, capsys):
    file = bench.path / "mine.py"
    file.write_text(MINE)
    bench.write(algorithms='[{name = "mine.py", step = 0.9}]', problems='["gated.py"]')
    assert bench.run() == 0
    problem, algorithm = load_problem(bench.path / "gated.py"), load_algorithm(file, step=0.9)
    direct = tp.minimize(problem, algorithm, seeds=2, evaluations=120, device=device)
    stored = StudyFolder.open(bench.out).result("gated", "Mine")
    assert stored.settings == direct.settings
    assert torch.equal(stored[1].least_violated.x, direct[1].least_violated.x)
    file.write_text(MINE.replace("shares[0]", "shares[1]"))
    assert bench.run() == 2
    assert re.search("algorithm source was .* add --redo Mine ", capsys.readouterr().err)


def test_a_file_does_not_pass_for_the_built_in_algorithm_that_it_extends(bench, capsys):
    bench.write()
    assert bench.run() == 0
    text = "import torchpps as tp\nclass algorithm(tp.PPSM2M): pass"
    (bench.path / "mine.py").write_text(text)
    bench.write(algorithms='[{name = "mine.py", population = 20}]')
    assert bench.run() == 2
    assert "algorithm was None, now 'a file'" in capsys.readouterr().err


def test_a_problem_has_its_own_budget_and_front(bench, capsys):
    front = bench.path / "front.csv"
    front.write_text("f2,f1\n1.1,0\n0.1,1\n")
    own = '{name = "gated.py", evaluations = 60, front = "front.csv"}'
    bench.write(problems=f'[{own}, {{name = "lircmop2", front = "front.csv"}}]')
    assert bench.run() == 0
    folder, points = StudyFolder.open(bench.out), [[0, 1.1], [1, 0.1]]
    rows = folder.rows()
    assert [row.evaluations for row in rows] == [60, 60, 120, 120]
    for row in (row for row in rows if row.feasible):
        f = folder.result(row.problem, row.algorithm)[row.seed].f
        assert row.igd == pytest.approx(moocore.igd(f.numpy(), points))
    assert rows[0].feasible
    for problems, message in [
        (f"[{own.replace('60', '80')}]", "evaluations was 60, now 80"),
        ('["lircmop2"]', "front was '"),
    ]:
        bench.write(problems=problems)
        assert bench.run() == 2
        assert message in capsys.readouterr().err
    bench.write(problems=f"[{own}]")
    assert bench.run() == 0
    front.write_text("f2,f1\n1.2,0\n0.1,1\n")
    assert bench.run() == 2
    assert "front was '" in capsys.readouterr().err


def test_a_foreign_folder_is_left_alone(bench, capsys):
    bench.write()
    bench.out.mkdir()
    (bench.out / "runs.csv").write_text("mine")
    assert bench.run() == 2
    assert "holds other files, such as runs.csv" in capsys.readouterr().err
    assert [(file.name, file.read_text()) for file in bench.out.iterdir()] == [("runs.csv", "mine")]


def test_a_second_runner_is_refused(bench, capsys):
    with open_store(bench.out, read_study(bench.write())):
        assert bench.run() == 2
    assert "another study is running" in capsys.readouterr().err
    assert bench.run() == 0


def test_a_failing_cell_spares_the_others_and_can_be_mended(bench, capsys):
    source = (bench.path / "gated.py").read_text()
    (bench.path / "faulty.py").write_text(source.replace("calls += 1", "calls += 1 / 0"))
    bench.write(problems='["faulty.py", "lircmop2"]')
    assert bench.run() == 1
    assert "pps-m2m on faulty failed: ZeroDivisionError" in capsys.readouterr().err
    folder = StudyFolder.open(bench.out)
    assert folder.result("faulty", "pps-m2m") is None
    assert [row.problem for row in folder.rows()] == ["lircmop2"] * 2
    (trace,) = bench.out.glob("failures/*")
    assert "calls += 1 / 0" in trace.read_text()
    (bench.path / "faulty.py").write_text(source)
    assert bench.run() == 0
    assert not trace.exists()


def test_a_full_disk_at_any_write_loses_nothing(bench, monkeypatch, capsys):
    bench.write(problems='["gated.py"]', evaluations=40)
    real, allowed = storage.os.fsync, iter(())

    def fsync(descriptor):
        if next(allowed, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        real(descriptor)

    wanted = bench.unbroken_numbers()
    for writes in range(6):
        out, allowed = bench.path / f"full{writes}", iter(range(writes))
        with monkeypatch.context() as patch:
            patch.setattr(storage.os, "fsync", fsync)
            assert bench.run(out=out) == 1
        assert "the disk is full" in capsys.readouterr().err
        assert bench.run(out=out) == 0
        assert bench.numbers(out) == wanted


def test_without_a_front_all_share_one_reference_point(bench):
    bench.write(problems='["gated.py"]')
    assert bench.run() == 0
    bench.write(problems='["gated.py"]', algorithms=TWO)
    assert bench.run() == 0
    folder = StudyFolder.open(bench.out)
    results = {name: folder.result("gated", name) for name in folder.algorithms}
    fronts = [run.f.double().numpy() for result in results.values() for run in result]
    point = np.concatenate(fronts).max(axis=0) + 0.2 * np.ptp(np.concatenate(fronts), axis=0)
    assert folder.reference_point("gated").tolist() == pytest.approx(point)
    rows = folder.rows()
    assert [row.hv for row in rows] == pytest.approx(
        [moocore.hypervolume(f, point) for f in fronts]
    )
    assert {row.igd for row in rows} == {None}
    assert folder.problem("gated") is None
    for name, result in results.items():
        own = [row.hv for row in rows if row.algorithm == name]
        assert result.hypervolume().tolist() == own
        curve = logged(bench.out / "tensorboard" / name, "gated/hv/mean")
        assert curve[-1] == pytest.approx(np.mean(own))


def test_awkward_labels_stay_text_and_inside_the_folder(bench):
    labels = ["=1+1", "a_b & 5%", "<b>", "../x", "..", "'q\",", "A", "a", "con", "é" * 200]
    entries = (f'{{name = "m2m", population = 20, label = {json.dumps(x)}}}' for x in labels)
    problems = '[{name = "gated.py", label = "../../up"}]'
    bench.write(algorithms=f"[{', '.join(entries)}]", problems=problems, seeds=1, evaluations=20)
    before = set(bench.path.iterdir())
    assert bench.run() == 0
    assert set(bench.path.iterdir()) - before == {bench.out}
    assert len({file.name.lower() for file in bench.cell_files()}) == len(labels)
    assert file_name("con") != "con"
    logs = {entry.name for entry in (bench.out / "tensorboard").iterdir()}
    assert logs == {*labels[:2], *map(file_name, labels[2:])}
    folder = StudyFolder.open(bench.out)
    assert [row.algorithm for row in folder.rows()] == folder.algorithms == labels
    with (bench.out / "runs.csv").open(encoding="utf-8") as table:
        assert next(csv.DictReader(table))["algorithm"] == "'=1+1"


def test_logs_move_from_a_folder_with_a_digest_to_the_label(bench):
    bench.write(algorithms='[{name = "m2m", population = 20, label = "No push"}]')
    assert bench.run() == 0
    logs = bench.out / "tensorboard"
    (logs / "No push").rename(logs / file_name("No push"))
    assert bench.run() == 0
    assert [entry.name for entry in logs.iterdir()] == ["No push"]
    assert logged(logs / "No push", "lircmop2/feasible_runs")


def test_damaged_files_get_clear_errors(bench, capsys):
    with pytest.raises(ValueError, match="not a study's folder"):
        StudyFolder.open(bench.path)
    bench.write()
    assert bench.run() == 0
    folder, table = StudyFolder.open(bench.out), (bench.out / "runs.csv").read_text()
    for damaged in ("", table[:-20]):
        (bench.out / "runs.csv").write_text(damaged)
        with pytest.raises(ValueError, match="repeat the study's command"):
            folder.rows()
    assert bench.run() == 0
    assert (bench.out / "runs.csv").read_text() == table

    (cell,) = bench.cell_files()
    cell.write_bytes(cell.read_bytes()[:500])
    assert bench.run() == 2
    assert "To run that cell again, delete the file" in capsys.readouterr().err
    for content, message in [
        (json.dumps(folder.manifest | {"format": 99}), "newer format 99"),
        (json.dumps(folder.manifest)[:50], "damaged"),
        (json.dumps(folder.manifest | {"problems": {"a": 1}}), "damaged"),
        ("[]", "damaged"),
    ]:
        (bench.out / "study.json").write_text(content)
        with pytest.raises(ValueError, match=message):
            StudyFolder.open(bench.out)
