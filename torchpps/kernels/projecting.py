"""The calls of src/projection.h and products.h. Each takes the arguments of its op."""

from typing import Any

import torch
from torch import Tensor

from torchpps.kernels.library import call


def project(
    x: Tensor, base: Tensor, scale: Tensor, box: Any, rows: Any, margin: Tensor, iterations: int
) -> Tensor:
    normals, *each_point = rows
    moved, limits = x.new_empty(x.shape), (normals.flatten(1, 2), *each_point)
    call("project", x, base, scale, *box, *limits, margin, iterations, moved)
    return moved


def repair(x: Tensor, wanted: Tensor, base: Tensor, box: Any, rows: Any, iterations: int) -> Tensor:
    normals, *each_point = rows
    mended, limits = x.new_empty(x.shape), (normals.flatten(1, 2), *each_point)
    call("repair", x, wanted, base, box.lower, box.upper, *limits, iterations, mended)
    return mended


def product(a: Tensor, b: Tensor) -> Tensor:
    out = a.new_empty(a.shape[0], a.shape[1], b.shape[2])
    call("product", a, b, out)
    return out


def nearest_model(x: Tensor, centres: Tensor, scales: Tensor) -> Tensor:
    nearest = x.new_empty(x.shape[:2], dtype=torch.int64)
    call("nearest_model", x, centres, scales, nearest)
    return nearest


def step_limits(
    u: Tensor, constraints: Tensor, model: Tensor, own: Tensor, mixing: Tensor, *others: Any
) -> tuple[Tensor, ...]:
    rows = u.new_empty((3, *model.shape, own.shape[2])).unbind()
    call("step_limits", u, constraints, model, own, mixing.flatten(1, 2), *others, *rows)
    return rows
