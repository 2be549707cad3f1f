"""Moves the budget between differential evolution and the other emitters.

Their gains per evaluation cannot decide that, as the subpopulations' short steps gain more at once
even where they end far behind. So the front decides. While it still advances as a whole, the
objectives improve together, and the slower differential evolution pays.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.algorithms.config import Task
from torchpps.ops.points import Points
from torchpps.toolkit.context import Context

LEAST_SHARE, _MOST_SHARE = 0.05, 0.97  # Below the least, it rests.
# It converges slowly, so its share grows between these budgets. It never gets more evaluations than
# at the second, since on most problems the other emitters make better use of them.
_LEAST_BUDGET, _FULL_BUDGET = 80_000, 200_000
_USUAL_VARIABLES = 30  # With more, those budgets are larger in proportion.
_FORMED = 100  # Points in the archive.
_HORIZON = 0.05  # The share of the run over which the drift is summed.
_FULL_OWN_DRIFT, _FULL_MAIN_DRIFT = 0.008, 0.02  # Those that earn the largest share.
_MOST_DRIFT = 0.2
_SHARE_DECAY = 0.95  # In each generation.


class Drift(NamedTuple):
    recent: Tensor  # How far a population has lately advanced, in interquartile ranges: (runs, 1).
    centre: Tensor  # Of its objectives, (runs, objectives).


class Allowance(NamedTuple):
    share: Tensor  # Of the slots, for differential evolution: (runs, 1).
    own: Drift  # Of its population.
    main: Drift  # Of the constrained subpopulation.


def most_share(task: Task) -> float:
    """Of the slots, for differential evolution. It changes smoothly with the budget."""
    # It would keep a noisy function's lucky values, and one objective has no front to go by.
    if task.is_noisy or task.discrete or task.orderings or task.objectives == 1:
        return 0.0
    budget = task.budget / max(task.variables / _USUAL_VARIABLES, 1)
    growth = (budget - _LEAST_BUDGET) / (_FULL_BUDGET - _LEAST_BUDGET)
    share = _MOST_SHARE * min(growth, _FULL_BUDGET / budget)
    return share if share >= LEAST_SHARE else 0.0


def start(first: Points, most: float) -> Allowance:
    ones = torch.ones_like(first.penalty[:, :1])
    drift = Drift(_MOST_DRIFT * ones, _centre_and_range(first)[0])
    return Allowance(most * ones, drift, drift)


def after(
    allowance: Allowance,
    own: Points,
    main: Points,
    archive_size: Tensor,
    capacity: int,
    context: Context,
) -> Allowance:
    """A cycle of generations later. Until a front has formed, its `own` population counts too."""
    most, elapsed = context.layout.most_differential, context.layout.schedule.cycle
    decay = math.exp(-elapsed / (_HORIZON * context.generations))
    of_own = _drifted(allowance.own, own, decay)
    of_main = _drifted(allowance.main, main, decay)
    drift = of_main.recent / _FULL_MAIN_DRIFT
    has_formed = archive_size >= min(capacity, _FORMED)
    drift = drift.where(has_formed, drift.maximum(of_own.recent / _FULL_OWN_DRIFT))
    earned = drift.clamp(0, 1).square().masked_fill(archive_size == 0, 1)
    kept = _SHARE_DECAY**elapsed
    return Allowance(kept * allowance.share + (1 - kept) * most * earned, of_own, of_main)


def _drifted(drift: Drift, population: Points, decay: float) -> Drift:
    centre, extent = _centre_and_range(population)
    advance = ((drift.centre - centre) / extent).nan_to_num(0.0, 1.0, -1.0).mean(1, keepdim=True)
    return Drift((decay * drift.recent + advance).clamp(-_MOST_DRIFT, _MOST_DRIFT), centre)


def _centre_and_range(points: Points) -> tuple[Tensor, Tensor]:
    """From the quartiles, which the outliers along the axes do not move."""
    f = points.f.sort(2).values
    lower, upper = f[..., f.shape[2] // 4], f[..., 3 * f.shape[2] // 4]
    return (lower + upper) / 2, upper - lower
