"""Ten problems of varied kinds to tune on, scored against NSGA-II."""

import numpy as np
from numpy.random import Generator
from pymoo.problems import get_problem
from scipy.optimize import LinearConstraint, milp

import torchpps as tp

from .case import Case
from .exact import linear, smooth
from .ingredients import hash_noise, rotation


def knapsack(rng: Generator) -> Case:
    """Two profits from 100 items, under limits of weight and of volume."""
    profits, sizes = rng.integers(10, 101, (2, 2, 100))
    return linear(-profits, sizes, -np.inf, sizes.sum(1) // 2, 0, 1, whole=True, evaluations=15_000)


def assignment(rng: Generator) -> Case:
    """Each of 30 jobs names one of six crews, and each crew gets five: cost, finish and travel."""
    cost, hours, travel = rng.integers(1, 30, (3, 30, 6))

    def function(crew: np.ndarray) -> tp.Evaluation:
        given = crew[:, :, None] == np.arange(6)
        finish = (given * hours).sum(1).max(1)
        totals = [(given * cost).sum((1, 2)), finish, (given * travel).sum((1, 2))]
        return tp.Evaluation(totals, eq=given.sum(1) - 5)

    def optimum(weights: np.ndarray) -> np.ndarray:
        """The variables are a flag for each job and crew, and last the finish."""
        of_job, of_crew = np.repeat(np.eye(30), 6, axis=1), np.tile(np.eye(6), 30)
        limits = [
            LinearConstraint(np.c_[of_job, np.zeros(30)], 1, 1),
            LinearConstraint(np.c_[of_crew, np.zeros(6)], 5, 5),
            LinearConstraint(np.c_[of_crew * hours.ravel(), -np.ones(6)], ub=0),
        ]
        prices = np.append(weights[0] * cost + weights[2] * travel, 5 * weights[1])
        flags = milp(prices, integrality=1, constraints=limits).x[:-1]
        return flags.reshape(30, 6).argmax(1)

    def solve() -> np.ndarray:
        weights = [np.array([a, b, 4 - a - b]) + 0.05 for a in range(5) for b in range(5 - a)]
        return function(np.array([optimum(w) for w in weights])).f.numpy()

    problem = tp.Problem.from_numpy(function, [0] * 30, [5] * 30, integers=range(30))
    return Case(problem, 15_000, solve)


def pressure_vessel(rng: Generator) -> Case:
    """Sandgren's vessel, of plates in sixteenths of an inch: one objective and mixed variables."""

    def function(x: np.ndarray) -> tp.Evaluation:
        shell, head, radius, length = (x * [0.0625, 0.0625, 1, 1]).T
        material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
        welding = shell**2 * (3.1661 * length + 19.84 * radius)
        volume = np.pi * radius**2 * (length + 4 / 3 * radius)
        le = [0.0193 * radius - shell, 0.00954 * radius - head, 1_296_000 - volume]
        return tp.Evaluation(material + welding, le=le)

    problem = tp.Problem.from_numpy(function, [1, 1, 10, 10], [99, 99, 200, 200], integers=[0, 1])
    return Case(problem, 10_000, lambda: np.array([[6059.714]]))


def decay_rates(rng: Generator) -> Case:
    """Five rates from 0 to 100, fitted to two experiments whose rates run from 1e-4 to 30."""
    times, shares = np.logspace(-2, 4.5, 27), np.array([0.3, 0.1, 0.25, 0.15, 0.2])

    def curves(rates: np.ndarray) -> np.ndarray:
        return np.exp(-rates[:, None] * times[:, None]) @ shares

    measured = curves(np.array([[1e-4, 4e-3, 0.05, 2, 30], [5e-4, 1e-3, 0.2, 0.8, 10]]))

    def function(rates: np.ndarray) -> np.ndarray:
        return np.sqrt(((curves(rates)[:, None] - measured) ** 2).mean(2))

    def solve() -> np.ndarray:
        by_exponent = smooth(
            lambda powers: tp.Evaluation(function(10**powers) ** 2),
            [-6] * 5,
            [2] * 5,
            np.array([-3.6, -2.7, -1, 0, 1.2]),
            units=(1e-3, 1e-3),
        )
        return np.sqrt(by_exponent.solve())

    return Case(tp.Problem.from_numpy(function, [0] * 5, [100] * 5), 10_000, solve)


def cantilever(rng: Generator) -> Case:
    """The heights of 100 segments under 100 limits of stress: grams against metres of sag."""
    width, length, load, stiffness, most_stress = 0.05, 0.05, 5e3, 2e11, 1.4e8
    arms = length * np.arange(100, 0, -1)

    def function(height: np.ndarray) -> tp.Evaluation:
        mass = 7.85e6 * width * length * height.sum(1)
        sag = 4 * load / (stiffness * width) * ((arms**3 - (arms - length) ** 3) / height**3).sum(1)
        stress = 6 * load * arms / (width * height**2)
        return tp.Evaluation([mass, sag], le=stress / most_stress - 1)

    start = np.full(100, 0.2)
    return smooth(
        function, [0.01] * 100, [0.3] * 100, start, units=(4e5, 0.1), points=20, evaluations=25_000
    )


def reactors(rng: Generator) -> Case:
    """Five stirred tanks turn A into B, which decays: size against yield, under ten balances."""

    def function(x: np.ndarray) -> tp.Evaluation:
        stay, a, b = np.split(x, 3, axis=1)
        made, lost = stay * 1.5 * a**2, stay * 0.1 * b
        balances = [np.diff(a, prepend=1) + made, np.diff(b, prepend=0) - made + lost]
        return tp.Evaluation([np.sqrt(stay).sum(1), -b[:, -1]], eq=np.hstack(balances))

    lower, upper = [0.01] * 5 + [0] * 10, [3] * 5 + [1] * 10
    return smooth(function, lower, upper, np.full(15, 0.5), units=(3, 0.5), evaluations=20_000)


def rough_simulation(rng: Generator) -> Case:
    """DTLZ7's four patches, under a noisy, a stepwise and a rippled limit. A third gives NaN."""
    patches = get_problem("dtlz7", n_var=12, n_obj=3)

    def function(x: np.ndarray) -> tp.Evaluation:
        noisy = 0.3 - x[:, 2:5].sum(1) + 0.03 * hash_noise(x)
        stepwise = 2 - np.floor(8 * (x[:, 5] + x[:, 6] * x[:, 0]))
        rippled = 0.2 - x[:, 7] - x[:, 8] + 0.08 * np.sin(90 * x[:, 7:11]).sum(1)
        crashed = (x[:, 0] + x[:, 1] > 1.6) | (x[:, 9] > x[:, 10] + 0.3)
        f, le = patches.evaluate(x), np.c_[noisy, stepwise, rippled]
        f[crashed] = le[crashed] = np.nan
        return tp.Evaluation(f, le=le)

    return Case(tp.Problem.from_numpy(function, [0] * 12, [1] * 12), 10_000)


def rotated_rastrigin(rng: Generator) -> Case:
    """Two multimodal objectives of ten coupled variables, with different centres."""
    turn, centres = rotation(rng, 10), rng.uniform(-2, 2, (2, 10))

    def function(x: np.ndarray) -> np.ndarray:
        z = (x[:, None] - centres) @ turn
        return (z**2 + 3 * (1 - np.cos(2 * np.pi * z))).sum(2)

    return Case(tp.Problem.from_numpy(function, [-5] * 10, [5] * 10), 20_000)


def wfg4_ten(rng: Generator) -> Case:
    """Ten multimodal objectives of different ranges."""
    return Case(tp.Problem.from_pymoo(get_problem("wfg4", n_var=28, n_obj=10)), 10_000)


def tnk_tiny(rng: Generator) -> Case:
    """A disconnected front along a wavy constraint, with 300 evaluations."""
    return Case(tp.Problem.from_pymoo(get_problem("tnk")), 300)


MAKERS = (
    knapsack,
    assignment,
    pressure_vessel,
    decay_rates,
    cantilever,
    reactors,
    rough_simulation,
    rotated_rastrigin,
    wfg4_ten,
    tnk_tiny,
)
