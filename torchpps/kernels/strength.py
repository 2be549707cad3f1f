"""The calls of src/strength.h and neighbours.h. Each takes the arguments of its op."""

import torch
from torch import Tensor

from torchpps.kernels.library import call


def select_by_strength(f: Tensor, violation: Tensor, count: int, epsilon: Tensor | None) -> Tensor:
    selected = f.new_empty((f.shape[0], count), dtype=torch.int64)
    limit = violation[:, :0] if epsilon is None else epsilon
    call("select_by_strength", f, violation, limit, selected)
    return selected


def nearest_at(position: Tensor, origin: Tensor, places: Tensor, depth: int) -> Tensor:
    found = places.new_empty(places.shape)
    call("nearest_at", position, origin, places, depth, found)
    return found
