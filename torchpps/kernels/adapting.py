"""The calls of src/operators.h and subpopulation.h. Each takes the arguments of its op."""

from typing import Any

import torch
from torch import Tensor

from torchpps.kernels.library import call


def draw(shares: Tensor, u: Tensor) -> Tensor:
    picks = u.new_empty(u.shape, dtype=torch.int64)
    call("draw", shares, u, picks)
    return picks


def choose_parents(u: Tensor, *others: Tensor) -> Tensor:
    parents = u.new_empty(u.shape[0], 4, u.shape[2], dtype=torch.int64)
    call("choose_parents", u, *others, parents)
    return parents


def vary(x: Tensor, parents: Tensor, *others: Any) -> Tensor:
    *draws, box, is_integer = others
    children = x.new_empty(x.shape[0], parents.shape[2], x.shape[2])
    call("vary", x, parents, *draws, *box, is_integer, children)
    return children


def normalize_subpopulation(
    members: Tensor, children: Tensor, known_best: Tensor, *others: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    runs, rows, size = members.shape
    points = size + children.shape[2]
    offsets, penalty = (
        members.new_empty(runs, rows - 2, points),
        members.new_empty(runs, points),
    )
    ideal = members.new_empty(known_best.shape)
    call("normalize_subpopulation", members, children, known_best, *others, offsets, penalty, ideal)
    return offsets, penalty, ideal


def credit_offspring(
    offsets: Tensor, penalty: Tensor, inverse: Tensor, home: Tensor, holders: Tensor, slack: float
) -> tuple[Tensor, Tensor, Tensor]:
    fitness, gain = penalty.new_empty(holders.shape), penalty.new_empty(home.shape)
    verdict = fitness, gain, gain.new_empty(home.shape, dtype=torch.bool)
    call("credit_offspring", offsets, penalty, inverse, home, holders, float(slack), *verdict)
    return verdict
