"""pps-auto on small budgets."""

import itertools

import numpy as np
import pytest
import torch

import torchpps as tp
from tests.helpers import assert_same_results, assert_same_runs, line, objectives, unit_problem
from torchpps.algorithms.auto import algorithm


def solve(problem, evaluations=24, seeds=1, batch_size=4, **options):
    method = tp.PPSAuto(batch_size=batch_size)
    return tp.minimize(problem, method, seeds=seeds, evaluations=evaluations, **options)


def asked_by(problem, method, evaluations):
    optimizer, batches = tp.Optimizer(problem, method, seeds=1, evaluations=evaluations), []
    while not optimizer.done:
        batches.append(optimizer.ask())
        optimizer.tell(problem.evaluate(batches[-1]))
    return [batch[0].cpu() for batch in batches]


def test_a_few_dozen_evaluations_reach_a_constrained_front(device):
    result = solve(unit_problem(), 32, device=device)
    assert result[0].evaluations == 32
    # The whole front has 0.48, and 18 even points on it 0.46.
    assert result.hypervolume([1, 1]) > 0.455
    plain = tp.minimize(unit_problem(), tp.PPSAuto(surrogate=False), seeds=1, evaluations=32)
    assert plain.hypervolume([1, 1]) < 0.43


def test_one_objective_with_an_equality():
    def circle(x):
        return tp.Evaluation(x[:, 0] + x[:, 1], eq=x.square().sum(1) - 1)

    (run,) = solve(tp.Problem(circle, [-2, -2], [2, 2]), 20, batch_size=2, dtype="float64")
    assert run.f.item() == pytest.approx(-(2**0.5), abs=2e-3)


def test_options_integers_and_log_scales():
    def job(x):
        kind, rate, size = x
        return [2, 0, 1][int(kind)] + (np.log10(rate) + 3) ** 2 + (np.log(size / 20)) ** 2

    kinds = {"choices": {0: ["a", "b", "c"]}, "log": [1, 2], "integers": [2]}
    (run,) = solve(tp.Problem.from_pointwise(job, [None, 1e-6, 1], [None, 1, 500], **kinds), 32)
    assert run.x[0, 0] == 1
    assert run.f.item() < 0.02


@pytest.mark.filterwarnings("ignore:.*gave NaN")
def test_it_learns_where_the_function_fails():
    def fails_beyond(x):
        return (x[:, 1] ** 2 - x[:, 0]).where(x[:, 0] < 0.6, torch.nan)

    (run,) = solve(unit_problem(fails_beyond, 2), 24, batch_size=2)
    assert run.f.item() < -0.56


@pytest.mark.parametrize("count", [6, 70], ids=["six objectives", "seventy constraints"])
def test_many_outputs(count):
    def function(x):
        rows = [(x - i / count).square().sum(1) for i in range(count)]
        return rows if count == 6 else tp.Evaluation(objectives(x), le=[r - 1.2 for r in rows])

    (run,) = solve(unit_problem(function), 14)
    assert len(run.f) >= 4


@pytest.mark.parametrize(("most", "variables", "budget"), [(5, 3, 60), (1, 4, 16), (20, 3, 40)])
def test_no_experiment_is_asked_for_twice(most, variables, budget):
    def function(x):
        return [x.square().sum(1), (x - 1).square().sum(1)]

    problem = tp.Problem(function, [0] * variables, [most] * variables, integers=range(variables))
    assert (
        len(torch.cat(asked_by(problem, tp.PPSAuto(batch_size=4), budget)).unique(dim=0)) == budget
    )


def test_an_ordering_stays_one():
    problem = tp.Problem(
        lambda x: (x - torch.arange(7).to(x)).abs().sum(1),
        [0] * 7,
        [6] * 7,
        permutations=[range(7)],
    )
    asked = torch.cat(asked_by(problem, tp.PPSAuto(batch_size=4), 40))
    assert (asked.sort().values == torch.arange(7, device="cpu")).all()
    assert problem.evaluate(asked).f.min() <= 2


def test_a_noisy_function_gets_estimates_and_not_lucky_draws():
    generator = torch.Generator().manual_seed(0)

    def noisy(x):
        noise = torch.randn(len(x), 2, generator=generator, device="cpu").to(x)
        return objectives(x) + 0.1 * noise

    (run,) = solve(unit_problem(noisy, 2, noisy=True), 80, batch_size=20)
    assert (run.f - objectives(run.x)).abs().mean() < 0.05


@pytest.mark.parametrize(("size", "budget", "first"), [(32, 100, 36), (32, 5000, 40), (3, 13, 4)])
def test_batch_size_sets_every_generation_after_the_first(size, budget, first):
    sizes = [len(each) for each in asked_by(unit_problem(), tp.PPSAuto(batch_size=size), budget)]
    assert (sizes[0], set(sizes[1:]), sum(sizes)) == (first, {size}, budget)


@pytest.mark.parametrize("surrogate", [False, True])
def test_a_batch_may_exceed_the_budget(surrogate):
    (asked,) = asked_by(unit_problem(), tp.PPSAuto(batch_size=32, surrogate=surrogate), 20)
    assert len(asked) == 20


def test_a_batch_too_small_for_evolution_is_refused():
    with pytest.raises(ValueError, match="batch_size=2 is too small for evolution"):
        tp.Optimizer(unit_problem(), tp.PPSAuto(batch_size=2), evaluations=5000)


def test_a_seed_ignores_its_batch():
    together = solve(unit_problem(), 19, seeds=[4, 5, 6], batch_size=3)
    assert_same_runs(together[2:], solve(unit_problem(), 19, seeds=[6], batch_size=3))


@pytest.mark.parametrize("stop", [2, 3, 5])
def test_evolution_takes_over_and_a_run_resumes_anywhere(stop, tmp_path, monkeypatch):
    monkeypatch.setattr(algorithm, "_SURROGATE_EVALUATIONS", 20)
    monkeypatch.setattr(algorithm, "_LEAST_FOR_BOTH", 40)
    whole = solve(unit_problem(), 200, batch_size=10)
    assert len(whole[0].f) > 40
    assert "strategy_success" in whole.history.diagnostics
    options = {"batch_size": 10, "checkpoint": tmp_path / "run.safetensors"}
    solve(unit_problem(), 200, callback=lambda each: each.generation == stop, **options)
    assert_same_results(solve(unit_problem(), 200, **options), whole)


@pytest.mark.filterwarnings("ignore:.*(gave NaN|no feasible)")
@pytest.mark.parametrize(
    ("function", "points"),
    [
        (lambda x: x[:, :2] * torch.nan, 0),
        (lambda x: x[:, :2] * 0, 1),
        (lambda x: tp.Evaluation(x[:, :2], le=x[:, 0] * 0 + 1), 0),
        (lambda x: tp.Evaluation(x[:, :2], le=(x[:, 0] * 0).log()), 1),
    ],
    ids=["all fail", "constant", "never feasible", "infinite slack"],
)
def test_awkward_functions_get_new_points_within_the_bounds(function, points):
    problem = tp.Problem(function, [0, 0, 2], [1, 1, 2])
    asked = torch.cat(asked_by(problem, tp.PPSAuto(batch_size=3), 13))
    assert len(asked.unique(dim=0)) == 13
    assert ((asked >= problem.lower) & (asked <= problem.upper)).all()
    assert len(solve(problem, 12)[0].f) == points


@pytest.mark.parametrize("budget", [1, 2, 5])
def test_the_least_budgets_are_spent(budget):
    assert (
        tp.minimize(unit_problem(objectives), "pps-auto", evaluations=budget)[0].evaluations
        == budget
    )


def test_the_surrogate_is_not_compiled():
    assert_same_runs(solve(unit_problem(), 10, compile=True), solve(unit_problem(), 10))


@pytest.mark.parametrize(("scale", "shift"), list(itertools.product([1e-12, 1e12], [0, 1e3])))
def test_units_do_not_matter(scale, shift):
    def scaled(x):
        evaluation = line(x)
        return tp.Evaluation((evaluation.f + shift) * scale, ge=evaluation.ge / scale)

    (run,) = solve(unit_problem(scaled), 24, batch_size=8, dtype="float64")
    plain = solve(unit_problem(), 24, batch_size=8, dtype="float64").hypervolume([1, 1]).item()
    assert tp.hypervolume(objectives(run.x), [1, 1]) == pytest.approx(plain, rel=0.02)


def test_a_budget_of_1000_is_no_worse_than_a_far_smaller_one():
    def bowls(x):
        return torch.stack([(x - 0.3).square().sum(1), (x - 0.6).square().sum(1)], 1)

    small, large = (
        solve(unit_problem(bowls, 10), budget, batch_size=20).hypervolume([0.9, 0.9]).item()
        for budget in (200, 1000)
    )
    assert large > small > 0.6


def test_the_surrogate_fades_out_as_the_budget_grows():
    for variables in (2, 12, 20, 50):
        counts = [tp.PPSAuto()._modelled(variables, budget) for budget in range(900, 10_001, 10)]
        assert (counts[0], counts[-1]) == (300, 0)
        assert set(np.diff(counts)) <= {0, -1, -2, -3, -4}


def test_a_run_that_will_take_minutes_says_so_before_it_evaluates():
    optimizer = tp.Optimizer(unit_problem(), "pps-auto", seeds=30, evaluations=500)
    with pytest.warns(RuntimeWarning, match=r"30 runs may take minutes.*surrogate=False"):
        optimizer.ask()


@pytest.mark.parametrize("is_true", [True, False])
def test_by_default_evolution_takes_over_with_autograd_within_the_budget(is_true):
    calls = []

    def function(x):
        calls.append(len(x))
        return objectives(x if is_true else x.detach() + 1e-9 * x)

    problem = unit_problem(function, 20)
    optimizer = tp.Optimizer(problem, "pps-auto", seeds=1, evaluations=9000, device="cpu")
    while not optimizer.done:
        optimizer.tell(problem.evaluate(optimizer.ask()))
    (run,) = result = optimizer.result()
    surrogate, _ = optimizer._engine.state.runs.memory
    size = optimizer._engine.program.task.children
    modelled = surrogate.points.violation[0, : calls[0] + 2 * size]
    assert modelled.isfinite().all()
    assert result.settings["autograd"] is is_true
    assert sum(calls) <= run.evaluations == 9000
    assert run.f.sum(1).median() < 1.01
