"""The nearest point within the bounds that meets linear constraints, in reals or whole numbers."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.kernels import fused, projecting
from torchpps.ops.points import ordered_sum, take_rows
from torchpps.ops.variation import Box, clip

_DOUBLINGS = 8
_SETTLED = 1e-9  # The share of the first squared residual at which a point stops.
_FLAT = 0.01  # The share of the dual's first slope at which a line search stops.
_LEAST_RELIEF = 1e-4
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
    x: Tensor, base: Tensor, scale: Tensor, box: Box, rows: Rows, margin: Tensor, turns: int
) -> Tensor:
    """A point whose clipping to `box` is the nearest to `x` that meets `rows`.

    It climbs the dual problem by conjugate gradients, which needs only products with the normals.

    Args:
        x: The points, (runs, points, variables).
        base: Where their steps start.
        scale: Each model's unit of a step, (runs, models, variables).
        box: The bounds. A variable whose `span` is 0 stays as it is.
        rows: The constraints, with normals of length 1.
        margin: The share of its first miss by which a point passes an inequality, (runs, points).
        turns: The most iterations.
    """
    normals, unit = of_model(rows.normals, rows.model), take_rows(scale, rows.model)
    free = start = (x - base) / unit
    low, high = (torch.where(box.span > 0, (end - base) / unit, start) for end in box[:2])
    multiplier = heading = last_slope = torch.zeros_like(rows.value)
    last_size = torch.ones_like(margin[..., None])

    def allowed(direction: Tensor) -> Tensor:
        has_room = torch.where(direction > 0, multiplier < rows.most, multiplier > rows.least)
        return direction.where(has_room, 0.0)

    for turn in range(turns):
        change = ordered_sum(normals * clip(free, low, high)[:, :, None])[..., 0]
        if not turn:
            miss = (rows.value + change).clamp(min=0).where(rows.least >= 0, 0.0)
            value = rows.value + margin[..., None] * miss
        residual = change + value
        slope = allowed(residual)
        size = ordered_sum(slope * slope)
        if not turn:
            settled, goes_on = size * _SETTLED, size > 0
        goes_on = goes_on & (size > settled)
        if _may_stop_early(x) and not goes_on.any():
            break

        memory = (ordered_sum(slope * (slope - last_slope)) / last_size).clamp(min=0)
        heading = allowed(slope + memory * heading)
        rise = ordered_sum(heading * residual)
        heading, rise = heading.where(rise > 0, slope), rise.where(rise > 0, size)
        shift = ordered_sum(normals * heading[..., None], axis=2)[:, :, 0]
        limit = torch.where(heading > 0, rows.most, rows.least)
        room = ((limit - multiplier) / heading).where(heading != 0, torch.inf)
        length = _line_search(free, low, high, shift, rise, room.amin(-1, keepdim=True))
        multiplier = torch.where(length >= room, limit, multiplier + length * heading)
        free = torch.where(goes_on, free - length * shift, free)
        last_slope, last_size = slope, size
    moved = base + free * unit
    return torch.where((free == start) | ~moved.isfinite(), x, moved)


def _line_search(
    free: Tensor, low: Tensor, high: Tensor, shift: Tensor, rise: Tensor, reach: Tensor
) -> Tensor:
    """How far along `shift` the dual stops rising, up to `reach`.

    The first guess cannot overshoot. It doubles as long as variables meet their bounds.
    """
    may_move = torch.where(shift > 0, free > low, free < high)
    guess = rise / ordered_sum((shift * shift).where(may_move, 0.0))
    doubling = (1 << torch.arange(_DOUBLINGS, device=free.device)).to(free.dtype)
    lengths = torch.minimum(guess * doubling, reach)
    free, low, high, shift = (each[:, :, None] for each in (free, low, high, shift))
    moves = clip(free - lengths[..., None] * shift, low, high) - clip(free, low, high)
    rises = rise + ordered_sum(shift * moves)[..., 0]
    goes_on = (rises > _FLAT * rise) & (lengths < reach)
    last = goes_on[..., :-1].long().cumprod(-1).sum(-1, keepdim=True)
    length, rise_there = lengths.gather(-1, last), rises.gather(-1, last)
    before = torch.cat([torch.zeros_like(rise), lengths], -1).gather(-1, last)
    rise_before = torch.cat([rise, rises], -1).gather(-1, last)
    crossing = before + (length - before) * (rise_before / (rise_before - rise_there))
    return crossing.where(rise_there < 0, length)


@fused(projecting.repair)
def repair(x: Tensor, wanted: Tensor, base: Tensor, box: Box, rows: Rows, turns: int) -> Tensor:
    """`x` after up to `turns` changes by one, each the best relief for its distance from `wanted`.

    The normals of `rows` are in the variables' own units. `least` and `most` weigh violations.
    """
    normals, variables = of_model(rows.normals, rows.model), x.shape[2]
    residual = ordered_sum(normals * (x - base)[:, :, None]) + rows.value[..., None]
    normals = torch.cat([normals, -normals], dim=3)

    def miss(residual: Tensor) -> Tensor:
        return torch.maximum(residual * rows.most[..., None], residual * rows.least[..., None])

    for _ in range(turns):
        relief = ordered_sum(miss(residual) - miss(residual + normals), axis=2)[:, :, 0]
        has_room = torch.cat([x + 1 <= box.upper, x - 1 >= box.lower], dim=2)
        away = 2 * (x - wanted)
        cost = (torch.cat([away, -away], dim=2) + 1).clamp(min=0) + _LEAST_COST
        merit = (relief / cost).where(has_room & (relief > _LEAST_RELIEF), 0.0)
        best, move = merit.max(2, keepdim=True)
        moves = (best > 0).to(x.dtype)
        if _may_stop_early(x) and not moves.any():
            break
        x = x.scatter_add(2, move % variables, moves * (1 - 2 * (move // variables)))
        column = move[:, :, None].expand_as(residual)
        residual = residual + moves[..., None] * normals.gather(3, column)
    return x


def _may_stop_early(x: Tensor) -> bool:
    return x.is_cpu and not torch.compiler.is_compiling()
