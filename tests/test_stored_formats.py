"""Files stored by a release must always open. Never regenerate these samples; add a new folder."""

import csv
import shutil
from pathlib import Path

import pytest

import torchpps as tp
from tests.helpers import FRONT, solve, unit_problem
from torchpps.cli import main

DATA = Path(__file__).parent / "data"


def since(version):
    folders = [path for path in sorted(DATA.glob("format-*")) if path.name >= f"format-{version}"]
    return pytest.mark.parametrize("samples", folders, ids=lambda path: path.name)


@since(4)
def test_stored_compressed_fronts_open(samples):
    result = tp.load(samples / "snapshots.safetensors")
    assert [f.tolist() for f in result.history.fronts(120)] == [run.f.tolist() for run in result]


@since(1)
def test_a_stored_result_opens_whole(samples):
    result = tp.load(samples / "result.safetensors")
    with (samples / "result.csv").open() as file:
        header, *rows = csv.reader(file)
    names = ["seed", *result.variable_names, *result.objective_names]
    assert header == names + ["ge[0]"] * (result[0].outputs is not None)
    rows = [row[: len(names)] for row in rows]
    stored = [
        [run.seed, *x, *f]
        for run in result
        for x, f in zip(run.x.tolist(), run.f.tolist(), strict=True)
    ]
    assert stored == [pytest.approx(list(map(float, row))) for row in rows]
    assert result.igd().tolist() == [tp.igd(run.f, FRONT) for run in result]
    assert result.history.hypervolume()[-1] == pytest.approx(result.hypervolume())
    assert result.history.diagnostics["pulling"].shape == (21, 2)


def resumed(name, device, checkpoint, **options):
    return solve(unit_problem(), name, device, population=8, checkpoint=checkpoint, **options)


@pytest.mark.parametrize(
    "sample",
    sorted(DATA.glob("format-*/checkpoints/*")),
    ids=lambda path: f"{path.parts[-3]}-{path.stem}",
)
def test_a_stored_checkpoint_resumes(sample, tmp_path, device):
    before, told = tp.load(sample), []
    path = shutil.copy(sample, tmp_path)
    after = resumed(sample.stem, device, path, callback=lambda each: told.append(each.generation))
    assert told[0] == 6
    assert after.history.igd(FRONT)[0].tolist() == before.history.igd(FRONT)[0].tolist()
    assert after.igd(FRONT).mean() < before.igd(FRONT).mean()
    # Formats 1 to 3 lack the mean violation, so it is unknown until the run was resumed.
    is_unknown = after.history.diagnostics["mean_violation"].isnan().all(1)
    assert is_unknown[[0, -1]].tolist() == [sample.parts[-3] < "format-4", False]


@since(1)
def test_a_stored_study_is_reported_and_needs_no_rerun(samples, tmp_path):
    folder = Path(shutil.copytree(samples / "study", tmp_path / "study"))
    cells = {path: path.read_bytes() for path in folder.glob("cells/*/*")}
    table = (folder / "runs.csv").read_text()
    assert main(["report", str(folder), "--no-figures"]) == 0
    assert "two objectives" in (folder / "report" / "igd.csv").read_text()
    assert main(["study", str(samples / "study.toml"), "--out", str(folder)]) == 0
    assert len(cells) == 4
    assert {path: path.read_bytes() for path in cells} == cells
    assert (folder / "runs.csv").read_text() == table


def simulate(calls, checkpoint, **options):
    def function(x):
        calls.append(x)
        rate, size, metal = x
        f = [rate * size + metal, 1 / (rate * size)]
        return tp.Evaluation(f, le={"room": size - 3}, extras={"area": size**2})

    kinds = {"log": [0], "choices": {1: [1.2, 2.2, 4.7], 2: ["steel", "brass"]}}
    problem = tp.Problem.from_pointwise(function, [0.01, None, None], [10, None, None], **kinds)
    settings = {"seeds": 1, "evaluations": 60, "device": "cpu", "initial": [[1, 1.2, 0]]}
    return tp.minimize(
        problem, tp.NSGA2CDP(population=10), checkpoint=checkpoint, **settings, **options
    )


@since(2)
def test_a_stored_simulator_keeps_its_outputs_and_its_calls(samples, tmp_path):
    for path in samples.glob("simulator.*"):
        shutil.copy(path, tmp_path)
    before, calls = tp.load(tmp_path / "simulator.safetensors"), []
    table = before.table()
    assert list(table["area"]) == pytest.approx(list(table["x1"] ** 2))
    assert list(table["room"]) == pytest.approx(list(table["x1"] - 3))
    assert set(table["x2"]) <= {"steel", "brass"}
    earlier = len(before.evaluated()["x0"])
    after = simulate(calls, tmp_path / "simulator.safetensors")
    assert earlier >= 20
    assert len(after.evaluated()["x0"]) == earlier + len(calls) <= 60


def ordering(checkpoint, **options):
    def function(x):
        misplaced = (x[:, 1:] - x.new_tensor([2, 0, 3, 1])).abs().sum(1)
        return [x[:, 0] + misplaced, 1 - x[:, 0] + misplaced]

    problem = tp.Problem(function, [0] * 5, [1] * 5, permutations=[range(1, 5)], noisy=True)
    settings = {"seeds": 1, "evaluations": 2000, "device": "cpu", "snapshots": 4}
    return tp.minimize(
        problem, tp.PPSAuto(population=8), checkpoint=checkpoint, **settings, **options
    )


@since(3)
def test_a_stored_noisy_run_over_orderings_resumes(samples, tmp_path):
    path = shutil.copy(samples / "ordering.safetensors", tmp_path)
    before = tp.load(path)
    assert before.settings["problem"]["permutations"] == [[1, 2, 3, 4]]
    assert (before.stop_reason, before.settings["noisy"]) == ("callback", True)
    after = ordering(path)
    assert (after.stop_reason, len(after.history.evaluations)) == ("budget", 5)
    assert after[0].x[:, 1:].unique(dim=0).tolist() == [[2, 0, 3, 1]]


def recorded(checkpoint, **options):
    def function(x):
        rest = (x[:, 1] - 0.6) ** 2 + 0.02 * (1e4 * x.sum(1)).sin()
        return tp.Evaluation([x[:, 0] + rest, 1 - x[:, 0] + rest], le=(x[:, 1] - 0.5).relu())

    problem = tp.Problem(function, [0, 0], [1, 1], noisy=True)
    settings = {"seeds": 1, "evaluations": 1000, "device": "cpu", "snapshots": 2}
    return tp.minimize(
        problem, tp.PPSAuto(population=8), checkpoint=checkpoint, **settings, **options
    )


@since(3)
def test_a_stored_noisy_run_with_its_evaluations_and_a_clipped_constraint_resumes(
    samples, tmp_path
):
    path = shutil.copy(samples / "noisy.safetensors", tmp_path)
    assert tp.load(path).stop_reason == "callback"
    (run,) = recorded(path)
    assert run.evaluations == 1000
    assert 0.4 < run.x[:, 1].median() <= 0.5


def modelled(checkpoint, **options):
    def function(x, load):
        return tp.Evaluation([x[:, 0] + x[:, 1], load - x[:, 0] + x[:, 1]], ge=x[:, 0] - 0.2)

    problem = tp.Problem(function, [0, 0], [1, 1], parameters={"load": 2})
    known = [[0.5, 0]], problem.evaluate([[0.5, 0]])
    settings = {"seeds": 1, "evaluations": 12, "device": "cpu", "known": known}
    method = tp.PPSAuto(population=12, batch_size=2, surrogate=True)
    return tp.minimize(problem, method, checkpoint=checkpoint, **settings, **options)


@since(3)
def test_a_stored_surrogate_with_known_points_and_parameters_resumes(samples, tmp_path):
    path = shutil.copy(samples / "surrogate.safetensors", tmp_path)
    before = tp.load(path)
    assert (before[0].evaluations, before.parameters["load"]) == (8, 2)
    after = modelled(path)
    assert after[0].evaluations == 12
    assert [0.5, 1.5] in after[0].f.tolist()
    assert after.hypervolume([3, 3]) > before.hypervolume([3, 3])


def test_a_run_that_began_before_the_surrogate_ends_without_it(tmp_path):
    path = shutil.copy(DATA / "format-2" / "checkpoints" / "pps-auto.safetensors", tmp_path)
    for stop in (lambda optimizer: True, None):
        options = {"population": 8, "checkpoint": path, "callback": stop}
        result = solve(unit_problem(), "pps-auto", "cpu", **options)
    assert result[0].evaluations == 480
    assert "surrogate" not in result.settings["algorithm"]
    options = {"seeds": 2, "evaluations": 480, "device": "cpu", "checkpoint": path}
    with pytest.raises(ValueError, match="began without batch_size"):
        tp.minimize(unit_problem(), tp.PPSAuto(population=8, batch_size=20), **options)
    older = shutil.copy(DATA / "format-2" / "checkpoints" / "pps-m2m.safetensors", tmp_path)
    with pytest.raises(ValueError, match="known was None"):
        solve(unit_problem(), "pps-m2m", "cpu", population=8, checkpoint=older, known=result)
