import math

import numpy as np
import pytest
import torch
from pymoo.problems import get_problem as pymoo_problem
from scipy.optimize import brentq

import torchpps as tp
from torchpps.interop.problem_file import load_problem


@pytest.fixture
def load(root):
    return lambda name: load_problem(root / "problems" / f"{name}.py")


@pytest.mark.parametrize(
    ("name", "peer", "units"),
    [("welded_beam", "welded_beam", [13600, 30000, 4.875, 6000]), ("two_bar_truss", "truss2d", 1)],
)
def test_values_agree_with_pymoo(load, name, peer, units):
    problem = load(name)
    x = np.random.default_rng(0).uniform(problem.lower, problem.upper, (50, problem.variables))
    f, g = pymoo_problem(peer).evaluate(x)
    ours = problem.evaluate(x)
    np.testing.assert_allclose(ours.f, f, rtol=1e-10)
    np.testing.assert_allclose(ours.le, g * units, rtol=1e-9)


def test_speed_reducer_at_its_published_lightest_design(load):
    best = np.array([3.5, 0.7, 17, 7.3, 7.715320, 3.350215, 5.286654])
    evaluation = load("speed_reducer").evaluate(best)
    assert evaluation.f.tolist() == pytest.approx([2994.471, 1100], abs=1e-3)
    assert evaluation.violation < 1e-6
    assert (evaluation.le.abs() < 1e-6).sum() == 4


@pytest.mark.parametrize(
    ("name", "least_first_objective"),
    [("welded_beam", 2.381), ("two_bar_truss", 0.004), ("speed_reducer", 2994.47)],
)
def test_fronts_approach_the_known_optimum_and_never_pass_it(
    load, device, name, least_first_objective
):
    problem = load(name)
    result = tp.minimize(problem, seeds=2, evaluations=60_000, device=device)
    assert all(len(run.f) > 20 for run in result)
    front = result.merged_front()
    assert 0.999 < front.f[:, 0].min() / least_first_objective < 1.25
    whole = front.x[:, list(problem.integers)]
    assert torch.equal(whole, whole.round())


def test_gas_tank_reaches_its_analytic_front(load, device):
    # At any pressure the longest tank is the lightest.
    radius = brentq(lambda r: math.pi * r**2 * (4 + 4 / 3 * r) - 2, 0.2, 0.8)
    least_mass_per_pressure = 7850 * 2 * math.pi * radius**2 * (4 + 2 * radius) / 160
    (run,) = tp.minimize(load("gas_tank"), seeds=1, evaluations=60_000, device=device)
    r, length, _ = run.x.double().T
    assert (math.pi * r**2 * length + 4 / 3 * math.pi * r**3 - 2).abs().max() < 1.01e-3
    mass, pressure = run.f.T
    assert 0.999 < (mass / pressure).median() / least_mass_per_pressure < 1.03
    assert pressure.min() < 3
    assert pressure.max() > 13


def test_the_external_solver_agrees_with_the_formula_for_a_straight_pin(load):
    length, diameter, conductivity, film = 0.1, 0.005, 200, 60
    m = math.sqrt(4 * film / (conductivity * diameter))
    heat = conductivity * math.pi * diameter**2 / 4 * m * 100 * math.tanh(m * length)
    evaluation = load("cooling_fin").evaluate([100.0, 5.0, 5.0])
    assert evaluation.f.tolist() == pytest.approx([2.7 * math.pi * 0.25**2 * 10, heat], rel=1e-5)
    assert evaluation.extras["tip (C)"] == pytest.approx(20 + 100 / math.cosh(m * length), rel=1e-5)
