import os
import threading
import warnings

import pandas as pd
import pytest
import torch

import torchpps as tp
from tests.study.samples import MINE
from torchpps.algorithms import description
from torchpps.files import storage
from torchpps.study.storage.folder import StudyFolder

pytestmark = pytest.mark.filterwarnings("ignore:.*pps-auto")


@pytest.fixture
def study(tmp_path, device):
    def run(problems, algorithms="nsga2-cdp", **options):
        usual = {"seeds": 2, "evaluations": 30, "population": 10, "jobs": 1, "device": device}
        return tp.run_study(problems, algorithms, **usual | {"out": tmp_path / "out"} | options)

    return run


def line(function=lambda x: x, **options):
    return tp.Problem(function, [0, 0], [1, 1], **{"name": "line"} | options)


def own_algorithm(text=MINE):
    names = {"__name__": "__main__"}
    exec(text, names)
    return names["Mine"]


def test_the_table_is_runs_csv_and_a_cell_is_what_minimize_gives(study, device, capsys):
    mine = own_algorithm()
    done = study(["lircmop7", line()], [tp.PPSM2M(regions=2), mine], progress=False)
    assert capsys.readouterr().out == ""
    stored = pd.read_csv(os.path.join(done, "runs.csv"))
    pd.testing.assert_frame_equal(pd.DataFrame(done.table()), stored.astype({"feasible": bool}))
    assert stored.groupby(["problem", "algorithm"], sort=False).size().to_dict() == {
        (problem, algorithm): 2
        for problem in ("lircmop7", "line")
        for algorithm in ("pps-m2m", "Mine")
    }
    direct = tp.minimize(line(), mine(), seeds=2, evaluations=30, device=device)
    assert torch.equal(done.result("line", "Mine")[1].x, direct[1].x)


def test_python_and_the_command_share_a_folder(study, bench):
    bench.write(problems='[{name = "lircmop7", variables = 5}, "gated.py"]', evaluations=40)
    assert bench.run() == 0
    before = bench.cell_files()
    problems = tp.get_problem("lircmop7", variables=5), bench.path / "gated.py"
    done = study(problems, tp.PPSM2M(population=20), evaluations=40)
    assert bench.cell_files() == before
    assert StudyFolder.open(done).problem("lircmop7 variables=5").variables == 5
    tp.write_report(done, figures=False)
    assert "gated" in (done.path / "report" / "hv.csv").read_text()


def test_labels_come_from_a_dict_or_from_what_differs(study):
    problems = {"short": {"name": line(), "evaluations": 10, "front": [[0, 0]]}, "long": line()}
    table = study(problems, [tp.M2M(regions=1), tp.M2M(regions=2)], seeds=[7]).table()
    assert list(zip(table["problem"], table["algorithm"], table["evaluations"], strict=True)) == [
        ("short", "m2m regions=1", 10),
        ("short", "m2m regions=2", 10),
        ("long", "m2m regions=1", 30),
        ("long", "m2m regions=2", 30),
    ]
    assert pd.isna(table["igd"]).tolist() == [False, False, True, True]


def test_a_label_states_the_parameters_that_ran(study):
    larger = {"name": tp.PPSM2M(population=100), "population": 30}
    algorithms = [tp.PPSM2M(population=20), tp.PPSM2M(population=300), larger]
    done = study("lircmop7", algorithms, seeds=1, evaluations=300)
    for size in (20, 300, 30):
        settings = done.result("lircmop7", f"pps-m2m population={size}").settings
        assert settings["algorithm"]["population"] == size


def test_a_study_says_once_how_to_get_igd(study):
    for expected in (["no IGD for line, other"], []):
        with warnings.catch_warnings(record=True, action="always") as caught:
            study([line(), "lircmop7", line(name="other")], ["m2m", "nsga2-cdp"])
        said = [str(each.message) for each in caught if "`front`" in str(each.message)]
        assert [text.split(", since")[0] for text in said] == expected


def test_a_counter_is_no_change_and_resuming_calls_nothing(study):
    calls, state = [], {"calls": 0, "gain": 2}

    def function(x):
        calls.append(len(x))
        state["calls"] += 1
        return x * state["gain"]

    study(line(function))
    study(line(function))
    assert sum(calls) == 2 * 30
    state["gain"] = 3
    with pytest.raises(ValueError, match=r"state\.gain was '2', now '3'"):
        study(line(function))
    study(line(function), compare_objects=False)
    assert sum(calls) == 2 * 30
    study(line(function), redo="line")
    study(line(function))
    assert sum(calls) == 4 * 30


def scaled(gain):
    return line(lambda x: x * gain)


def network(seed):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        return line(torch.nn.Linear(2, 2))


def renamed(point):
    problem = tp.get_problem("lircmop7")
    problem.reference_point = point
    return problem


@pytest.mark.parametrize(
    ("make", "first", "second"),
    [
        (scaled, 2, 3),
        (scaled, torch.tensor([1.0, 2.0]), torch.tensor([1.0, 3.0])),
        (line, lambda x: x + 1, lambda x: x - 1),
        (line, torch.sin, torch.cos),
        (line, torch.no_grad()(lambda x: x.sin()), torch.no_grad()(lambda x: x.cos())),
        (network, 0, 1),
        (lambda front: line(front=front), None, [[0, 0]]),
        (renamed, None, (9, 9)),
    ],
)
def test_a_changed_problem_is_refused_and_an_equal_one_resumes(study, make, first, second):
    study(make(first), device="cpu")
    study(make(first), device="cpu")
    with pytest.raises(ValueError, match=r"holds nsga2-cdp on \w+ with other"):
        study(make(second), device="cpu")


def test_a_class_may_be_defined_again_but_not_changed(study):
    study(line(), own_algorithm())
    study(line(), own_algorithm("\n\n# Moved down.\n" + MINE)())
    with pytest.raises(ValueError, match=r"ask was 'code"):
        study(line(), own_algorithm(MINE.replace("shares[0]", "shares[1]")))


def test_a_failure_warns_spares_the_others_and_is_tried_again(study):
    with pytest.warns(RuntimeWarning, match="on line failed: ZeroDivisionError"):
        done = study([line(lambda x: 1 / 0), "lircmop7"])
    assert list(done.failures) == [("line", "nsga2-cdp")]
    assert set(done.table()["problem"]) == {"lircmop7"}
    with pytest.raises(ValueError, match="ZeroDivisionError"):
        done.result("line", "nsga2-cdp")
    mended = study([line(), "lircmop7"])
    assert (mended.failures, len(mended.table()["seed"])) == ({}, 4)


def test_an_object_that_cannot_travel_runs_here_or_is_refused(study, capsys, tmp_path):
    lock = threading.Lock()
    problem = line(lambda x: x + lock.locked())
    assert not study(problem, ["m2m", "nsga2-cdp"], jobs=2).failures
    assert "in this process: the problem cannot be sent" in capsys.readouterr().out
    with pytest.raises(ValueError, match=r"for a cluster, define it in a \.py file"):
        study(problem, cluster="local", out=tmp_path / "other")


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((len,), {}, "each of problems must be"),
        (("mw1", [line()]), {}, "each of algorithms must be"),
        (([line(), line()],), {}, "holds 'line' twice"),
        ((line(None),), {}, "has no function"),
        (({"name": "mw1", "front": [[1, 2, 3]]},), {}, "3 columns"),
        (("mw1",), {"job": 2}, "did you mean 'jobs'"),
        (("mw1",), {"jobs": 0}, "jobs must be at least 1"),
        (("mw1",), {"redo": ["nsga2"]}, "cannot redo: unknown label 'nsga2'.*'nsga2-cdp'"),
        (("mw1",), {"redo": True}, "redo must list labels"),
        (("mw1",), {"out": None}, "out must be"),
    ],
)
def test_refusals_leave_no_folder(study, tmp_path, arguments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        study(*arguments, **options)
    assert not (tmp_path / "out").exists()


def test_a_problems_own_population_is_for_the_algorithms_that_state_none(study):
    # The first two have one shape, and would be stacked but for their populations.
    problems = ["zdt1", {"name": "zdt2", "population": 14}, {"name": line(), "population": [6, 8]}]
    done = study(problems, {"open": "nsga2-cdp", "fixed": tp.NSGA2CDP(population=12)})
    labels = "zdt1", "zdt2", "line population=6", "line population=8"
    for algorithm, sizes in {"open": [10, 14, 6, 8], "fixed": [12] * 4}.items():
        assert [int(done.result(p, algorithm).history.evaluations[0]) for p in labels] == sizes
    with pytest.raises(ValueError, match="population was 14, now 16"):
        study({"name": "zdt2", "population": 16}, {"open": "nsga2-cdp"})


def test_a_problems_parameter_may_be_called_population(study):
    town = line(lambda x, population: x * population[:, None], parameters={"population": 1})
    result = study({"name": town, "population": 500}).result("line population=500", "nsga2-cdp")
    assert (result.parameters["population"], result.settings["algorithm"]["population"]) == (
        500,
        10,
    )


class Variant(tp.PPSM2M):
    pass


@pytest.fixture
def named_file(tmp_path):
    text = "import torchpps as tp\nproblem = tp.Problem(abs, [0, 0], [1, 1], name='MyCMOP1')"
    for name in ("own.py", "twin.py"):
        (tmp_path / name).write_text(text)
    return tmp_path / "own.py"


def test_a_named_problem_and_a_subclass_have_their_own_labels(study, named_file, tmp_path):
    done = study(named_file, ["pps-m2m", Variant], seeds=1)
    table = done.table()
    assert list(zip(table["problem"], table["algorithm"], strict=True)) == [
        ("MyCMOP1", "pps-m2m"),
        ("MyCMOP1", "Variant"),
    ]
    # Programs that know the problem by its file keep working.
    done = study(named_file, ["pps-m2m", Variant], seeds=1, redo="own")
    assert done.result("own", "Variant").settings["algorithm"]["name"] == "Variant"
    twins = study([named_file, tmp_path / "twin.py"], seeds=1, out=tmp_path / "twins")
    assert list(twins.table()["problem"]) == ["own", "twin"]


def test_what_was_stored_under_an_inherited_name_resumes(study, named_file, tmp_path, monkeypatch):
    options = {"seeds": 1, "evaluations": 40, "checkpoint": tmp_path / "run.safetensors"}
    with monkeypatch.context() as patch:  # As releases named them.
        patch.setattr(description, "name_of", lambda algorithm: algorithm.name)
        study({"own": named_file}, Variant, seeds=1)
        tp.minimize(line(), Variant(population=10), callback=lambda _: True, **options)
    assert tp.load(options["checkpoint"]).settings["algorithm"]["name"] == "pps-m2m"
    assert tp.minimize(line(), Variant(population=10), **options)[0].evaluations == 40
    (cell,) = tmp_path.glob("out/cells/*/*")
    before, table = cell.read_bytes(), study(named_file, Variant, seeds=1).table()
    assert (table["problem"], table["algorithm"]) == (["own"], ["pps-m2m"])
    assert [each.read_bytes() for each in tmp_path.glob("out/cells/*/*")] == [before]


def test_a_function_that_reads_its_problem_can_be_resumed(study):
    def sized(problem):
        return tp.PPSM2M(population=problem.variables, regions=2)

    first = study("zdt4", sized).table()["seconds"]
    assert study("zdt4", sized).table()["seconds"].tolist() == first.tolist()


def test_a_function_may_not_set_a_field_that_a_stored_cell_lacks(study):
    def make(**fields):
        return {"made": lambda problem: tp.NSGA2CDP(population=problem.variables, **fields)}

    file = StudyFolder.open(study("zdt4", make())).cell_file("zdt4", "made")
    tensors, header = storage.read(file)
    del header["settings"]["algorithm"]["variation"]
    file.write_bytes(storage.encode(tensors, header))
    assert study("zdt4", make()).failures == {}
    with pytest.raises(ValueError, match="algorithm variation was 'sbx', now 'de'"):
        study("zdt4", make(variation="de"), compare_objects=False)
