"""Moves the budget between differential evolution and the other emitters.

Their gains per evaluation cannot decide that, as the subpopulations' short steps gain more at once
even where they end far behind. So the front decides. While it still moves as a whole, the
objectives improve together, and the slower differential evolution pays.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.algorithms.config import Task
from torchpps.ops.archive import member_count
from torchpps.ops.points import Points

LEAST_SHARE, _MOST_SHARE = 0.05, 0.9  # Below the least, it rests.
# It converges slowly, so it starts at a budget of this many evaluations, and so many a variable.
_LEAST_BUDGET, _LEAST_A_VARIABLE = 70_000, 2000
_FORMED = 100  # Points in the archive.
_HORIZON = 0.05  # The share of the run over which the drift is summed.
_MOST_DRIFT = 0.2
# The drift that earns the largest share. It takes more once the front has formed.
_FULL_DRIFT, _FULL_DRIFT_IF_FORMED = 0.008, 0.03
_SHARE_DECAY = 0.95  # In each generation.


class Allowance(NamedTuple):
    share: Tensor  # Of the slots, for differential evolution: (runs, 1).
    drift: Tensor  # How far its population has lately advanced, in interquartile ranges.
    centre: Tensor  # Of that population's objectives, (runs, objectives).


def most_share(task: Task) -> float:
    """It grows smoothly with the budget."""
    # It would keep a noisy function's lucky values, and one objective has no front to go by.
    if task.is_noisy or task.discrete or task.orderings or task.objectives == 1:
        return 0.0
    least = max(_LEAST_BUDGET, _LEAST_A_VARIABLE * task.variables)
    share = min(1 - (least / (task.children * task.generations)) ** 2, _MOST_SHARE)
    return share if share >= LEAST_SHARE else 0.0


def start(population: Points, most: float) -> Allowance:
    ones = torch.ones_like(population.penalty[:, :1])
    return Allowance(most * ones, _MOST_DRIFT * ones, _centre_and_range(population)[0])


def after(
    allowance: Allowance, population: Points, archive: Points, most: float, task: Task, elapsed: int
) -> Allowance:
    """Given the `population` of differential evolution, `elapsed` generations later."""
    centre, extent = _centre_and_range(population)
    advance = ((allowance.centre - centre) / extent).nan_to_num(0.0, 1.0, -1.0).mean(1, True)
    drift = advance + allowance.drift * math.exp(-elapsed / (_HORIZON * task.generations))
    drift = drift.clamp(-_MOST_DRIFT, _MOST_DRIFT)
    has_formed = member_count(archive) >= min(archive.x.shape[1], _FORMED)
    earned = torch.where(has_formed, drift / _FULL_DRIFT_IF_FORMED, drift / _FULL_DRIFT)
    kept = _SHARE_DECAY**elapsed
    share = kept * allowance.share + (1 - kept) * most * earned.square().clamp(max=1)
    return Allowance(share, drift, centre)


def _centre_and_range(points: Points) -> tuple[Tensor, Tensor]:
    """From the quartiles, which the outliers along the axes do not move."""
    f = points.f.sort(2).values
    lower, upper = f[..., f.shape[2] // 4], f[..., 3 * f.shape[2] // 4]
    return (lower + upper) / 2, upper - lower
