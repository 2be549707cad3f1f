"""Numbers that follow the share of a run that has passed."""

from collections.abc import Callable

from torch import Tensor

from torchpps.kernels import fused, schedules


@fused(schedules.at_progress)
def at_progress(
    progress: Tensor, generations: int, function: Callable[..., Tensor], *constants: float
) -> Tensor:
    """`function(progress, *constants)`, not to be changed in place.

    An op on one number costs the CPU as much as one on hundreds, so there it is looked up.
    """
    return function(progress, *constants)
