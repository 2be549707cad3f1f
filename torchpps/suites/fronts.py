"""Tools that compute true fronts, in float64 on the CPU, with points along the last axis."""

from collections.abc import Callable

import moocore
import torch
from torch import Tensor

CURVE_POINTS = 1000
# A point that lies on a constraint's edge may miss it by this much through rounding.
ROUNDING = 1e-12


def grid(start: float, end: float, points: int) -> Tensor:
    return torch.linspace(start, end, points, dtype=torch.float64, device="cpu")


def square_grid(side: int) -> Tensor:
    """`side` by `side` points of the unit square."""
    return torch.cartesian_prod(grid(0, 1, side), grid(0, 1, side)).T


def met(constraints: Tensor) -> Tensor:
    """Which points meet every row of `constraints`."""
    return constraints.amin(0) >= -ROUNDING


def non_dominated(f: Tensor) -> Tensor:
    """The points that no other dominates, each once."""
    # Rounded, so that noise in the last digits cannot save a dominated point.
    kept = moocore.is_nondominated(f.T.numpy().round(12))
    return f[:, torch.from_numpy(kept)]


def bisect(holds: Callable[[Tensor], Tensor], false_at: Tensor, true_at: Tensor) -> Tensor:
    """Where `holds` turns true between each pair of ends, taken from the true side."""
    for _ in range(40):
        middle = (false_at + true_at) / 2
        true = holds(middle)
        false_at, true_at = torch.where(true, false_at, middle), torch.where(true, middle, true_at)
    return true_at
