"""The explorers: a slow population, kept apart so that it can find other basins than the others."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.algorithms.auto.adaptation import running_mean
from torchpps.ops.points import Points, contenders, invalid_where, take_from
from torchpps.ops.ranking import survivors
from torchpps.toolkit.context import Context

_FIRST_RESTART = 120  # In offspring per point of the population. It doubles at each restart.
_LEAST_SHARE, _MOST_SHARE = 0.2, 0.5
# The share by which the subpopulations would improve, if they went on as long again.
_HALF_STALLED = 0.1
_WARM_UP = 10  # Generations, in which the subpopulations do not count as stalled.


class Explorers(NamedTuple):
    points: Points  # The best first.
    share: Tensor  # Of a generation's children. This and the rest are (runs, 1).
    improvement: Tensor  # The subpopulations' relative improvement in a generation, lately.
    age: Tensor  # Below 1, its children are random points.
    restart_age: Tensor


def start(first: Points, is_on: bool) -> Explorers:
    ones = torch.ones_like(first.penalty[:, :1])
    return Explorers(first, ones * (_LEAST_SHARE * is_on), ones * 0, ones, ones * _FIRST_RESTART)


def after(
    explorers: Explorers, children: Points, is_theirs: Tensor, gain: Tensor, context: Context
) -> Explorers:
    """NSGA-II's selection among their own children. Their share grows as `gain` fades."""
    size, own = is_theirs.shape[1], invalid_where(children, ~is_theirs)
    kept = survivors(*contenders(explorers.points, own), size, ordered=True, may_wait=False)
    age = explorers.age + is_theirs.sum(1, keepdim=True, dtype=gain.dtype) * (1 / size)
    improvement, restarts = running_mean(explorers.improvement, gain), age > explorers.restart_age
    projected = improvement * (context.progress * context.generations + _WARM_UP)
    return Explorers(
        invalid_where(take_from(explorers.points, own, kept), restarts),
        _LEAST_SHARE + (_MOST_SHARE - _LEAST_SHARE) * _HALF_STALLED / (projected + _HALF_STALLED),
        improvement,
        age.masked_fill(restarts, 0),
        torch.where(restarts, 2 * explorers.restart_age, explorers.restart_age),
    )


def stalled(explorers: Explorers) -> Tensor:
    """From 0, while the subpopulations improve fast, to 1."""
    return ((explorers.share - _LEAST_SHARE) * (1 / (_MOST_SHARE - _LEAST_SHARE))).clamp(min=0)
