"""Moves points on the models towards targets beyond the front, and onto the constraints.

Each point minimizes the sum of squares of what it misses: its targets in the objectives, and the
constraints with an ever larger weight. The steps are Levenberg and Marquardt's.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.surrogate import algebra
from torchpps.surrogate.domain import Domain
from torchpps.surrogate.process import Process

_STEPS = 18
_FIRST_PENALTY, _LAST_PENALTY = 3.0, 1e4
_FIRST_DAMPING = 4.0
_ACTIVE_SET_PASSES = 3
_STEPS_A_DEVIATION = 6
_ROUNDED_FROM = 2 * _STEPS_A_DEVIATION  # Until this step, whole numbers move as reals.


class Goals(NamedTuple):
    """For each output of each point, `(runs, outputs, points)`, in warped units.

    The mean plus so many standard `deviations` is to lie between `low` and `high`.
    """

    low: Tensor
    high: Tensor
    deviations: Tensor
    weights: Tensor
    is_constraint: Tensor  # (outputs, 1).


def refined(u: Tensor, goals: Goals, process: Process, domain: Domain) -> Tensor:
    def linearized(points: Tensor) -> tuple[Tensor, Tensor]:
        """The standard deviation is dear, so it is extrapolated from where it was last computed."""
        features = domain.features(points)
        mean, gradient = process.mean(features)
        change = (slope * (features - centre)[:, None]).sum(-1)
        values = mean + goals.deviations * (deviation + change).clamp(min=0)
        gradient = gradient + (goals.deviations * (change > -deviation))[..., None] * slope
        by_u = 2 / (domain.high - domain.low) * gradient[..., : u.shape[2]]
        return values.mT.contiguous(), by_u.transpose(1, 2)

    low, high, weights = (each.mT.contiguous() for each in (goals.low, goals.high, goals.weights))
    damping, is_free = torch.full_like(u[..., :1], _FIRST_DAMPING), domain.is_ordered
    for step in range(_STEPS):
        if step == _ROUNDED_FROM:
            u, is_free = domain.allowed(u), domain.is_real
        if step % _STEPS_A_DEVIATION == 0:
            centre = domain.features(u)
            deviation, slope = process.deviation(centre)
            values, jacobian = linearized(u)
        penalty = _FIRST_PENALTY * (_LAST_PENALTY / _FIRST_PENALTY) ** (step / (_STEPS - 1))
        scale = (weights * penalty).where(goals.is_constraint.T, weights)
        limits = (low - values) * scale, (high - values) * scale
        rows = (jacobian * scale[..., None] * is_free[:, :, None]).contiguous()
        moved = (u + _step(u, rows, *limits, damping)).clamp(0, 1)
        if domain.mend:
            moved = domain.allowed(moved).where(domain.is_real, moved)
        new_values, new_jacobian = linearized(moved)
        before, after = (
            ((each - each.clamp(low, high)) * scale).square().sum(2, keepdim=True)
            for each in (values, new_values)
        )
        is_better = after < before
        u, values = moved.where(is_better, u), new_values.where(is_better, values)
        jacobian = new_jacobian.where(is_better[..., None], jacobian)
        damping = (damping / 3).where(is_better, damping * 6)
    return domain.allowed(u)


def _step(u: Tensor, rows: Tensor, low: Tensor, high: Tensor, damping: Tensor) -> Tensor:
    """A short step within the unit cube, whose products with `rows` lie in `low` to `high`."""
    step, columns = torch.zeros_like(u), rows.mT.contiguous()
    for _ in range(_ACTIVE_SET_PASSES):
        change = (rows * step[:, :, None]).sum(-1)
        missed = change - change.clamp(low, high)
        gradient = (columns * missed[:, :, None]).sum(-1) + damping * step
        at = u + step
        is_free = ~(((at <= 0) & (gradient > 0)) | ((at >= 1) & (gradient < 0)))
        active = rows * (missed != 0)[..., None] * is_free[:, :, None]
        curvature = algebra.matmul(active.mT, active) + damping.expand_as(u).diag_embed()
        newton = algebra.solve(curvature, gradient * is_free).nan_to_num()
        step = (step - newton).clamp(-u, 1 - u)
    return step
