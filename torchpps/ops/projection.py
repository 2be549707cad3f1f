"""The nearest point within the bounds that meets linear constraints, in reals or whole numbers."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpps.kernels import fused, projecting
from torchpps.ops.eager import is_eager_on_cpu
from torchpps.ops.points import ordered_sum, take_rows
from torchpps.ops.variation import Box, clip

_DOUBLINGS = 8
_CONVERGED = 1e-9  # The share of the first squared residual at which a point stops.
_FLAT = 0.01  # The share of the dual's first derivative at which a line search stops.
_LEAST_REDUCTION = 1e-4
_LEAST_COST = 0.01


class Rows(NamedTuple):
    """Each point's constraints, `value + normal . step` <= 0 or = 0.

    A row's multiplier stays from `least` to `most`: from 0 for an inequality, and from below 0 for
    an equality. A row gives way at its limit, so a conflict stays finite; 0 leaves it out.
    """

    normals: Tensor  # (runs, models, rows, variables)
    model: Tensor  # Which of them each point uses, (runs, points).
    value: Tensor  # This and the next two are (runs, points, rows).
    least: Tensor
    most: Tensor


def of_model(table: Tensor, model: Tensor) -> Tensor:
    """Each point's entry of a `(runs, models, ...)` table."""
    return take_rows(table.flatten(2), model).view(*model.shape, *table.shape[2:])


@fused(projecting.project)
def project(
    x: Tensor, base: Tensor, scale: Tensor, box: Box, rows: Rows, margin: Tensor, iterations: int
) -> Tensor:
    """A point whose clipping to `box` is the nearest to `x` that meets `rows`.

    It climbs the dual problem by conjugate gradients, which needs only products with the normals.

    Args:
        x: The points, (runs, points, variables).
        base: Where their steps start.
        scale: Each model's unit of a step, (runs, models, variables).
        box: The bounds. A variable whose `span` is 0 stays as it is.
        rows: The constraints, with normals of length 1.
        margin: The share of a violation by which a point passes its inequality, (runs, points).
        iterations: An upper limit.
    """
    normals, unit = of_model(rows.normals, rows.model), take_rows(scale, rows.model)
    free = start = (x - base) / unit
    low, high = (torch.where(box.span > 0, (end - base) / unit, start) for end in box[:2])
    multiplier = direction = last_gradient = torch.zeros_like(rows.value)
    last_size = torch.ones_like(margin[..., None])

    def allowed(vector: Tensor) -> Tensor:
        has_room = torch.where(vector > 0, multiplier < rows.most, multiplier > rows.least)
        return vector.where(has_room, 0.0)

    for iteration in range(iterations):
        change = ordered_sum(normals * clip(free, low, high)[:, :, None])[..., 0]
        if not iteration:
            violation = (rows.value + change).clamp(min=0).where(rows.least >= 0, 0.0)
            value = rows.value + margin[..., None] * violation
        residual = change + value
        gradient = allowed(residual)
        size = ordered_sum(gradient * gradient)
        if not iteration:
            threshold, is_active = size * _CONVERGED, size > 0
        is_active = is_active & (size > threshold)
        if is_eager_on_cpu(x) and not is_active.any():
            break

        # The Polak-Ribiere rule.
        beta = (ordered_sum(gradient * (gradient - last_gradient)) / last_size).clamp(min=0)
        direction = allowed(gradient + beta * direction)
        rise = ordered_sum(direction * residual)
        direction, rise = direction.where(rise > 0, gradient), rise.where(rise > 0, size)
        shift = ordered_sum(normals * direction[..., None], axis=2)[:, :, 0]
        limit = torch.where(direction > 0, rows.most, rows.least)
        room = ((limit - multiplier) / direction).where(direction != 0, torch.inf)
        length = _line_search(free, low, high, shift, rise, room.amin(-1, keepdim=True))
        multiplier = torch.where(length >= room, limit, multiplier + length * direction)
        free = torch.where(is_active, free - length * shift, free)
        last_gradient, last_size = gradient, size
    moved = base + free * unit
    return torch.where((free == start) | ~moved.isfinite(), x, moved)


def _line_search(
    free: Tensor, low: Tensor, high: Tensor, shift: Tensor, rise: Tensor, reach: Tensor
) -> Tensor:
    """How far along `shift` the dual stops rising, up to `reach`.

    The first guess cannot overshoot. It doubles as long as variables meet their bounds.
    """
    may_move = torch.where(shift > 0, free > low, free < high)
    guess = rise / _interleaved_sum((shift * shift).where(may_move, 0.0))
    doubling = (1 << torch.arange(_DOUBLINGS, device=free.device)).to(free.dtype)
    lengths = torch.minimum(guess * doubling, reach)
    free, low, high, shift = (each[:, :, None] for each in (free, low, high, shift))
    moves = clip(free - lengths[..., None] * shift, low, high) - clip(free, low, high)
    rises = rise + _interleaved_sum(shift * moves)[..., 0]
    is_active = (rises > _FLAT * rise) & (lengths < reach)
    last = is_active[..., :-1].long().cumprod(-1).sum(-1, keepdim=True)
    length, rise_there = lengths.gather(-1, last), rises.gather(-1, last)
    before = torch.cat([torch.zeros_like(rise), lengths], -1).gather(-1, last)
    rise_before = torch.cat([rise, rises], -1).gather(-1, last)
    crossing = before + (length - before) * (rise_before / (rise_before - rise_there))
    return crossing.where(rise_there < 0, length)


def _interleaved_sum(terms: Tensor) -> Tensor:
    """In eight parts, which a kernel adds side by side."""
    parts = pad(terms, (0, -terms.shape[-1] % 8)).unflatten(-1, (-1, 8))
    return ordered_sum(ordered_sum(parts, -2)[..., 0, :])


@fused(projecting.repair)
def repair(
    x: Tensor, wanted: Tensor, base: Tensor, box: Box, rows: Rows, iterations: int
) -> Tensor:
    """`x` after up to `iterations` greedy changes of a variable by one.

    Each removes the most violation for the distance that it adds from `wanted`.
    The normals of `rows` are in the variables' own units. `least` and `most` weigh violations.
    """
    normals, variables = of_model(rows.normals, rows.model), x.shape[2]
    residual = ordered_sum(normals * (x - base)[:, :, None]) + rows.value[..., None]
    normals = torch.cat([normals, -normals], dim=3)

    def violation(residual: Tensor) -> Tensor:
        return torch.maximum(residual * rows.most[..., None], residual * rows.least[..., None])

    for _ in range(iterations):
        by_row = violation(residual) - violation(residual + normals)
        reduction = ordered_sum(by_row, axis=2)[:, :, 0]
        has_room = torch.cat([x + 1 <= box.upper, x - 1 >= box.lower], dim=2)
        away = 2 * (x - wanted)
        cost = (torch.cat([away, -away], dim=2) + 1).clamp(min=0) + _LEAST_COST
        merit = (reduction / cost).where(has_room & (reduction > _LEAST_REDUCTION), 0.0)
        best, move = merit.max(2, keepdim=True)
        moves = (best > 0).to(x.dtype)
        if is_eager_on_cpu(x) and not moves.any():
            break
        x = x.scatter_add(2, move % variables, moves * (1 - 2 * (move // variables)))
        column = move[:, :, None].expand_as(residual)
        residual = residual + moves[..., None] * normals.gather(3, column)
    return x
