"""Problems that evolve as one tensor get the numbers that they get alone."""

import contextlib
from unittest import mock

import pytest
import torch

import torchpps as tp
from tests.helpers import assert_same_results, every_algorithm, line, objectives, quick
from torchpps.engine import capacity, step
from torchpps.engine.stacking import Stack

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
OPTIONS = {"seeds": 2, "evaluations": 720, "device": "cpu"}


def many_limits(x):
    return tp.Evaluation(objectives(x), le=[x[:, 1] - 0.3 * i for i in range(9)], extras={"a": x})


def problems():
    return [
        tp.Problem(line, [0] * 3, [1] * 3),
        tp.Problem(many_limits, [-1, -2, 0.1], [2, 1, 3], log=[2]),
        tp.Problem(objectives, [0] * 3, [4] * 3, maximize=[1], integers=[1]),
        tp.Problem(line, [0] * 3, [2] * 3),
    ]


def together(some, algorithm):
    """The optimizers, the failures, and how many runs each generation advanced at once."""
    optimizers = [tp.Optimizer(problem, algorithm, **OPTIONS) for problem in some]
    stack = Stack([each._engine for each in optimizers], lambda _: contextlib.nullcontext())
    with mock.patch.object(step, "tell", side_effect=step.tell) as tell:
        stack.run(lambda evaluations: None)
    return (
        optimizers,
        stack.failures,
        [len(call.args[3].children.x) for call in tell.call_args_list],
    )


@every_algorithm
def test_each_problem_keeps_its_bits(name):
    algorithm = quick(name, population=8)
    optimizers, failures, widths = together(problems(), algorithm)
    assert failures == {}
    # pps-auto reads each constraint, so only the first and last problems are alike to it.
    assert widths.count(4 if name == "pps-auto" else 8) >= 20
    for optimizer, problem in zip(optimizers, problems(), strict=True):
        got, expected = optimizer.result(), tp.minimize(problem, algorithm, **OPTIONS)
        assert_same_results(got, expected)
        assert str(got.table()) == str(expected.table())


def test_problems_stay_stacked_while_autograd_takes_their_jacobians():
    some = [tp.get_problem(name, variables=12) for name in ("lircmop5", "lircmop6")]
    options = OPTIONS | {"evaluations": 2000}
    with mock.patch.dict(OPTIONS, options):
        optimizers, _, widths = together(some, quick("pps-auto"))
    assert set(widths) == {4}
    assert all(each.result().settings["autograd"] for each in optimizers)
    for optimizer, problem in zip(optimizers, some, strict=True):
        assert_same_results(optimizer.result(), tp.minimize(problem, quick("pps-auto"), **options))


def test_a_problem_that_raises_fails_alone_and_costs_the_others_no_call():
    calls = [0, 0]

    def counted(index):
        def function(x):
            calls[index] += 1
            if index and calls[index] == 13:
                raise ZeroDivisionError("the mesh collapsed")
            return line(x)

        return tp.Problem(function, [0] * 3, [1] * 3, noisy=True)

    algorithm = tp.PPSM2M(population=8)
    optimizers, failures, _ = together([counted(0), counted(1), problems()[1]], algorithm)
    assert calls == [90, 13]
    assert {index: str(error) for index, error in failures.items()} == {1: "the mesh collapsed"}
    assert_same_results(optimizers[2].result(), tp.minimize(problems()[1], algorithm, **OPTIONS))


def test_problems_that_do_not_fit_together_go_in_halves(monkeypatch):
    def runs_at_once(size, device):
        if size.runs > 4:
            raise ValueError("too large")
        return size.runs

    monkeypatch.setattr(capacity, "runs_at_once", runs_at_once)
    optimizers, failures, widths = together(problems(), tp.PPSM2M(population=8))
    assert (failures, max(widths)) == ({}, 4)
    assert all(optimizer.done for optimizer in optimizers)


def test_a_study_stacks_its_cells_and_stores_what_each_gets_alone(tmp_path):
    names, options = ["lircmop1", "lircmop3", "lircmop13"], {"seeds": 2, "evaluations": 1000}
    algorithm = tp.PPSM2M(population=20)
    with mock.patch.object(step, "tell", side_effect=step.tell) as tell:
        study = tp.run_study(names, [algorithm], out=tmp_path, jobs=1, device="cpu", **options)
    assert {len(call.args[3].children.x) for call in tell.call_args_list} == {2, 4}
    for name in names:
        alone = tp.minimize(tp.get_problem(name), algorithm, device="cpu", **options)
        assert torch.equal(study.result(name, "pps-m2m").igd(), alone.igd())
