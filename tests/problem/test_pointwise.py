"""Slow simulators: failures, repeated points, and kills."""

import math
import pickle
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch

import torchpps as tp
from tests.helpers import assert_same_results, solve
from torchpps.workers import record

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def simulate(x):
    f = [x[0] + x[1], 1 - x[0] + x[1], x[1]]
    return tp.Evaluation(f, le={"a": 0.2 - x[0], "b": x[1] - 0.9}, extras={"sum": x.sum()})


def run(function, options=(), *, name="pps-m2m", generations=5, **more):
    problem = tp.Problem.from_pointwise(function, [0, 0], [1, 1], **dict(options))
    return solve(problem, name, "cpu", population=10, generations=generations, **more)


def failing(failure, calls, first=0):
    def function(x):
        calls.append(len(calls) < first or 0.4 < x[0] < 0.6)
        return failure() if calls[-1] else simulate(x)

    return function


def raises():
    raise ArithmeticError("no mesh")


def whole_failure():
    nan = math.nan
    return tp.Evaluation([nan] * 3, le={"a": nan, "b": nan}, extras={"sum": nan})


FAILURES = {
    "None": lambda: None,
    "nan": lambda: math.nan,
    "a list": lambda: [math.nan] * 3,
    "Nones": lambda: (None, None),
    "inf": lambda: np.full(3, math.inf),
    "one constraint": lambda: tp.Evaluation([9, 9, 9], le=math.nan),
    "an exception": raises,
}


@pytest.mark.parametrize("first", [0, 45], ids=["some fail", "the first generations fail"])
@pytest.mark.parametrize("failure", FAILURES)
def test_a_failed_point_is_invalid_however_it_is_told(failure, first):
    calls, options = [], {"on_error": "invalid", "noisy": True}
    with pytest.warns(RuntimeWarning, match="no mesh" if failure == "an exception" else "NaN"):
        result = run(failing(FAILURES[failure], calls, first), options)
    assert sum(each.invalid_evaluations for each in result) == sum(calls) > first
    assert result.evaluated()["feasible"][calls].sum() == 0
    for each in result:
        assert each.feasible
        assert torch.equal(each.outputs.extras["sum"], each.x.sum(1))
    if not first:
        assert_same_results(result, run(failing(whole_failure, []), options))


def test_a_whole_later_generation_may_fail():
    calls = []
    result = run(
        lambda x: calls.append(x) or (None if 20 < len(calls) <= 40 else simulate(x)),
        {"noisy": True},
    )
    assert [each.invalid_evaluations for each in result] == [10, 10]


def test_points_that_worked_must_agree_in_what_they_return():
    with pytest.raises(ValueError, match=r"for the point \[.*return the same values"):
        run(lambda x: simulate(x) if x[0] < 0.5 else [1, 2, 3])


def test_no_point_is_evaluated_twice_and_the_numbers_are_those_of_a_batch():
    def whole(x):
        return np.stack([x[..., 0] + x[..., 1], (x[..., 0] - 3) ** 2], axis=-1)

    def solved(make, function, **options):
        problem = make(function, [-2, 0], [4, 3], integers=[0, 1], **options)
        return solve(problem, "pps-plus", "cpu", population=10, generations=8)

    calls = []
    result = solved(tp.Problem.from_pointwise, lambda x: calls.append(tuple(x)) or whole(x))
    assert len(calls) == len(set(calls)) <= 28
    assert_same_results(result, solved(tp.Problem.from_numpy, whole))
    table = pd.DataFrame(pickle.loads(pickle.dumps(result)).evaluated())
    assert list(zip(table["x0"], table["x1"], strict=True)) == calls
    assert table[["f1", "f2"]].values.tolist() == whole(np.array(calls)).tolist()
    calls.clear()
    solved(tp.Problem.from_pointwise, lambda x: calls.append(x) or whole(x), noisy=True)
    assert len(calls) == 160


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("workers", [0, 3])
@pytest.mark.parametrize("error", [ArithmeticError, KeyboardInterrupt])
def test_after_an_error_no_finished_call_is_repeated(tmp_path, error, workers, noisy):
    started, finished, tickets = [], [], iter(range(10**6))

    def function(x):
        if next(tickets) in (7, 50):
            started.append(x)
            raise error
        time.sleep(0.001 * bool(workers))
        finished.append(tuple(x))
        return simulate(x)

    with ThreadPoolExecutor(workers or 1) as pool:
        options = {"executor": pool if workers else None, "noisy": noisy}
        for _ in range(2):
            with pytest.raises(error) as caught:
                run(function, options, checkpoint=tmp_path / "c")
            if error is ArithmeticError:
                assert f"x0 = {float(started[-1][0])!r}" in caught.value.__notes__[0]
        resumed = run(function, options, checkpoint=tmp_path / "c")
    unbroken = []
    expected = run(lambda x: unbroken.append(tuple(x)) or simulate(x), {"noisy": noisy})
    assert_same_results(resumed, expected)
    assert Counter(finished) == Counter(unbroken)
    assert len(tp.load(tmp_path / "c").evaluated()["sum"]) == len(unbroken)


def test_deleting_the_checkpoint_forgets_the_calls(tmp_path):
    run(simulate, checkpoint=tmp_path / "c")
    (tmp_path / "c").unlink()
    edited = run(lambda x: [x[0], -x[0]], checkpoint=tmp_path / "c")
    assert torch.equal(edited[0].f[:, 1], -edited[0].x[:, 0])


def test_a_damaged_record_is_refused_with_the_remedy(tmp_path):
    run(simulate, checkpoint=tmp_path / "c", callback=lambda optimizer: True)
    (tmp_path / "c.evaluations").write_bytes(b"junk" * 500)
    with pytest.raises(ValueError, match=r"c\.evaluations is damaged"):
        run(simulate, checkpoint=tmp_path / "c")


def test_a_temporary_record_is_bounded_and_goes_with_its_result(monkeypatch):
    expected = run(simulate)
    monkeypatch.setattr(record, "_MOST_TEMPORARY_BYTES", 2000)
    result = run(simulate)
    assert_same_results(result, expected)
    with pytest.raises(ValueError, match="outgrew"):
        result.evaluated()
    path = (temporary := record.CallRecord.temporary()).path
    assert path.parent.exists()
    del temporary
    assert not path.parent.exists()


KILLED = """
import itertools, os, sys, time
from concurrent.futures import ThreadPoolExecutor
from tests.problem.test_pointwise import fails_for_a_fifth, run

folder, fatal, count = sys.argv[1], int(sys.argv[2]), itertools.count()
log = os.open(f"{folder}/log", os.O_WRONLY | os.O_APPEND | os.O_CREAT)

def slow(x):
    os.write(log, f"{x.tolist()}\\n".encode())
    if next(count) == fatal:
        os.kill(os.getpid(), 9)
    time.sleep(0.01)
    return fails_for_a_fifth(x)

with ThreadPoolExecutor(3) as pool:
    run(slow, {"executor": pool}, checkpoint=f"{folder}/c")
"""


def fails_for_a_fifth(x):
    return None if int(x.sum() * 1e6) % 5 == 0 else simulate(x)


def test_a_simulator_that_is_killed_twice_ends_as_an_unbroken_one(root, tmp_path):
    for fatal in (13, 55):
        command = [sys.executable, "-c", KILLED, tmp_path, str(fatal)]
        assert subprocess.run(command, cwd=root, check=False).returncode == -9
    calls, unbroken = (tmp_path / "log").read_text().splitlines(), []

    def logged(log):
        return lambda x: log.append(str(x.tolist())) or fails_for_a_fifth(x)

    resumed = run(logged(calls), checkpoint=tmp_path / "c")
    assert_same_results(resumed, run(logged(unbroken)))
    assert resumed[0].invalid_evaluations > 0
    assert set(calls) == set(unbroken)
    assert 2 <= len(calls) - len(unbroken) <= 2 * 3


def test_the_first_call_ends_a_resume_with_another_tolerance(tmp_path):
    calls = []

    def within(tolerance):
        def function(x):
            calls.append(tolerance)
            if x[0] > 0.8:  # A failure's tolerance decides nothing.
                return tp.Evaluation([math.nan] * 2, eq=math.nan)
            return tp.Evaluation([x[0], -x[0]], eq=x[1] - 0.5, tolerance=tolerance)

        return function

    run(within(0.3), checkpoint=tmp_path / "c", callback=lambda optimizer: True)
    with pytest.raises(ValueError, match=r"tolerance=0\.1, but its earlier calls had 0\.3"):
        run(within(0.1), checkpoint=tmp_path / "c")
    assert calls.count(0.1) < 4
    resumed, unbroken = run(within(0.3), checkpoint=tmp_path / "c"), run(within(0.3))
    assert_same_results(resumed, unbroken)
    assert resumed.evaluated()["feasible"].tolist() == unbroken.evaluated()["feasible"].tolist()


@pytest.mark.parametrize(
    ("algorithm", "skipped"),
    [
        ("pps-auto", math.nan),
        (tp.PPSAuto(surrogate=False), math.nan),
        (tp.NSGA2CDP(population=30), 10),
    ],
)
def test_a_cheap_limit_leads_to_the_points_that_are_worth_simulating(algorithm, skipped):
    def solved(skip):
        def function(x):
            if (room := x.sum() - 0.5) > 0:  # All but one in 46,000 random points.
                return skip(room)
            return tp.Evaluation([x[0], x[1] - x[0]], le={"room": room, "sag": x[2] - 0.1})

        problem = tp.Problem.from_pointwise(function, [0] * 6, [1] * 6)
        return tp.minimize(problem, algorithm, seeds=1, evaluations=900, device="cpu")[0]

    found = solved(lambda room: tp.Evaluation([skipped] * 2, le={"room": room, "sag": 0}))
    assert found.feasible
    assert found.x.sum(1).max() <= 0.5 + 1e-6
    if algorithm != "pps-auto":  # Its surrogate looks in the corners, and so needs no hint.
        assert not solved(lambda room: None).feasible
