"""A matrix product for each run, whose rounding on the CPU does not depend on the batch."""

from torch import Tensor

from torchpps.kernels import fused, projecting
from torchpps.ops.eager import is_eager_on_cpu


@fused(projecting.product)
def product(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b`, for `(runs, rows, inner)` and `(runs, inner, columns)`."""
    if not is_eager_on_cpu(a):
        return a @ b
    total = a.new_zeros(len(a), a.shape[1], b.shape[2])
    for column, row in zip(a.split(1, dim=2), b.split(1, dim=1), strict=True):
        total += column * row
    return total
