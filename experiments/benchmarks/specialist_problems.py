"""Problems for which an expert would pick a specialist method, each with a reference answer.

    python experiments/benchmarks/specialist_problems.py ALGORITHM [PROBLEM ...]

It prints the mean and the worst of five runs' scores. A score is the run's hypervolume over the
reference's, and 0 for an infeasible run. Not every reference is exact, so a score can exceed 1.
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import moocore
import numpy as np
import torch
from scipy.optimize import minimize
from torch import nn

import torchpps as tp

WEIGHTS = np.linspace(0.001, 0.999, 60)


class Case(NamedTuple):
    problem: Any
    best: np.ndarray
    evaluations: int = 30_000
    truth: Callable | None = None  # Scores the returned points in place of their noisy values.
    corner: Any = None  # Of the hypervolume; by default a fifth of the front's extent beyond it.


def traced(function, lower, upper, kind):
    """The supported points of a problem whose `function` gives objectives and constraints."""

    def one(x):
        return [part[0] for part in function(x[None])]

    limits = {"type": kind, "fun": lambda x: -one(x)[1]}
    options = {
        "method": "SLSQP",
        "bounds": list(zip(lower, upper, strict=True)),
        "constraints": limits,
    }
    start = np.mean([lower, upper], axis=0)
    found = [minimize(lambda x, w=w: one(x)[0] @ [w, 1 - w], start, **options) for w in WEIGHTS]
    return np.array([one(each.x)[0] for each in found])


def decay_fit(rng):
    """The strongly correlated amplitudes of five decays, fitted to two measurements."""
    curves = np.exp(-np.linspace(0, 6, 40)[:, None] * [0.4, 0.7, 1.1, 1.8, 2.9])
    first = rng.uniform(-2, 2, 5)
    second = first + np.linalg.pinv(curves) @ (0.002 * rng.normal(size=40))

    def function(x):
        return np.stack([(((x - each) @ curves.T) ** 2).sum(1) for each in (first, second)], 1)

    return Case(
        tp.Problem.from_numpy(function, [-10] * 5, [10] * 5),
        function(first + WEIGHTS[:, None] * (second - first)),
        10_000,
    )


def bent_valley(rng):
    """A rotated Rosenbrock valley in nine variables, with the front at its end."""
    turn, t = np.linalg.qr(rng.normal(size=(10, 10)))[0], np.linspace(0, 1, 100)

    def function(x):
        place, z = x @ turn[0], x @ turn[1:].T
        rest = (100 * (z[:, 1:] - z[:, :-1] ** 2) ** 2 + (1 - z[:, :-1]) ** 2).sum(1)
        return tp.Evaluation([place**2 + rest, (1 - place) ** 2 + rest], le=place - 0.8)

    return Case(
        tp.Problem.from_numpy(function, [-5] * 10, [5] * 10), np.c_[t**2, (1 - t) ** 2][t <= 0.8]
    )


def printed_temperatures(rng):
    """Three balances from a solver that prints two decimals."""

    def exact(x):
        a, b, c, d, e, f = x.T
        heat = np.c_[40 * a * b + 10 * c, 30 * np.sin(d) + 25 * e, 20 * f**2 - 10 * a + 15 * c]
        return np.c_[(x**2).sum(1), ((x - 2) ** 2).sum(1)], heat - [50, 50, 25]

    def function(x):
        f, balances = exact(x)
        return tp.Evaluation(f.round(3), eq=balances.round(2), tolerance=0.15)

    return Case(
        tp.Problem.from_numpy(function, [0] * 6, [3] * 6),
        traced(exact, [0] * 6, [3] * 6, "eq"),
        3_000,
    )


def noisy_queue(rng):
    """Noisy outputs. Only points that are truly feasible count, at their true values."""

    def exact(x):
        rest = 3 * ((x[:, 1:] - 0.6) ** 2).sum(1)
        return np.c_[x[:, 0] + rest, 1 - np.sqrt(x[:, 0]) + rest], x[:, 1:2] + x[:, 2:3] - 1

    def function(x):
        f, le = exact(x)
        return tp.Evaluation(
            f + 0.1 * rng.normal(size=f.shape), le=le + 0.05 * rng.normal(size=le.shape)
        )

    def truth(x):
        f, le = exact(x)
        return f[le[:, 0] <= 0]

    t = np.linspace(0, 1, 100)
    problem = tp.Problem.from_numpy(function, [0] * 6, [1] * 6, noisy=True)
    return Case(problem, np.c_[t, 1 - np.sqrt(t)] + 0.06, 10_000, truth)


def tour(rng):
    """Forty stops, with a length and a toll. The reference is 2-opt on weighted sums."""
    n = 40
    costs = [np.linalg.norm(p[:, None] - p, axis=2) for p in rng.random((2, n, 2))]

    def function(x):
        stops = x.astype(int)
        return np.stack([each[stops, np.roll(stops, 1, axis=1)].sum(1) for each in costs], 1)

    def improved(cost, a):
        while True:
            b = np.roll(a, -1)
            gain = np.triu(
                cost[a, b][:, None] + cost[a, b] - cost[np.ix_(a, a)] - cost[np.ix_(b, b)], 2
            )
            i, j = np.unravel_index(gain.argmax(), gain.shape)
            if gain[i, j] < 1e-9:
                return a
            a = np.r_[a[: i + 1], a[j:i:-1], a[j + 1 :]]

    best = [
        improved(w * costs[0] + (1 - w) * costs[1], rng.permutation(n))
        for w in np.repeat(WEIGHTS, 4)
    ]
    problem = tp.Problem.from_numpy(function, [0] * n, [n - 1] * n, permutations=[range(n)])
    return Case(problem, moocore.filter_dominated(function(np.array(best))), 60_000)


def two_tasks(rng):
    """A network of 124 weights with two heads, against ten Adam runs at the same cost."""
    torch.manual_seed(0)
    inputs = torch.randn(256, 10)
    labels = (
        inputs[:, 0] * inputs[:, 1] > 0,
        inputs[:, 2] + inputs[:, 3].sin() + inputs[:, 4] * inputs[:, 5] > 0,
    )

    def network():
        return nn.Sequential(nn.Linear(10, 8), nn.Tanh(), nn.Linear(8, 4))

    def losses(model):
        return [
            nn.functional.cross_entropy(head, label.long())
            for head, label in zip(model(inputs).split(2, 1), labels, strict=True)
        ]

    def trained(weight):
        model = network()
        adam = torch.optim.Adam(model.parameters(), 0.05)
        for _ in range(600):
            adam.zero_grad()
            first, second = losses(model)
            (weight * first + (1 - weight) * second).backward()
            adam.step()
            for weights in model.parameters():
                weights.data.clamp_(-3, 3)
        return [loss.item() for loss in losses(model)]

    best = np.array([trained(weight) for weight in np.linspace(0.05, 0.95, 10)])
    return Case(tp.Problem.from_module(network(), losses, bound=3), best, 12_000, corner=[0.7, 0.7])


def score(run, case):
    f = run.f.double().numpy() if case.truth is None else case.truth(run.x.double().numpy())
    corner = (
        case.best.max(0) + 0.2 * np.ptp(case.best, axis=0) if case.corner is None else case.corner
    )
    return (
        moocore.hypervolume(f, ref=corner) / moocore.hypervolume(case.best, ref=corner)
        if len(f)
        else 0.0
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for make in (decay_fit, bent_valley, printed_temperatures, noisy_queue, tour, two_tasks):
        if make.__name__ in sys.argv[2:] or len(sys.argv) == 2:
            case = make(np.random.default_rng(0))
            result = tp.minimize(case.problem, sys.argv[1], seeds=5, evaluations=case.evaluations)
            scores = [score(run, case) for run in result]
            print(
                f"{make.__name__:21} mean {np.mean(scores):.2f}  worst {min(scores):.2f}",
                flush=True,
            )
