"""Linear algebra that gives a run the same bits at any place in a batch.

The rounding of BLAS and LAPACK depends on where a matrix starts in memory. So the runs go through
them together only if every run's operands start on a cache line.
"""

from collections.abc import Callable

import torch
from torch import Tensor

_LINE = 8  # In float64 numbers.


def aligned(count: int) -> int:
    """The least number of points, from `count` on, that lets the runs go together."""
    return count + -count % _LINE


def matmul(a: Tensor, b: Tensor) -> Tensor:
    return _by_run(torch.matmul, a, b, a.shape[1:-1].numel() * b.shape[-1])


def solve(a: Tensor, b: Tensor) -> Tensor:
    """A singular matrix gives NaN or inf, and no error."""
    return _by_run(lambda a, b: torch.linalg.solve_ex(a, b).result, a, b, b.shape[1:].numel())


def _by_run(
    operation: Callable[[Tensor, Tensor], Tensor], a: Tensor, b: Tensor, result_size: int
) -> Tensor:
    if not any(size % _LINE for size in (a.shape[1:].numel(), b.shape[1:].numel(), result_size)):
        return operation(a, b)
    runs = zip(a.split(1), b.split(1), strict=True)
    return torch.cat([operation(one.clone(), other.clone()) for one, other in runs])
