"""The calls of src/moves.h and lines.h. Each takes the arguments of its op."""

from typing import Any

import torch
from torch import Tensor

from torchpps.kernels.library import call


def draw(shares: Tensor, u: Tensor) -> Tensor:
    picks = u.new_empty(u.shape, dtype=torch.int64)
    call("draw", shares, u, picks)
    return picks


def choose_family(u: Tensor, *others: Tensor) -> Tensor:
    family = u.new_empty((u.shape[0], 4, u.shape[2]), dtype=torch.int64)
    call("choose_family", u, *others, family)
    return family


def vary(x: Tensor, family: Tensor, *others: Any) -> Tensor:
    *draws, box, is_integer = others
    children = x.new_empty((x.shape[0], family.shape[2], x.shape[2]))
    call("vary", x, family, *draws, *box, is_integer, children)
    return children


def measure_line(
    line: Tensor, children: Tensor, known_best: Tensor, *others: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    runs, rows, size = line.shape
    points = size + children.shape[2]
    offsets, penalty = line.new_empty((runs, rows - 2, points)), line.new_empty((runs, points))
    ideal = line.new_empty(known_best.shape)
    call("measure_line", line, children, known_best, *others, offsets, penalty, ideal)
    return offsets, penalty, ideal


def judge_line(
    offsets: Tensor, penalty: Tensor, inverse: Tensor, home: Tensor, holders: Tensor, slack: float
) -> tuple[Tensor, Tensor, Tensor]:
    standing, gain = penalty.new_empty(holders.shape), penalty.new_empty(home.shape)
    verdict = standing, gain, gain.new_empty(home.shape, dtype=torch.bool)
    call("judge_line", offsets, penalty, inverse, home, holders, float(slack), *verdict)
    return verdict
