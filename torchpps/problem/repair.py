"""Applies a problem's linear constraints and its `repair`, and holds the repair to the rules."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpps.files.arrays import labels_of
from torchpps.ops.points import take_rows
from torchpps.problem.adapters import named_points
from torchpps.problem.blocks import as_tensor
from torchpps.problem.problem import Problem, repair_of
from torchpps.problem.space import Space

# Rounding in the repair may leave a point this share of a bound's size off what is allowed.
_SLACK = 1e-6


def repaired(problem: Problem, space: Space, x: Tensor, is_checked: bool) -> Tensor:
    """The user's `x`, `(runs, points, variables)`, after the linear constraints and the repair.

    A point for which it gives NaN, as 0 / 0 does for weights, makes way for a copy of another.
    """
    x = space.confined(x)
    if (repair := repair_of(problem)) is None:
        return x
    flat = x.flatten(0, 1)
    with torch.no_grad():
        mended = _as_points(repair(flat.clone()), flat, problem.variable_names).reshape(x.shape)
    is_usable = mended.isfinite().all(-1)
    places = torch.arange(x.shape[1], device=x.device)
    mended = take_rows(mended, places.where(is_usable, is_usable.long().argmax(1, keepdim=True)))
    allowed = space.nearest(mended.nan_to_num())
    if is_checked:
        _check(problem, mended.flatten(0, 1).cpu(), allowed.flatten(0, 1).cpu())
    return space.confined(allowed)


def _as_points(returned: Any, like: Tensor, names: Sequence[str]) -> Tensor:
    if isinstance(returned, list):
        rows = (_in_order(row, names) for row in returned)
        returned = [row[0] if getattr(row, "shape", ()) == (1, len(names)) else row for row in rows]
    else:
        returned = _in_order(returned, names)
    if isinstance(returned, list | tuple) and len(returned):
        if all(isinstance(row, Tensor) for row in returned):
            returned = torch.stack(list(returned))
        elif any(row is None for row in returned):
            returned = None
        elif len({np.shape(row) for row in returned}) > 1:
            raise ValueError("repair returned points of several lengths; return every variable")
    if returned is None:
        raise TypeError("repair returned None; return the points, even if it changes them in place")
    points = as_tensor("what repair returns", returned, takes_truth=True)
    if points.shape != like.shape:
        raise ValueError(
            f"repair returned shape {tuple(points.shape)} for points of shape "
            f"{tuple(like.shape)}; return every variable of every point"
        )
    return points.detach().to(like.dtype).to(like.device)


def _in_order(points: Any, names: Sequence[str]) -> Any:
    """The labels of a DataFrame or a Series are matched to the variables."""
    if isinstance(points, Tensor) or not labels_of(points):
        return points
    return named_points("what repair returns", points, names)


def _check(problem: Problem, mended: Tensor, allowed: Tensor) -> None:
    size = torch.maximum(problem.lower.abs(), problem.upper.abs())
    is_off = ~((mended - allowed).abs() <= _SLACK * size)
    if is_off.any():
        row, column = is_off.nonzero()[0].tolist()
        bounds = f"[{problem.lower[column]:g}, {problem.upper[column]:g}]"
        if column in problem.choices:
            rule = "is not among its choices"
        elif any(column in group for group in problem.permutations):
            rule = "leaves its group in permutations without an ordering"
        else:
            rule = f"is not {'a whole number ' * (column in problem.integers)}in {bounds}"
        raise ValueError(
            f"repair gave {problem.variable_names[column]} = {mended[row, column]:g}, which "
            f"{rule}; make the repair keep to that, or change the problem's lower and upper"
        )
    if (linear := problem.linear_constraints) and (missed := linear.missed(allowed.double())).any():
        raise ValueError(
            f"repair gave a point that misses {linear.names[int(missed.nonzero()[0, 1])]!r}; it "
            "gets points that meet linear_constraints, and must leave them so"
        )
