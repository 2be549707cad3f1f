"""The explorers: a slow population, kept apart so that it can find other basins than the lines."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.algorithms.auto.choices import running_mean
from torchpps.algorithms.base import Context
from torchpps.ops.points import Points, contenders, invalid_where, take_from
from torchpps.ops.ranking import survivors

_LEAST_SHARE, _MOST_SHARE = 0.2, 0.5
_HALF_STALLED = 0.1  # The share by which the lines would improve, if they went on as long again.
_WARM_UP = 10  # Generations, in which the lines do not count as stalled.
_FIRST_LIFE = 120  # In broods as large as the population. Each later life is twice as long.


class Explorers(NamedTuple):
    points: Points  # The best first.
    share: Tensor  # Of a generation's children. This and the rest are (runs, 1).
    pace: Tensor  # The lines' relative improvement in a generation, lately.
    age: Tensor  # Below 1, its children are random points.
    life: Tensor


def start(first: Points, is_on: bool) -> Explorers:
    ones = torch.ones_like(first.penalty[:, :1])
    return Explorers(first, ones * (_LEAST_SHARE * is_on), ones * 0, ones, ones * _FIRST_LIFE)


def after(
    explorers: Explorers, children: Points, is_theirs: Tensor, gain: Tensor, context: Context
) -> Explorers:
    """NSGA-II's selection among their own children. Their share grows as `gain` fades."""
    size, own = is_theirs.shape[1], invalid_where(children, ~is_theirs)
    kept = survivors(*contenders(explorers.points, own), size, ordered=True, may_wait=False)
    age = explorers.age + is_theirs.sum(1, keepdim=True, dtype=gain.dtype) / size
    dies = age > explorers.life
    pace = running_mean(explorers.pace, gain)
    outlook = pace * ((context.progress * context.generations + _WARM_UP) / _HALF_STALLED)
    return Explorers(
        invalid_where(take_from(explorers.points, own, kept), dies),
        _LEAST_SHARE + (_MOST_SHARE - _LEAST_SHARE) / (1 + outlook),
        pace,
        age.masked_fill(dies, 0),
        torch.where(dies, 2 * explorers.life, explorers.life),
    )
