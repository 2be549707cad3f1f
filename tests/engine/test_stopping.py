"""Why a run stops, and what a checkpoint refuses or takes with it."""

from dataclasses import dataclass

import pytest
import torch

import torchpps as tp
from tests.helpers import assert_same_results, quick, solve, unit_problem
from torchpps.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
LONG = {"seeds": 1, "evaluations": 10**6, "device": "cpu"}
SMALL = tp.NSGA2CDP(population=10)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"evaluations": 50}, "budget"),
        ({"evaluations": 10, "callback": lambda optimizer: True}, "budget"),
        ({"callback": lambda optimizer: optimizer.generation == 3}, "callback"),
        ({"time_limit": 0}, "time_limit"),
        ({"stop_at_convergence": True}, "converged"),
    ],
)
def test_a_result_and_its_files_say_why_it_stopped(options, reason, tmp_path):
    result = tp.minimize(unit_problem(), SMALL, checkpoint=tmp_path / "c", **LONG | options)
    result.save(tmp_path / "r")
    opened = [tp.load(tmp_path / name).stop_reason for name in "cr"]
    assert [result.stop_reason, *opened] == [reason] * 3


def test_there_is_no_reason_while_a_run_is_under_way_or_in_an_older_file(tmp_path, root):
    seen, options = [], LONG | {"evaluations": 40, "checkpoint": tmp_path / "c"}
    tp.minimize(unit_problem(), SMALL, time_limit=0, **options)
    tp.minimize(
        unit_problem(), SMALL, callback=lambda o: seen.append(o.result().stop_reason), **options
    )
    assert seen == [None, None, "budget"]
    assert tp.load(root / "tests/data/format-2/result.safetensors").stop_reason is None


def test_the_command_prints_the_reason_and_shows_its_flags_without_a_value(tmp_path, capsys):
    words = ["run", "lircmop5", "--seeds", "1", "--evaluations", "900", "--out", str(tmp_path)]
    assert main([*words, "--time-limit", "0"]) == 0
    assert "stop reason     time_limit" in capsys.readouterr().out
    assert main(words) == 0
    assert "stop reason     budget" in capsys.readouterr().out
    for command in ("run", "study", "report"):
        assert main([command, "--help"]) == 0
        assert "bool" not in capsys.readouterr().out.lower()


@pytest.mark.parametrize("stop", [1, 40, 55])
@pytest.mark.parametrize("was_watching", [False, True])
def test_a_resumed_run_converges_where_an_unbroken_one_does(stop, was_watching, tmp_path):
    def run(**options):
        return tp.minimize(unit_problem(), SMALL, **LONG | {"stop_at_convergence": True} | options)

    unbroken, path = run(), tmp_path / "c"
    assert unbroken[0].evaluations > 550
    run(checkpoint=path, stop_at_convergence=was_watching, callback=lambda o: o.generation == stop)
    for _ in range(2):
        assert_same_results(run(checkpoint=path), unbroken)


def test_the_name_of_a_diagnostic_has_no_say_in_convergence():
    @dataclass(frozen=True, kw_only=True)
    class Mine(tp.NSGA2CDP):
        def diagnostics(self, memory):
            return {"epsilon": torch.ones_like(memory.along_line[:, 0])}

    mine, plain = (
        tp.minimize(unit_problem(), each, stop_at_convergence=True, **LONG)
        for each in (Mine(population=10), SMALL)
    )
    assert (mine.stop_reason, mine[0].evaluations) == ("converged", plain[0].evaluations)


@pytest.mark.parametrize("count", [1, 3])
def test_a_first_generation_that_fails_whole_is_logged_and_converges(count, tmp_path):
    calls = []

    def function(x):
        calls.append(x)
        return None if len(calls) <= 25 else [abs(x[0] - 0.4).round(1) + i for i in range(count)]

    problem = tp.Problem.from_pointwise(function, [0, 0], [1, 1])
    result = tp.minimize(problem, SMALL, log_dir=tmp_path, stop_at_convergence=True, **LONG)
    assert (result.stop_reason, result[0].f.tolist()) == ("converged", [list(range(count))])
    assert list(tmp_path.glob("*tfevents*"))


@pytest.mark.parametrize("kind", [tp.Problem, tp.Problem.from_pointwise])
@pytest.mark.parametrize("change", [{"tolerance": 0.01}, {"noisy": True}])
def test_a_resume_with_another_tolerance_or_noise_is_refused(kind, change, tmp_path):
    def run(tolerance=0.2, noisy=False, **options):
        def function(x):
            return tp.Evaluation([x[..., 0], x[..., 1]], eq=x[..., 2] - 0.5, tolerance=tolerance)

        problem = kind(function, [0] * 3, [1] * 3, noisy=noisy)
        return solve(problem, "nsga2-cdp", "cpu", population=10, generations=6, **options)

    run(checkpoint=tmp_path / "c", callback=lambda optimizer: optimizer.generation == 3)
    with pytest.raises(ValueError, match=next(iter(change))):
        run(checkpoint=tmp_path / "c", **change)
    assert_same_results(run(checkpoint=tmp_path / "c"), run())


def test_a_record_goes_with_its_checkpoint_whoever_starts_the_next_run(tmp_path):
    def problem(shift):
        return tp.Problem.from_pointwise(lambda x: x[:2] + shift, [0] * 3, [1] * 3)

    options = LONG | {"evaluations": 60, "checkpoint": tmp_path / "c"}
    tp.minimize(problem(0), SMALL, **options)
    (tmp_path / "c").unlink()
    optimizer = tp.Optimizer(problem(5), SMALL, **options)
    optimizer.tell(problem(5).evaluate(optimizer.ask()))
    (run,) = result = tp.minimize(problem(5), SMALL, **options)
    assert torch.equal(run.f, run.x[:, :2] + 5)
    assert result.evaluated()["f1"].min() >= 5


@pytest.mark.parametrize(("snapshots", "points"), [(1, 2), (7, 8), (100, 60)])
def test_the_history_has_as_many_points_as_asked_for(snapshots, points):
    result = solve(unit_problem(), "pps-m2m", "cpu", snapshots=snapshots)
    assert len(result.history) == points
    assert result.history.evaluations[[0, -1]].tolist() == [40, 2400]
    assert torch.equal(result[0].f, solve(unit_problem(), "pps-m2m", "cpu")[0].f)


def test_minimize_takes_names_and_files(root):
    options = {"seeds": 1, "evaluations": 400, "device": "cpu"}
    by_name = tp.minimize("MW3", str(root / "experiments" / "own_algorithm.py"), **options)
    assert [by_name.settings[key]["name"] for key in ("problem", "algorithm")] == [
        "mw3",
        "adaptive-de",
    ]
    from_file = tp.minimize(root / "problems" / "two_bar_truss.py", quick("pps-auto"), **options)
    assert from_file[0].feasible
