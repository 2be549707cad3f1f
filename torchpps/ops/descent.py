"""Gradient steps that need no learning rate, and ignore the units of objectives and variables."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.ops.points import sum_rows
from torchpps.ops.variation import clip, power

_SHARPNESS = 8
_GROWTH, _SHRINKAGE = 1.3, 0.5
_LONGEST_STEP = 0.25
# A Newton step aims a little past the boundary, or it would near it from outside for ever.
_OVERSHOOT = 1.05
_DEFLECTION = 0.9


class Walkers(NamedTuple):
    """Points that follow their gradients. Each field is (runs, points, variables)."""

    x: Tensor
    stride: Tensor  # As a share of each variable's range.
    heading: Tensor  # The sign of the last gradient of the objectives.
    last_pull: Tensor  # The direction of the last step, if that was a pull.


def start_walking(x: Tensor, origin: Tensor, span: Tensor) -> Walkers:
    """The first stride is a share of how far each point has just jumped from its `origin`."""
    jump = ((x - origin) / span).nan_to_num_().square_().mean(-1, keepdim=True).sqrt()
    stride = (0.3 * jump).clamp(min=1e-5).expand_as(x).clone()
    return Walkers(x, stride, torch.zeros_like(x), torch.zeros_like(x))


def tchebycheff_slopes(offsets: Tensor, inverse_weights: Tensor) -> Tensor:
    """Each objective's share in the slope of a smoothed Tchebycheff function. None is ever 0."""
    inverse_weights = inverse_weights.clamp(max=100)
    terms = (offsets.clamp(min=0) + 0.05) * inverse_weights
    slopes = inverse_weights * power(terms / terms.amax(1, keepdim=True), _SHARPNESS - 1)
    return slopes / sum_rows(slopes)[:, None] + 1e-3


def step(
    walkers: Walkers, gradient: Tensor, excess: Tensor, lower: Tensor, upper: Tensor, span: Tensor
) -> Walkers:
    """One step down `gradient`. A point whose gradient is not finite stays as it is.

    Where a point's `excess` violation is positive, `gradient` is that of its violation and the step
    is Newton's. Elsewhere it is resilient backpropagation (Riedmiller and Braun, 1993): each
    variable has its own stride, which grows until the gradient changes sign.
    """
    x, stride, heading, last_pull = walkers
    is_usable = ((gradient - gradient).sum(-1) + (excess - excess) == 0).to(x.dtype)[..., None]
    excess = excess.nan_to_num(posinf=0.0)[..., None]
    pulls = excess.sign() * is_usable
    pushes = is_usable - pulls
    slope = gradient.nan_to_num(0.0, 0.0, 0.0).mul_(span)
    # A variable that its bound holds back takes no part.
    sign = (x - clip(x - slope.sign() * span, lower, upper)).sign_()
    slope.mul_(sign.abs())

    agreement = (sign * heading).mul_(pushes)
    change = torch.nn.functional.leaky_relu_(agreement, (1 - _SHRINKAGE) / (_GROWTH - 1))
    stride = change.mul_(_GROWTH - 1).add_(1).mul_(stride).clamp_(max=_LONGEST_STEP)

    push = sign.mul_(pushes)
    pull, length = _newton_step(slope.mul_(pulls), excess * pulls, last_pull)
    move = (pull * length).add_(push * stride).mul_(span)
    return Walkers(clip(x - move, lower, upper), stride, push.add_(heading * (1 - pushes)), pull)


def _newton_step(slope: Tensor, excess: Tensor, last_pull: Tensor) -> tuple[Tensor, Tensor]:
    """The direction and length of a step that cancels `excess`, by its linear model.

    Most of what would undo the last pull is left out (Camerini, Fratta and Maffioli, 1975), which
    stops the zigzag between two constraints.
    """

    def dot(one: Tensor, other: Tensor) -> Tensor:
        return (one * other).sum(-1, keepdim=True)

    # Dividing by the largest slope keeps the squares within range.
    steepest = slope.abs().amax(-1, keepdim=True).clamp(min=torch.finfo(slope.dtype).tiny)
    slope.div_(steepest)
    undone = dot(slope, last_pull).clamp(max=0) / dot(last_pull, last_pull).clamp(min=1e-12)
    # Some of it stays, so that a point that has overshot can still go back.
    pull = slope - last_pull * (_DEFLECTION * undone)
    length = _OVERSHOOT * excess / steepest / dot(slope, pull).clamp(min=1e-12)
    return pull, length.clamp(max=_LONGEST_STEP)
