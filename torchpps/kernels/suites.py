"""The calls of src/suites.h."""

from torch import Tensor

from torchpps.kernels.library import call

_BLOCK = 64  # The points that share a stretch of memory.


def lircmop(
    x: Tensor, waves: Tensor, ellipses: Tensor, is_concave: bool, number: int
) -> tuple[Tensor, Tensor, Tensor]:
    (variables, points), rows = x.shape, x.T
    angles, x1 = x.new_empty(-(-points // _BLOCK), variables - 1, _BLOCK), x.new_empty(points)
    f, limits = x.new_empty(points, 2), x.new_empty(points, ellipses.shape[0] // 4 or 2)
    call("lircmop_angles", angles, rows, waves, x1)
    bend = x1.square() if is_concave else x1.sqrt()
    call("lircmop_values", angles.sin_(), rows, bend, number, ellipses, f, limits)
    return x1, f.T, limits.T
