"""Ten problems of varied kinds, scored against NSGA-II. Tune nothing on them."""

import numpy as np
from numpy.random import Generator
from pymoo.problems import get_problem

import torchpps as tp

from .case import Case
from .exact import linear, smooth
from .ingredients import hash_noise, rotation


def set_cover(rng: Generator) -> Case:
    """Which of 100 sites to open so that each of 120 towns is near one: cost against nuisance."""
    sites, towns = rng.random((100, 2)), rng.random((120, 1, 2))
    near = (np.linalg.norm(towns - sites, axis=2).argsort(1).argsort(1) < 7).astype(float)
    costs = rng.integers(5, 60, (2, 100))
    return linear(costs, near, 1, np.inf, 0, 1, whole=True, evaluations=15_000)


def spare_parts(rng: Generator) -> Case:
    """From 0 to 40 spares of 15 parts, 150 in all: shortfall, cost and weight, in one store."""
    demand, price, weight, bulk = rng.uniform([3, 20, 1, 1], [15, 900, 30, 5], (15, 4)).T

    def function(stock: np.ndarray) -> tp.Evaluation:
        shortfall = (demand * np.exp(-stock / demand)).sum(1)
        totals = [shortfall, stock @ price, stock @ weight]
        return tp.Evaluation(totals, le=stock @ bulk - 150 * bulk.mean(), eq=stock.sum(1) - 150)

    return Case(tp.Problem.from_numpy(function, [0] * 15, [40] * 15, integers=range(15)), 10_000)


def coil_spring(rng: Generator) -> Case:
    """The least wire for a spring, with whole coils and a wire of one of 40 gauges."""

    def function(x: np.ndarray) -> tp.Evaluation:
        coils, wire, diameter = x[:, 0], 0.5 * 0.93 ** x[:, 1], x[:, 2]
        index = diameter / wire
        curvature = (4 * index - 1) / (4 * index - 4) + 0.615 / index
        rate = 11.5e6 * wire**4 / (8 * coils * diameter**3)
        le = [
            8000 * curvature * diameter / (np.pi * wire**3) - 189_000,
            1000 / rate + 1.05 * (coils + 2) * wire - 14,
            0.2 - wire,
            3 - index,
            300 / rate - 6,
            1.25 - 700 / rate,
        ]
        return tp.Evaluation(np.pi**2 / 4 * diameter * wire**2 * (coils + 2), le=le)

    return Case(tp.Problem.from_numpy(function, [1, 0, 0.6], [70, 39, 3], integers=[0, 1]), 5_000)


def band_filter(rng: Generator) -> Case:
    """Three resistors up to 1e7 ohms and capacitors from 0 to 1e-5 farads: error against power."""
    s = 2j * np.pi * np.logspace(0, 6, 25)

    def decibels(lags: np.ndarray) -> np.ndarray:
        high, first, second = (s * lag[:, None] for lag in lags.T)
        with np.errstate(divide="ignore"):
            return 20 * np.log10(np.abs(high / ((1 + high) * (1 + first) * (1 + second))))

    wanted = decibels(np.array([[5e-3, 5e-5, 4e-6]]))
    stray = np.array([0, 1e-10, 1e-10])

    def function(x: np.ndarray) -> tp.Evaluation:
        ohms, farads = x[:, :3], x[:, 3:]
        error = np.sqrt(((decibels(ohms * (farads + stray)) - wanted) ** 2).mean(1))
        power = np.log10((1 / ohms).sum(1))
        return tp.Evaluation([error, power], le=error - 20)

    return Case(tp.Problem.from_numpy(function, [10] * 3 + [0] * 3, [1e7] * 3 + [1e-5] * 3), 10_000)


def radiotherapy(rng: Generator) -> Case:
    """120 beams give each of 100 cells of a tumour its least dose, and spare two organs."""
    tumour = rng.random((120, 100)) * (rng.random((120, 100)) < 0.15)
    tumour *= 150 / tumour.sum(0)
    organs = rng.random((2, 120, 20)) * rng.random((2, 120, 1)) ** 3

    def function(beams: np.ndarray) -> tp.Evaluation:
        harm = ((beams @ organs) ** 2).mean(2).T
        return tp.Evaluation(harm, le=60 - beams @ tumour)

    start = np.full(120, 0.5)
    return smooth(
        function, [0] * 120, [1] * 120, start, units=(20, 20), points=12, evaluations=50_000
    )


def robot_arm(rng: Generator) -> Case:
    """An arm of five links touches four points in turn: its motion against its holding torque."""
    targets = np.array([3.5 + 1j, 2.5 + 2.5j, 1 + 3j, 2 + 0.5j])

    def function(x: np.ndarray) -> tp.Evaluation:
        bends = x.reshape(-1, 4, 5)
        joints = np.exp(1j * bends.cumsum(2)).cumsum(2)
        miss = joints[:, :, -1] - targets
        motion = (np.diff(bends, axis=1) ** 2).sum((1, 2))
        torque = (joints.real.sum(2) ** 2).mean(1)
        return tp.Evaluation([motion, torque], eq=np.c_[miss.real, miss.imag], tolerance=1e-3)

    start = np.tile([1.5, -0.4, -0.4, -0.4, -0.4], 4)
    return smooth(function, [-2] * 20, [2] * 20, start, units=(3, 30), evaluations=20_000)


def inspected_curve(rng: Generator) -> Case:
    """DTLZ5 in five objectives, under a pass-or-fail, a noisy and a rough check. Some give NaN."""
    curve = get_problem("dtlz5", n_var=12, n_obj=5)

    def function(x: np.ndarray) -> tp.Evaluation:
        failed = (x[:, 4] + x[:, 5] < 1.1).astype(float)
        noisy = x[:, 6] * x[:, 7] * (1 + 0.1 * hash_noise(x)) - 0.2
        rough = 0.6 - x[:, 8] + 0.1 * np.abs(np.sin(40 * x[:, 0]) + np.sin(170 * x[:, 9]))
        with np.errstate(invalid="ignore"):
            clearance = 0.1 - np.sqrt(x[:, 10] - x[:, 11] + 0.1)
        return tp.Evaluation(curve.evaluate(x), le=[failed, noisy, rough, clearance])

    return Case(tp.Problem.from_numpy(function, [0] * 12, [1] * 12), 10_000)


def zdt4(rng: Generator) -> Case:
    """Many local fronts."""
    return Case(tp.Problem.from_pymoo(get_problem("zdt4")), 20_000)


def scenarios(rng: Generator) -> Case:
    """One design of 16 coupled variables for twelve scenarios, in units from 1e-3 to 1e6."""
    turn, wishes = rotation(rng, 16), rng.uniform(-1, 1, (12, 16))
    stiffness, units = np.logspace(0, 2, 16), rng.permutation(np.logspace(-3, 6, 12))

    def function(x: np.ndarray) -> tp.Evaluation:
        regrets = ((x[:, None] - wishes) @ turn) ** 2 @ stiffness
        return tp.Evaluation(regrets * units, le=1 - x[:, :4].sum(1))

    return Case(tp.Problem.from_numpy(function, [-3] * 16, [3] * 16), 10_000)


def carside_tiny(rng: Generator) -> Case:
    """Three objectives and ten constraints, with 200 evaluations."""
    return Case(tp.Problem.from_pymoo(get_problem("carside")), 200)


MAKERS = (
    set_cover,
    spare_parts,
    coil_spring,
    band_filter,
    radiotherapy,
    robot_arm,
    inspected_curve,
    zdt4,
    scenarios,
    carside_tiny,
)
