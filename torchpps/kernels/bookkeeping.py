"""The calls of src/bookkeeping.h and suites.h. Each takes the arguments of its op."""

from typing import Any

import torch
from torch import Tensor

from torchpps.kernels.library import Declined, call

_BLOCK = 64  # The points that share a stretch of memory between the two halves of `sine_gaps`.


def checked_values(f: Tensor, violation: Tensor, penalty: Tensor) -> tuple[Tensor, Tensor]:
    runs, objectives, points = f.shape
    values = f.new_empty((runs, objectives + 2, points))
    invalid = f.new_empty(runs, dtype=torch.int64)
    call("checked_values", runs, f.mT, violation, penalty, values, invalid)
    return values, invalid


def take_from(first: Any, second: Any, index: Tensor) -> Any:
    if index.ndim != 2:
        raise Declined
    runs, count = index.shape
    x, values, constraints, extras = first
    taken = first._make(
        (
            x.new_empty((runs, count, x.shape[2])),
            x.new_empty((runs, values.shape[1], count)),
            x.new_empty((runs, count, constraints.shape[2])),
            x.new_empty((runs, count, extras.shape[2])),
        )
    )
    call("take_from", runs, *first, *second, index, *taken)
    return taken


def take(points: Any, index: Tensor) -> Any:
    x, values, constraints, extras = points
    return take_from(points, (x[:, :0], values[..., :0], constraints[:, :0], extras[:, :0]), index)


def take_rows(x: Tensor, index: Tensor) -> Tensor:
    rows = x.new_empty((*index.shape, x.shape[2]))
    call("take_rows", len(x), x, index, rows)
    return rows


def robust_scale(f: Tensor, ideal: Tensor) -> Tensor:
    scale = ideal.new_empty(ideal.shape)
    call("robust_scale", len(f), f, ideal, scale)
    return scale


def worst(f: Tensor) -> Tensor:
    greatest = f.new_empty((*f.shape[:-1], 1))
    call("worst", len(f), *((f, greatest) if f.ndim == 3 else (f[:, None], greatest[:, None])))
    return greatest


def track_change(
    trail: Tensor, ideal: Tensor, nadir: Tensor, relative_to_range: bool
) -> tuple[Tensor, Tensor]:
    rate, longer = trail.new_empty((len(trail), 1)), trail.new_empty(trail.shape)
    before, after = trail.flatten(2), longer.flatten(2)
    call("track_change", len(trail), before, ideal, nadir, relative_to_range, rate, after)
    return rate, longer


def forgiven(violation: Tensor, epsilon: Tensor) -> Tensor:
    left = violation.new_empty(violation.shape)
    call("forgiven", len(violation), violation, epsilon, left)
    return left


def sine_gaps(x: Tensor, rates: Tensor, phases: Tensor) -> Tensor:
    variables, points = x.shape
    blocks, rows = -(-points // _BLOCK), x.T
    angles, sums = x.new_empty((blocks, variables - 1, _BLOCK)), x.new_empty((2, points))
    call("sine_angles", blocks, rows, rates, phases, angles)
    call("sine_gaps", blocks, rows, angles.sin_(), sums)
    return sums


def ellipse_levels(f: Tensor, constants: Tensor) -> Tensor:
    levels = f.new_empty((len(constants) // 4, f.shape[-1]))
    call("ellipse_levels", len(levels), f, constants, levels)
    return levels
