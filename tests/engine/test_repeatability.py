"""Bit for bit, on the CPU: alone or in a batch, split or whole, resumed or unbroken."""

import random
import subprocess
import sys

import numpy as np
import pytest
import torch

import torchpps as tp
from tests.helpers import (
    assert_same_results,
    assert_same_runs,
    every_algorithm,
    every_family,
    line,
    objectives,
    quick,
    solve,
    unit_problem,
)
from torchpps.engine import capacity

pytestmark = pytest.mark.filterwarnings("ignore:.*pps-auto")
SEEDS = [3, -1, 2**40, 0, 2**70]


@every_algorithm
@pytest.mark.parametrize(
    ("problem", "dtype"),
    [("lircmop7", "float32"), ("lircmop14", "float32"), ("lircmop3", "float64")],
)
@pytest.mark.filterwarnings("ignore:.*no feasible")
def test_a_seed_is_the_same_alone_in_a_batch_and_in_parts(name, problem, dtype, monkeypatch):
    def run(seeds):
        options = {"population": 35, "generations": 22, "dtype": dtype}
        return solve(tp.get_problem(problem, variables=7), name, "cpu", seeds=seeds, **options)

    whole = run(SEEDS)
    assert_same_runs(run([SEEDS[2]]), [whole[2]])
    assert len({run.least_violated.x.sum().item() for run in whole}) == len(SEEDS)
    monkeypatch.setattr(capacity, "runs_at_once", lambda size, device: 2)
    assert_same_results(run(SEEDS), whole)


@pytest.mark.parametrize("name", ["pps-m2m", "pps-plus", "pps-gradient", "c-moead", "nsga2-cdp"])
def test_threads_change_nothing(name):
    def run(seeds):
        return solve(
            tp.get_problem("lircmop9"), name, "cpu", population=300, generations=12, seeds=seeds
        )

    alone = run([17])
    torch.set_num_threads(3)
    try:
        assert_same_runs([run(31)[17]], alone)
    finally:
        torch.set_num_threads(1)


@every_family
def test_global_generators_are_untouched(name, device):
    def states():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()

    before = states()
    solve(unit_problem(), name, device, generations=5)
    assert states() == before


def test_the_default_dtype_changes_nothing():
    expected = solve(unit_problem(), "pps-plus", "cpu", generations=9)
    torch.set_default_dtype(torch.float64)
    try:
        assert_same_runs(
            solve(unit_problem(), "pps-plus", "cpu", generations=9, dtype="float32"), expected
        )
    finally:
        torch.set_default_dtype(torch.float32)


@every_family
def test_resuming_at_any_stage_equals_the_unbroken_run(name, tmp_path):
    path, problem = tmp_path / "checkpoint", unit_problem(maximize=[1], integers=[2])
    expected = solve(problem, name, "cpu")
    for stop in (1, 4, 5, 20, 50, 57):
        part = solve(
            problem, name, "cpu", checkpoint=path, callback=lambda o, n=stop: o.generation >= n
        )
        assert_same_results(tp.load(path), part)
    assert_same_results(solve(problem, name, "cpu", checkpoint=path), expected)


def test_resuming_after_sigkill_in_another_process(root, tmp_path):
    script = (
        "import os, sys; from tests.helpers import *;"
        "solve(unit_problem(), 'pps-m2m', 'cpu', checkpoint=sys.argv[1],"
        "callback=lambda optimizer: optimizer.generation == 56 and os.kill(os.getpid(), 9))"
    )
    path = tmp_path / "checkpoint"
    assert subprocess.run([sys.executable, "-c", script, path], cwd=root, check=False).returncode
    assert 0 < tp.load(path)[0].evaluations < 2400
    resumed = solve(unit_problem(), "pps-m2m", "cpu", checkpoint=path)
    assert_same_results(resumed, solve(unit_problem(), "pps-m2m", "cpu"))


@every_family
@pytest.mark.parametrize("error", [ZeroDivisionError("mine"), KeyboardInterrupt()])
def test_an_error_surfaces_and_the_finished_work_is_kept(name, tmp_path, error):
    calls = []

    def function(x):
        calls.append(len(x))
        if len(calls) == 8:
            raise error
        return line(x)

    def run():
        return solve(unit_problem(function), name, "cpu", generations=20, checkpoint=tmp_path / "c")

    with pytest.raises(type(error)) as caught:
        run()
    assert caught.value is error
    backward = sum(calls[1:7]) if name == "pps-gradient" else 0
    assert tp.load(tmp_path / "c")[0].evaluations == (sum(calls[:7]) + backward) // 2
    assert_same_results(run(), solve(unit_problem(), name, "cpu", generations=20))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seeds": 3}, "seeds was"),
        ({"population": 20, "generations": 10}, "population was 40, now 20"),
    ],
)
def test_a_checkpoint_of_other_settings_is_refused_and_kept(tmp_path, change, message):
    path = tmp_path / "checkpoint"
    solve(unit_problem(), "pps-m2m", "cpu", generations=5, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        solve(unit_problem(), "pps-m2m", "cpu", **{"generations": 5} | change, checkpoint=path)
    assert path.read_bytes() == before


@every_family
def test_ask_and_tell_across_optimizers_equals_minimize(name, tmp_path):
    problem, algorithm = unit_problem(), quick(name, population=40)
    options = {"seeds": 2, "evaluations": 240, "device": "cpu", "dtype": "float32"}
    while not (
        optimizer := tp.Optimizer(
            unit_problem(None), algorithm, **options, checkpoint=tmp_path / "c"
        )
    ).done:
        optimizer.ask().detach().fill_(99) if name != "pps-gradient" else None
        optimizer.tell(problem.evaluate(optimizer.ask()))
    assert_same_results(optimizer.result(), tp.minimize(problem, algorithm, **options))


@every_algorithm
def test_a_unit_that_rounds_exactly_changes_nothing(name):
    if name in ("ccmo", "imtcmo", "cmoea-ms", "emcmo", "rdex"):
        pytest.skip("as published, they measure distances in the raw objectives")

    def run(unit):
        def function(x):
            return tp.Evaluation(objectives(x) * x.new_tensor([1, unit]), ge=x[:, 0] - 0.2)

        return solve(unit_problem(function), name, "cpu")[0].x

    assert torch.equal(run(2.0**-20), run(1))
