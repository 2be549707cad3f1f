"""The explorers: a slow population, kept apart so that it can find other basins than the others."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.algorithms.auto.adaptation import MEAN_DECAY, running_mean
from torchpps.kernels import adapting, fused
from torchpps.ops.points import Points, contenders, invalid_where, take_from
from torchpps.ops.ranking import survivors
from torchpps.toolkit.context import Context

_FIRST_RESTART = 120  # In offspring per point of the population. It doubles at each restart.


class _Rule(NamedTuple):
    decay: float = MEAN_DECAY
    least_share: float = 0.2
    most_share: float = 0.5
    # The share by which the subpopulations would improve, if they went on as long again.
    half_stalled: float = 0.1
    warm_up: float = 10.0  # Generations, in which the subpopulations do not count as stalled.


_RULE = _Rule()


class Explorers(NamedTuple):
    points: Points  # The best first.
    share: Tensor  # Of a generation's children. This and the rest are (runs, 1).
    improvement: Tensor  # The subpopulations' relative improvement in a generation, lately.
    age: Tensor  # Below 1, its children are random points.
    restart_age: Tensor


def start(first: Points, is_on: bool) -> Explorers:
    ones = torch.ones_like(first.penalty[:, :1])
    return Explorers(
        first, ones * (_RULE.least_share * is_on), ones * 0, ones, ones * _FIRST_RESTART
    )


def after(
    explorers: Explorers, children: Points, is_theirs: Tensor, gain: Tensor, context: Context
) -> Explorers:
    """NSGA-II's selection among their own children. Their share grows as `gain` fades."""
    size, own = is_theirs.shape[1], invalid_where(children, ~is_theirs)
    kept = survivors(*contenders(explorers.points, own), size, ordered=True, may_wait=False)
    before = explorers.improvement, explorers.age, explorers.restart_age, is_theirs
    *fields, restarts = _share_and_age(*before, gain, context.progress, context.generations, _RULE)
    return Explorers(invalid_where(take_from(explorers.points, own, kept), restarts), *fields)


def stalled(explorers: Explorers) -> Tensor:
    """From 0, while the subpopulations improve fast, to 1."""
    least, most = _RULE.least_share, _RULE.most_share
    return ((explorers.share - least) / (most - least)).clamp(min=0)


@fused(adapting.adapt_explorers)
def _share_and_age(
    improvement: Tensor,
    age: Tensor,
    restart_age: Tensor,
    is_theirs: Tensor,
    gain: Tensor,
    progress: Tensor,
    generations: int,
    rule: _Rule,
) -> tuple[Tensor, ...]:
    """The fields of `Explorers` after their points, and whether they restart."""
    age = age + is_theirs.sum(1, keepdim=True, dtype=gain.dtype) * (1 / is_theirs.shape[1])
    improvement, restarts = running_mean(improvement, gain, rule.decay), age > restart_age
    projected = improvement * (progress * generations + rule.warm_up)
    extra = (rule.most_share - rule.least_share) * rule.half_stalled
    share = rule.least_share + extra / (projected + rule.half_stalled)
    restart_age = torch.where(restarts, 2 * restart_age, restart_age)
    return share, improvement, age.masked_fill(restarts, 0), restart_age, restarts
