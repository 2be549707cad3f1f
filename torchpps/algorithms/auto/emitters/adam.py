"""Points that each descend a weighted sum by Adam (Kingma and Ba, 2015), with autograd's gradients.

They serve problems with too many variables to learn a covariance, such as a network's weights.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpps.algorithms.auto.emitters.base import Proposal, Told
from torchpps.algorithms.auto.jacobian import RARE_CYCLE
from torchpps.algorithms.auto.layout import Layout, iterate_count, true_box
from torchpps.algorithms.auto.memory import Parents, Search
from torchpps.ops import scaling
from torchpps.ops.points import Points, sum_rows, take_rows
from torchpps.ops.variation import clip
from torchpps.toolkit.context import Context, State

COMPETES = True
_RATE = 0.02  # The first step, as a share of each variable's range.
_LONGEST_DESCENT = 600  # Steps.
# Below the usual values, since a descent has only a few hundred steps in which to settle.
_MOMENTUM, _SQUARES_DECAY = 0.7, 0.95
_FIRST_SPREAD = 0.1  # Of each variable's range.
_PENALTY_GROWTH = 1.1
_SCALE_DECAY = 0.9


class Iterates(NamedTuple):
    x: Tensor  # This and the next two are (runs, iterates, variables).
    momentum: Tensor
    squares: Tensor
    penalty_weight: Tensor  # (runs, iterates). It rises while an iterate is infeasible.
    scale: Tensor  # The unit of each objective, (runs, objectives, 1).
    age: Tensor  # The steps since they started, (runs, 1, 1).


def init(first: Points, context: Context[Layout]) -> Iterates:
    """Near the middle of the box: further out, a network's units saturate."""
    box, count = true_box(context), iterate_count(context.layout.task)
    middle = box.lower + box.span / 2
    x = middle + _FIRST_SPREAD * (first.x[:, :count] - middle)
    scale = scaling.robust_scale(first.f, scaling.best(first.f))
    zeros = torch.zeros_like(x)
    return Iterates(x, zeros, zeros, zeros[..., 0] + 1, scale, zeros[:, :1, :1])


class WeightedSums(NamedTuple):
    """The loss of each iterate. As a tuple of tensors, it can be stacked and replayed."""

    of_objectives: Tensor
    of_penalty: Tensor

    def __call__(self, state: State, note: Any, points: Points, context: Context) -> Tensor:
        # The copies are ordinary tensors, which autograd may save.
        of_objectives, of_penalty = self.of_objectives.clone(), self.of_penalty.clone()
        return sum_rows(points.f * of_objectives) + of_penalty * points.penalty


def ask(search: Search, iterates: Iterates, parents: Parents) -> Proposal:
    loss = WeightedSums(search.layout.iterate_weights / iterates.scale, iterates.penalty_weight)
    return Proposal(iterates.x, passes=iterates.x.shape[1], loss=loss)  # type: ignore[arg-type]


def tell(search: Search, iterates: Iterates, told: Told) -> Iterates:
    """One step. The steps shrink to 0 by the end of a descent, or of the run.

    The next descent starts from evenly spaced members of the constrained subpopulation.
    """
    context, box, known = search.context, search.box, told.outcome.members
    if context.gradients is None:  # A subclass has bred the children.
        return iterates
    # One generation of each cycle estimates a Jacobian instead.
    steps = context.generations * (RARE_CYCLE - 1) // RARE_CYCLE
    length = min(_LONGEST_DESCENT, steps)
    penalty = told.children.penalty[:, : iterates.x.shape[1]]
    gradient = context.gradients.nan_to_num(0.0, 0.0, 0.0) * box.span
    momentum = _MOMENTUM * iterates.momentum + (1 - _MOMENTUM) * gradient
    squares = _SQUARES_DECAY * iterates.squares + (1 - _SQUARES_DECAY) * gradient.square()
    age = iterates.age + 1
    # The squares' bias correction, to first order.
    size = (squares / ((1 - _SQUARES_DECAY) * age).clamp(max=1)).sqrt()
    direction = (momentum / size).nan_to_num(0.0, 0.0, 0.0)
    rate = _RATE * ((length - age).minimum((1 - context.progress) * steps) / length).square()
    x = clip(iterates.x - rate * box.span * direction, box.lower, box.upper)

    weight = iterates.penalty_weight
    weight = torch.where(penalty > 0, weight * _PENALTY_GROWTH, weight / _PENALTY_GROWTH)
    extent = scaling.positive_or(scaling.worst(known.f) - scaling.best(known.f), iterates.scale)
    scale = iterates.scale * (extent / iterates.scale).clamp(_SCALE_DECAY, 1 / _SCALE_DECAY)

    count, places = x.shape[1], known.x.shape[1]
    spaced = (
        torch.arange(count, device=x.device).expand(len(x), -1) * (places - 1) // max(count - 1, 1)
    )
    # One that has failed has no gradient to lead it back.
    restarts = (age >= length) | (penalty == torch.inf)[..., None]
    x = take_rows(known.x, spaced).where(restarts, x)
    return Iterates(
        x, momentum, squares, weight.clamp(1e-3, 1e6), scale, age.masked_fill(age >= length, 0)
    )
