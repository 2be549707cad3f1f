import numpy as np
import pytest
from pymoo.core.problem import ElementwiseProblem
from pymoo.core.variable import Binary, Choice, Real
from pymoo.problems.single.flowshop_scheduling import FlowshopScheduling

import torchpps as tp
from tests.helpers import solve

WEIGHTS, VALUES = np.array([3, 5, 7, 11, 13]), np.array([4, 4, 9, 10, 20])


@pytest.mark.parametrize("bounds", [{}, {"xl": 0, "xu": 1}])
def test_a_boolean_problem_gets_masks(bounds):
    class Knapsack(ElementwiseProblem):
        def _evaluate(self, x, out):
            out["F"] = [WEIGHTS[x].sum(), -VALUES[x].sum()]

    problem = tp.Problem.from_pymoo(Knapsack(n_var=5, n_obj=2, vtype=bool, **bounds))
    (run,) = solve(problem, "nsga2-cdp", "cpu", generations=10, seeds=1)
    assert run.f.tolist() == [[x @ WEIGHTS, -x @ VALUES] for x in run.x.numpy()]
    assert run.f[[0, -1], 0].tolist() == [0, 39]


def test_binary_and_choice_variables_get_their_own_values():
    shapes, seen = [None, (1, 2), "round"], []

    class Mixed(ElementwiseProblem):
        def _evaluate(self, x, out):
            seen.append(x)
            cost = (x["shape"] != (1, 2)) + abs(x["bolts"] - 6) + x["coated"]
            out["F"] = [x["r"] + cost, 1 - x["r"] + cost]

    variables = {
        "coated": Binary(),
        "shape": Choice(options=shapes),
        "bolts": Choice(options=[8, 4, 6]),
        "r": Real(bounds=(0, 1)),
    }
    problem = tp.Problem.from_pymoo(
        Mixed(vars=variables, n_obj=2), repair=lambda points: [x | {"r": 0.25} for x in points]
    )
    table = solve(problem, "nsga2-cdp", "cpu", generations=10, seeds=1).table()
    assert {(type(x["coated"]), type(x["bolts"])) for x in seen} == {(bool, int)}
    assert {x["shape"] for x in seen} == set(shapes)
    assert [table[name].tolist() for name in variables] == [[0], ["(1, 2)"], [6], [0.25]]


def test_an_ordering_is_kept_by_a_repair():
    shop = FlowshopScheduling(np.random.default_rng(0).random((3, 5)))
    problem = tp.Problem.from_pymoo(
        shop, upper=[4] * 5, repair=lambda x: x.argsort(axis=1).argsort(axis=1)
    )
    (run,) = solve(problem, "nsga2-cdp", "cpu", generations=15, seeds=1)
    assert sorted(run.x[0].tolist()) == [0, 1, 2, 3, 4]
    assert run.f[0, 0] == shop.makespan(run.x[0].long().numpy())
