"""Ten ordinary problems with exact answers.

A solved front has its supported points only, so a score a little over 1 is possible.
"""

import numpy as np
from numpy.random import Generator
from pymoo.problems import get_problem

import torchpps as tp

from .case import Case
from .exact import linear, smooth


def resources(rng: Generator) -> Case:
    """Two profits under ten limits. Doing nothing is feasible."""
    use = rng.random((10, 15))
    return linear(-(rng.random((2, 15)) ** 2), use, -np.inf, 0.3 * use.sum(1), 0, 1)


def dispatch(rng: Generator) -> Case:
    """Three generators cover 24 hourly loads. Full power is feasible."""
    load = 200 + 60 * np.sin(np.arange(24) / 24 * 2 * np.pi)
    costs = np.tile([[1, 2, 3], [3, 1.5, 0.5]], 24)
    return linear(costs, np.repeat(np.eye(24), 3, 1), load, np.inf, 0, 150)


def squad(rng: Generator) -> Case:
    """Eleven of 120 players, with a fixed count for each of four roles."""
    wage, counts = rng.integers(40, 130, 120), [1, 4, 4, 2]
    costs = np.array([-(wage * rng.uniform(0.6, 1.4, 120)).round(), wage])
    return linear(costs, np.tile(np.eye(4), 30), counts, counts, 0, 1, whole=True)


def mill(rng: Generator) -> Case:
    """One objective, and three mass balances in tonnes."""
    rows = np.array([[1, 0, 0, 1, 0, 0], [0, 1, 0, -0.78, 0, 0], [0, 0, 1, -0.2, 1, 1]])
    lower, upper = [8e4, 4e5, 1e5, 0, 1e5, 7e4], [2.3e6, 2.3e6, 6e5, 2.3e6, 3.6e5, 7e5]
    margins, totals = np.array([[500, 480, 610, 0, 1150, 160.0]]), [2.3e6, 0, 0]
    return linear(-margins, rows, totals, totals, lower, upper, tolerance=1)


def portfolio(rng: Generator) -> Case:
    """Twenty weights that sum to one."""
    gain, factors = rng.uniform(0.02, 0.2, 20), rng.normal(size=(20, 3)) * 0.08
    risk = factors @ factors.T + np.diag((0.05 + gain) ** 2)

    def function(w: np.ndarray) -> tp.Evaluation:
        deviation = np.sqrt(((w @ risk) * w).sum(1) + 1e-12)
        return tp.Evaluation([deviation, -w @ gain], eq=w.sum(1) - 1)

    return smooth(function, [0] * 20, [1] * 20, np.full(20, 0.05))


def lever(rng: Generator) -> Case:
    """Twelve angles and twelve torques, tied by twelve nonlinear equalities."""

    def function(x: np.ndarray) -> tp.Evaluation:
        angle, torque = x[:, :12], x[:, 12:]
        motion = np.diff(angle, axis=1, prepend=0) - 0.3 * (torque - 2 * np.sin(angle))
        return tp.Evaluation([((angle - 1.2) ** 2).mean(1), (torque**2).mean(1)], eq=motion)

    return smooth(function, [-2] * 12 + [-5] * 12, [2] * 12 + [5] * 12, np.zeros(24))


def decades(rng: Generator) -> Case:
    """Four rates from 1e-9 to 1, with no hint that they are logarithmic."""

    def function(rates: np.ndarray) -> np.ndarray:
        power = np.log10(rates)
        rest = ((power[:, 1:] - [-7, -5, -3]) ** 2).sum(1)
        return np.c_[(power[:, 0] + 8) ** 2 + rest, (power[:, 0] + 4) ** 2 + rest]

    t = np.linspace(0, 4, 200)
    problem = tp.Problem.from_numpy(function, [1e-9] * 4, [1] * 4)
    return Case(problem, solve=lambda: np.c_[t**2, (4 - t) ** 2])


def small_budget(rng: Generator) -> Case:
    """ZDT1 with six variables and 500 evaluations."""
    t = np.linspace(0, 1, 300)
    problem = tp.Problem.from_pymoo(get_problem("zdt1", n_var=6))
    return Case(problem, 500, lambda: np.c_[t, 1 - np.sqrt(t)])


def g6(rng: Generator) -> Case:
    """One objective on a thin crescent."""
    return Case(tp.Problem.from_pymoo(get_problem("g6")), solve=lambda: np.array([[-6961.81]]))


def g7(rng: Generator) -> Case:
    """One objective, with six of eight constraints active at the optimum."""
    return Case(tp.Problem.from_pymoo(get_problem("g7")), solve=lambda: np.array([[24.306]]))


MAKERS = (resources, dispatch, squad, mill, portfolio, lever, decades, small_budget, g6, g7)
