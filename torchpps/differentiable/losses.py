"""Front quality as a loss for any torch optimizer. All objectives are minimized."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


def igd_plus_loss(f: Tensor, front: Any) -> Tensor:
    """The IGD+ of each set in `f`, `(..., points, objectives)`, as a tensor shaped `(...)`.

    `front`, `(targets, objectives)`, need not be attainable. Only a point that is nearest to some
    target gets a gradient.
    """
    _check_sets(f)
    targets = _constant("front", front, f)
    if targets.ndim != 2 or not len(targets) or targets.shape[1] != f.shape[-1]:
        raise ValueError(
            f"front has shape {tuple(targets.shape)}, expected (targets, {f.shape[-1]})"
        )
    # The table of all pairs stays out of the graph.
    with torch.no_grad():
        nearest = _shortfall(f.unsqueeze(-3), targets.unsqueeze(-2)).argmin(-1, keepdim=True)
    return _shortfall(f.take_along_dim(nearest, dim=-2), targets).mean(-1)


def hypervolume_loss(f: Tensor, reference_point: Any) -> Tensor:
    """Minus the exact hypervolume of each set in `f`, `(..., points, 2)`, shaped `(...)`.

    A point that is dominated, or lies beyond `reference_point`, gets no gradient.
    """
    _check_sets(f)
    if f.shape[-1] != 2:
        raise ValueError(
            f"f has {f.shape[-1]} objectives, but hypervolume_loss takes 2; use igd_plus_loss"
        )
    corner = _constant("reference_point", reference_point, f)
    if corner.shape != (2,):
        raise ValueError(f"reference_point has shape {tuple(corner.shape)}, expected (2,)")
    widths, heights = (corner - f).relu().unbind(-1)
    widths, order = widths.sort(dim=-1, descending=True, stable=True)
    heights = heights.gather(-1, order)
    # From the widest box on, each adds the strip by which it overtops all before it.
    covered = torch.nn.functional.pad(heights.cummax(-1).values[..., :-1], (1, 0))
    return -(widths * (heights - covered).relu()).sum(-1)


def _shortfall(f: Tensor, targets: Tensor) -> Tensor:
    # Unlike the root of a sum of squares, the norm has a finite gradient at zero.
    return torch.linalg.vector_norm((f - targets).relu(), dim=-1)


def _check_sets(f: Any) -> None:
    if not isinstance(f, Tensor) or not f.is_floating_point():
        got = f.dtype if isinstance(f, Tensor) else type(f).__name__
        raise TypeError(f"f must be a floating-point tensor, such as evaluate(x).f; got {got}")
    if f.ndim < 2 or 0 in f.shape[-2:]:
        raise ValueError(f"f has shape {tuple(f.shape)}, expected (..., points, objectives)")


def _constant(name: str, given: Any, f: Tensor) -> Tensor:
    values = given if isinstance(given, Tensor) else torch.from_numpy(np.array(given, dtype=float))
    # Checking values that are on an accelerator would make every training step wait for it.
    if values.device.type == "cpu" and not values.isfinite().all():
        raise ValueError(f"{name} must be finite")
    return values.to(f.dtype).to(f.device)
