"""Parameters in a study, and on the command line."""

import sys
from pathlib import Path

import numpy as np
import pytest

import torchpps as tp
from tests.helpers import assert_same_runs
from tests.parameters.problems import assert_true_values, make
from torchpps.cli import main
from torchpps.report.figures.sweeps import find_sweeps
from torchpps.report.settings import settings_section, setup_of
from torchpps.study.spec.problem_entries import expand_problems
from torchpps.study.storage.folder import StudyFolder

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
BEAM = """
import torchpps as tp

def beam(x, load, wind):
    return [x[:, 0] + wind[:, 0], load - x[:, 0] + wind[:, 1] * x[:, 1]]

problem = tp.Problem(beam, [0, 0], [1, 1], parameters={"load": 1, "wind": [0, 1]})
"""
SMALL = {"seeds": 2, "evaluations": 60, "device": "cpu"}
RUN = ["run", "beam.py", "--seeds", "1", "--evaluations", "40", "--set", "population=20"]


@pytest.fixture(autouse=True)
def folder_with_beam(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("beam.py").write_text(BEAM)


@pytest.mark.parametrize(
    ("entry", "labels"),
    [
        ({"load": [2, 2.5]}, ["beam load=2", "beam load=2.5"]),
        (
            {"parameters": {"load": np.linspace(0.1, 0.3, 3)[1:]}},
            ["beam load=0.2", "beam load=0.3"],
        ),
        ({"wind": [3, 4]}, ["beam wind=[3,4]"]),
        ({"wind": [[3, 4]], "load": 2, "label": "b"}, ["b wind=[3,4]"]),
        (
            {"load": range(2), "evaluations": [50, 60]},
            [f"beam evaluations={n} load={load}" for n in (50, 60) for load in (0, 1)],
        ),
    ],
)
def test_a_list_is_a_sweep_if_it_has_one_more_axis_than_its_parameter(entry, labels):
    assert list(expand_problems([{"name": "beam.py", **entry}], Path())) == labels


def test_large_arrays_get_short_labels():
    problem = make(function=lambda x, wind: x, parameters={"wind": np.zeros(500)})
    labels = list(expand_problems([{"name": problem, "wind": np.eye(500)[:3]}], Path()))
    assert [len(label) for label in labels] == [len("problem wind=array-01234567")] * 3


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"lode": 2}, "did you mean 'load'"),
        ({"parameters": {"lode": 2}}, "beam.py: unknown parameter 'lode'; did you mean 'load'"),
        ({"parameters": [2]}, "must be a table"),
        ({"load": []}, "empty list"),
        ({"load": "2"}, "must be a number"),
        ({"load": [2, 2.0]}, "'beam load=2' twice"),
        ({"load": 2, "parameters": {"load": 3}}, "given load twice"),
        ({"wind": [1, 2, 3]}, r"shape \(3,\), but needs shape \(2,\)"),
        ({"load": [2, 3], "front": "front.csv"}, "front is for one problem"),
        ({"name": "mw1", "parameters": {"load": 2}}, "built-in problem has no parameters"),
    ],
)
def test_a_bad_entry_is_refused(entry, message):
    with pytest.raises(ValueError, match=message):
        expand_problems([{"name": "beam.py", **entry}], Path())


def test_a_study_file_sweeps_and_its_report_knows_the_values(capsys):
    def study(entry):
        Path("s.toml").write_text(
            f'problems = [{{ name = "beam.py", label = "b", {entry} }}]\n'
            'algorithms = ["nsga2-cdp"]\nseeds = 2\nevaluations = 60\npopulation = 20\n'
        )
        return main(["study", "s.toml", "--out", "out", "--jobs", "1", "--device", "cpu"])

    assert study("parameters = { load = [2, 3], wind = [0, 2] }") == 0
    folder = StudyFolder.open("out")
    result = folder.result("b load=3", "nsga2-cdp")
    for run in result:
        np.testing.assert_allclose(run.f.sum(1), 3 + 2 * run.x[:, 1], rtol=1e-6)
    assert list(find_sweeps(folder.problems)["load"]["b"]) == ["2", "3"]
    tables = settings_section(folder, [setup_of(folder, "b load=3", "nsga2-cdp", result)]).tables
    assert tables[2].groups[0][0][-1].text == "beam, load=3, wind=[0,2]"
    assert study("load = [2, 3], wind = [0, 5]") == 2
    assert "parameters wind was [0.0, 2.0], now [0.0, 5.0]" in capsys.readouterr().err


def test_run_study_sweeps_an_object_for_our_algorithms_and_for_pymoo():
    rival = pytest.importorskip("pymoo.algorithms.moo.nsga2").NSGA2(pop_size=20)
    ours, problems = tp.NSGA2CDP(population=20), {"p": {"name": make(), "load": [2, 3]}}
    study = tp.run_study(problems, {"ours": ours, "rival": rival}, out="out", jobs=1, **SMALL)
    for algorithm in ("ours", "rival"):
        assert_true_values(study.result("p load=3", algorithm), {"load": 3, "least": 0.2})
    alone = tp.minimize(make().with_parameters(load=2), ours, **SMALL)
    assert_same_runs(study.result("p load=2", "ours"), alone)


def test_the_command_sets_prints_and_compares_them(capsys):
    assert main([*RUN, "--parameter", "load=2.5", "--parameter", "wind=0,3"]) == 0
    assert capsys.readouterr().out.startswith("pps-m2m on beam (load=2.5, wind=[0,3]): 1 run")
    (run,) = tp.load("runs/beam-pps-m2m/result.safetensors")
    np.testing.assert_allclose(run.f.sum(1), 2.5 + 3 * run.x[:, 1], rtol=1e-6)
    assert main([*RUN, "--parameter", "wind=0,3"]) == 2
    assert "parameters load was 2.5, now 1.0" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("beam.py --parameter load", "--parameter takes NAME=VALUE"),
        ("beam.py --parameter lode=2", "did you mean 'load'"),
        ("beam.py --parameter load=heavy", "load must be a number"),
        ("beam.py --parameter load=nan", "load must be finite"),
        ("beam.py --parameter load=2,3", "takes one value"),
        ("beam.py --parameter load=2 --parameter load=3", "takes one value"),
        ("beam.py --parameter wind=2", "wind has one number, but needs shape (2,)"),
        ("beam.py --set load=2", "use --parameter load="),
        ("mw1 --parameter population=20", "use --set"),
    ],
)
def test_a_bad_flag_gets_one_line(words, message, capsys):
    assert main(["run", *words.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not Path("runs").exists()
