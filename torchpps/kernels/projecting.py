"""The calls of src/projection.h and products.h. Each takes the arguments of its op."""

from typing import Any

import torch
from torch import Tensor

from torchpps.kernels.library import call, empty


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


def linearize(search: Any, goals: Tensor, parents: Any) -> tuple[Tensor, ...]:
    task, dtype, shape = search.layout.task, parents.x.dtype, (len(goals), goals.shape[2])
    bases = empty(dtype, *shape, task.variables), empty(dtype, *shape, task.constraints)
    limits = [empty(dtype, *shape, task.objectives + task.constraints) for _ in range(3)]
    found = *bases, empty(dtype, *shape), empty(torch.int64, *shape), *limits
    estimate, models = search.memory.probes
    wanted = goals, search.memory.breeding.tries, search.context.key, search.layout.operator_traits
    known = *estimate.clipped, estimate.jacobian, *models[:2], models.own
    call(
        "linearize",
        parents.x,
        parents.constraints,
        *wanted,
        *known,
        models.mixing.flatten(1, 2),
        *found,
    )
    return found
