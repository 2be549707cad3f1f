"""MOEA/D-CDP as its authors define it: one child at a time, each seen by the next. Numpy only."""

import moocore
import numpy as np


def plain_moead(evaluate, variables, population, generations, seed):
    """The feasible non-dominated objectives met, for two objectives on the unit cube."""
    rng = np.random.default_rng(seed)
    share = np.linspace(0, 1, population)
    weights = np.maximum(np.column_stack([share, 1 - share]), 1e-6)
    near = np.abs(share[:, None] - share).argsort(axis=1, kind="stable")[:, :30]
    x = rng.random((population, variables))
    f, violation = map(np.array, zip(*map(evaluate, x), strict=True))
    ideal, met = f.min(axis=0), list(f[violation == 0])
    for i in np.tile(np.arange(population), generations - 1):
        pool = rng.permutation(near[i] if rng.random() < 0.9 else population)
        child = np.clip(x[i] + 0.5 * (x[pool[0]] - x[pool[1]]), 0, 1)
        u = rng.random(variables)
        step = np.where(u < 0.5, (2 * u) ** (1 / 21) - 1, 1 - (2 - 2 * u) ** (1 / 21))
        child = np.clip(child + step * (rng.random(variables) < 1 / variables), 0, 1)
        child_f, child_violation = evaluate(child)
        ideal = np.minimum(ideal, child_f)
        if child_violation == 0:
            met.append(child_f)
        pool = rng.permutation(pool)
        offered, held = (
            ((each - ideal) / weights[pool]).max(axis=1) for each in (child_f, f[pool])
        )
        wins = np.where(
            child_violation == violation[pool], offered < held, child_violation < violation[pool]
        )
        beaten = pool[wins][:2]
        x[beaten], f[beaten], violation[beaten] = child, child_f, child_violation
    return moocore.filter_dominated(np.array(met))


def curved(x):
    """A ZDT1-like problem for numpy, on one point or many: f, and how far x0 is below 0.2."""
    g = 1 + 9 * ((x[..., 1:] - 0.4) ** 2).mean(axis=-1)
    return np.stack([x[..., 0], g - np.sqrt(x[..., 0] * g)], axis=-1), np.maximum(
        0.2 - x[..., 0], 0
    )


CURVED_FRONT = np.column_stack([t := np.linspace(0.2, 1, 500), 1 - np.sqrt(t)])
