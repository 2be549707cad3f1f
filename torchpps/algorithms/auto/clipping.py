"""Constraints that are clipped at 0, as PlatEMO's are, show neither slack nor gradient where met.

Both come from the last linear model that was measured at a point which violated the constraint.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.ops.points import Points
from torchpps.ops.products import product


class Clipping(NamedTuple):
    """Both are `(runs, constraints, 1)`."""

    is_suspected: Tensor  # The constraint has never been negative.
    intercepts: Tensor  # Of its linear model.


def start(first: Points) -> Clipping:
    zeros = torch.zeros_like(first.constraints[:, :1]).mT
    return Clipping(zeros == 0, zeros)


def noticed(clipping: Clipping, points: Points) -> Clipping:
    is_negative = (points.constraints.mT < 0).any(2, keepdim=True)
    return clipping._replace(is_suspected=clipping.is_suspected & ~is_negative)


def is_hidden(clipping: Clipping, points: Points) -> Tensor:
    """Which values may have been clipped, `(runs, constraints, points)`."""
    return clipping.is_suspected & (points.constraints.mT == 0)


def with_models(clipping: Clipping, centre: Points, slopes: Tensor, is_new: Tensor) -> Clipping:
    """The constraints whose `slopes` have been measured at `centre` get new intercepts."""
    intercepts = centre.constraints.mT - (slopes * centre.x).sum(2, keepdim=True)
    return clipping._replace(intercepts=intercepts.where(is_new, clipping.intercepts))


def with_slack(clipping: Clipping, slopes: Tensor, points: Points) -> Tensor:
    """The constraints, with the models' values where clipped. At 0 one would block every step."""
    predicted = product(points.x, slopes.mT.contiguous()) + clipping.intercepts.mT
    slack = predicted.nan_to_num(0.0, 0.0, 0.0).clamp(max=0)
    return slack.where(is_hidden(clipping, points).mT, points.constraints)


def shown_by(clipping: Clipping, points: Points) -> Tensor:
    """How many clipped constraints each point violates, and so would show the gradients of."""
    return (clipping.is_suspected & (points.constraints.mT > 0)).sum(1)
