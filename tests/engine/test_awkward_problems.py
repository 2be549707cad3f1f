"""Every algorithm on every kind of awkward problem."""

import math

import pytest
import torch

import torchpps as tp
from tests import plain
from tests.helpers import FRONT, every_algorithm, line, objectives, quick, solve, unit_problem

pytestmark = [
    every_algorithm,
    pytest.mark.filterwarnings("error", "ignore:.*barely resolves", "ignore:.*is made for two"),
]
GOOD = 0.03


@pytest.mark.parametrize("poison", [math.nan, math.inf, -math.inf])
def test_invalid_points_are_counted_and_reach_nothing(name, device, poison):
    met = []

    def function(x):
        is_bad = x[:, 0] < 0.2
        met.append(is_bad.view(2, -1).sum(1).cpu())
        return objectives(x) + torch.stack([0 * x[:, 0], torch.where(is_bad, poison, 0.0)], dim=1)

    with pytest.warns(RuntimeWarning, match="NaN or an infinite") as caught:
        result = solve(unit_problem(function), name, device)
    assert len(caught) == 1
    assert [run.invalid_evaluations for run in result] == sum(met).tolist()
    assert result.igd(FRONT).max() < GOOD
    assert not any(curve.isnan().any() for curve in result.history.diagnostics.values())


def test_a_nan_constraint_is_never_met(name, device):
    problem = unit_problem(lambda x: tp.Evaluation(objectives(x), ge=(x[:, 0] - 0.2).sqrt()))
    with pytest.warns(RuntimeWarning, match="NaN"):
        result = solve(problem, name, device)
    assert all(run.x[:, 0].min() >= 0.2 for run in result)
    assert result.igd(FRONT).max() < GOOD


def test_nan_everywhere_gives_an_empty_result_and_one_warning(name, device):
    with pytest.warns(RuntimeWarning, match="NaN.*no feasible") as caught:
        result = solve(
            unit_problem(lambda x: objectives(x) * math.nan), name, device, generations=9
        )
    assert len(caught) == 1
    assert result[0].f.shape == result[0].least_violated.f.shape == (0, 2)
    assert result.hypervolume().tolist() == [0, 0]


def test_a_search_recovers_from_a_first_population_of_nan(name, device):
    calls = []

    def function(x):
        calls.append(None)
        return tp.Evaluation(objectives(x) * (1 if calls[2:] else math.nan), ge=x[:, 0] - 0.2)

    with pytest.warns(RuntimeWarning, match="NaN"):
        assert solve(unit_problem(function), name, device).igd(FRONT).max() < GOOD


@pytest.mark.parametrize(("unit", "offset"), [(1e3, 0), (1e-6, 0), (1, -1000), (1, 1e4)])
def test_an_objectives_unit_and_offset_do_not_matter(name, device, unit, offset):
    if (name, unit) == ("cmoea-ms", 1e3):
        pytest.skip("as published, it measures angles in the raw objectives")
    units, offsets = torch.tensor([1, unit]), torch.tensor([0, offset])

    def function(x):
        return tp.Evaluation(objectives(x) * units.to(x) + offsets.to(x), ge=x[:, 0] - 0.2)

    for run in solve(unit_problem(function), name, device):
        assert tp.igd((run.f - offsets) / units, FRONT) < GOOD


def test_a_small_constraint_is_met_beside_a_large_one(name, device):
    def function(x):
        return tp.Evaluation(objectives(x), le=[1e-3 * (0.2 - x[:, 0]), 1e3 * (x[:, 1] - 0.6)])

    result = solve(unit_problem(function), name, device)
    assert all(run.x[:, 0].min() >= 0.2 for run in result)
    assert result.igd(FRONT).max() < GOOD


@pytest.mark.parametrize(
    "function",
    [
        lambda x: [x[:, 0], 0 * x[:, 0] + 7],
        lambda x: [x[:, 0], x[:, 0]],
        lambda x: 0 * x,
        lambda x: x[:, 0],
    ],
    ids=["constant objective", "one best point", "all alike", "one objective"],
)
def test_a_front_of_one_point_appears_once(name, device, function):
    for run in solve(unit_problem(function), name, device):
        assert len(run.f) == 1
        assert run.f[0, 0] < 0.01


def test_fixed_integer_and_maximized(name, device):
    def function(x):
        assert (x[:, 1] == 0.3).all()
        assert (x[:, 2] == x[:, 2].round()).all()
        cost = (x[:, 2] - 3.3).square()
        return [x[:, 0] + cost, x[:, 0] - cost]

    problem = tp.Problem(function, [0.1, 0.3, -2.5], [0.7, 0.3, 9.5], integers=[2], maximize=[1])
    for run in solve(problem, name, device):
        assert run.x[:, 2].median() == 3
        assert run.x[:, 0].double().min() >= 0.1
        assert run.x[:, 0].double().max() <= 0.7
        assert run.f[:, 1].max() == pytest.approx(0.61, abs=0.02)


def test_a_function_may_change_x_and_use_a_module(name, device):
    layer = torch.nn.Linear(3, 2, device=device)

    def function(x):
        return layer(x.mul_(2).sub_(1))

    problem = unit_problem(function)
    run = solve(problem, name, device, generations=10)[0]
    torch.testing.assert_close(problem.evaluate(run.x.to(device)).f.cpu(), run.f)
    assert not run.f.requires_grad
    assert layer.weight.grad is None


def test_an_equality_alone_gives_a_spread_front(name, device):
    if name in ("nsga3", "c-taea", "cmoea-ms"):
        pytest.skip("as published, they cross each variable on its own, which leaves the line")
    problem = unit_problem(lambda x: tp.Evaluation(x, eq=x.sum(1) - 1), variables=2)
    for run in solve(problem, name, device, population=100, generations=200):
        assert (run.x.sum(1) - 1).abs().max() <= 1.001e-4
        assert run.f[:, 0].max() - run.f[:, 0].min() > 0.5


def test_with_nothing_feasible_the_least_violated_remain(name, device):
    problem = unit_problem(lambda x: tp.Evaluation(objectives(x), le=1 + (x[:, 0] - 0.3).abs()))
    with pytest.warns(RuntimeWarning, match="2 of 2 runs found no feasible point"):
        result = solve(problem, name, device)
    run = result[0]
    assert not run.feasible
    assert (run.x.shape, run.f.shape) == ((0, 3), (0, 2))
    assert run.least_violated.violation.max() == pytest.approx(1, abs=0.01)
    assert result.igd(FRONT).tolist() == [math.inf] * 2


@pytest.mark.parametrize(("variables", "count"), [(1, 2), (4, 4), (8, 8)])
def test_any_number_of_variables_and_objectives(name, device, variables, count):
    centres = torch.eye(count)[:, :variables]
    problem = unit_problem(lambda x: (x[:, None] - centres.to(x)).square().sum(2), variables)
    run = solve(problem, name, device, population=37, generations=25, seeds=1)[0]
    f = run.f.tolist()
    assert 10 < len(f) <= 37
    assert len(next(plain.fronts(f, range(len(f))))) == len(set(map(tuple, f))) == len(f)


@pytest.mark.parametrize("population", [2, 3, 4, 7, 41])
def test_any_population_works_within_the_budget_or_is_refused(name, device, population):
    try:
        algorithm = quick(name, population=population)
    except ValueError as error:
        assert population < 4
        assert "population must be at least 4" in str(error)  # noqa: PT017
        return
    cost = []

    def function(x):
        cost.append(len(x) * (2 if x.requires_grad else 1))
        return line(x)

    budget = 30 * population - 1
    result = tp.minimize(
        unit_problem(function), algorithm, seeds=1, evaluations=budget, device=device
    )
    assert budget - 2 * population < sum(cost) == result[0].evaluations <= budget
    assert result.settings["algorithm"]["population"] == population
    assert result[0].feasible
