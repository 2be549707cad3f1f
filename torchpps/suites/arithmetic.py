"""Arithmetic that rounds alike at every position in a batch and has finite gradients at 0."""

import math
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

# Below this, roots and powers keep the derivative that they have here: 500 for the square root.
GRADIENT_FLOOR = 1e-6


class Column:
    """Constants as a `(values, 1)` tensor, copied once to each dtype and device that needs them."""

    def __init__(self, values: Iterable[float]) -> None:
        self._values = [float(value) for value in values]
        self._copies: dict[tuple[torch.dtype, torch.device], Tensor] = {}

    def like(self, x: Tensor) -> Tensor:
        if torch.compiler.is_compiling() or not _is_ordinary(x):
            return torch.tensor(self._values, dtype=x.dtype, device=x.device).view(-1, 1)
        return self.kept_like(x)

    def kept_like(self, x: Tensor) -> Tensor:
        """`like` for a tensor that is known to be an ordinary one."""
        key = (x.dtype, x.device)
        if key in self._copies:
            return self._copies[key]
        with torch.inference_mode(False):  # Autograd could not use an inference tensor later.
            copy = torch.tensor(self._values, dtype=x.dtype, device=x.device).view(-1, 1)
        if _is_ordinary(copy):
            self._copies[key] = copy
        return copy

    def __getstate__(self) -> dict[str, object]:
        # The process that receives a problem may lack the sender's devices.
        return {"_values": self._values, "_copies": {}}


def _is_ordinary(x: Tensor) -> bool:
    """False for fake tensors and those of `torch.func`, which must not outlive their context."""
    return type(x) is Tensor and torch.func.debug_unwrap(x, recurse=False) is x


def fold(
    rows: Tensor, groups: int, combine: Callable[[Tensor, Tensor], Tensor] = torch.add
) -> Tensor:
    """Row i of the result sums, or otherwise combines, `rows[i::groups]`.

    Folding in halves fixes the order of the additions. That of `sum(0)` depends on the column.
    """
    while len(rows) > groups:
        kept = groups * math.ceil(len(rows) / (2 * groups))
        paired = len(rows) - kept
        folded = combine(rows[:paired], rows[kept:])
        rows = folded if paired == kept else torch.cat([folded, rows[paired:kept]])
    return rows


def fold_in_place(rows: Tensor, groups: int) -> Tensor:
    """`fold`'s sums with no new memory, for rows that nothing else needs."""
    while len(rows) > groups:
        kept = groups * math.ceil(len(rows) / (2 * groups))
        rows[: len(rows) - kept].add_(rows[kept:])
        rows = rows[:kept]
    return rows


def repeated(row: Tensor, count: int) -> Tensor:
    """`count` copies of a row, to use in place of broadcasting, whose gradient is a `sum(0)`."""
    if not row.requires_grad:
        return row.expand(count, -1)
    return row[None].index_select(0, torch.zeros(count, dtype=torch.int64, device=row.device))


def total(rows: Tensor) -> Tensor:
    """The sum of the rows."""
    return fold(rows, 1)[0]


def product(rows: Tensor) -> Tensor:
    """The product of the rows."""
    return fold(rows, 1, torch.mul)[0]


class Matrix:
    """A constant matrix. The rounding of `@` depends on the size of the batch."""

    def __init__(self, rows: Sequence[Sequence[float]]) -> None:
        self._height = len(rows)
        self._entries = Column(entry for column in zip(*rows, strict=True) for entry in column)

    def times(self, x: Tensor) -> Tensor:
        index = torch.arange(len(x) * self._height, device=x.device) // self._height
        return fold(self._entries.like(x) * x.index_select(0, index), self._height)


def root(x: Tensor) -> Tensor:
    """The square root."""
    return _with_finite_gradient(torch.sqrt, x)


def power(x: Tensor, exponent: Tensor | float) -> Tensor:
    """`x ** exponent` for x >= 0 and exponent > 0. The CPU's `pow` rounds by position."""
    return _with_finite_gradient(lambda base: (exponent * base.log()).exp(), x)


def even_power(x: Tensor, exponent: int) -> Tensor:
    """`x ** exponent` for any x and an even exponent, by multiplication."""
    square = x.square()
    if exponent == 2:
        return square
    if exponent % 4:
        return square * even_power(square, exponent // 2 - 1)
    return even_power(square, exponent // 2)


def _with_finite_gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    if not torch.is_grad_enabled():
        return function(x)
    fixed = x.detach()
    # Each difference is zero, and only carries the gradient.
    floored = function(fixed.clamp(min=GRADIENT_FLOOR) + (x - fixed))
    return function(fixed) + (floored - floored.detach())


def nested_products(kept: Sequence[Tensor], split: Sequence[Tensor]) -> Tensor:
    """The rows k1 k2 ... km, k1 ... k(m-1) sm, ..., k1 s2, s1 that span a simplex or sphere."""
    rows, product = [split[0]], kept[0]
    for keep, part in zip(kept[1:], split[1:], strict=True):
        rows.append(product * part)
        product = product * keep
    return torch.stack([product, *reversed(rows)])


def sphere(position: Tensor) -> Tensor:
    """The point of the unit sphere whose angles are `position` times a right angle."""
    angles = position * (math.pi / 2)
    # As a sine, the cosine of a right angle is 0. In float32, cos gives a negative number.
    cosines = ((1 - position) * (math.pi / 2)).sin()
    return nested_products(cosines.unbind(), angles.sin().unbind())


def rippled_distance(x: Tensor) -> Tensor:
    """DTLZ1's sum of z^2 + 1 - cos(20 pi z) with z = x - 0.5, in a form that cannot cancel."""
    z = x - 0.5
    return total(z.square() + 2 * (10 * math.pi * z).sin().square())


def ellipse_constants(ellipses: Sequence[tuple[float, float, float, float]]) -> Column:
    """Of ellipses (p, q, a, b), centred on (p, q), with scale a along (1, 1) and b across it."""
    # Four blocks of a row an ellipse: its centre along and across, and each axis's weight.
    rows = [(p + q, p - q, 0.5 / a**2, 0.5 / b**2) for p, q, a, b in ellipses]
    return Column(value for block in zip(*rows, strict=True) for value in block)


def ellipse_levels(f: Tensor, constants: Column) -> Tensor:
    """The squared, scaled distance from each centre: a row an ellipse."""
    along, across, along_weight, across_weight = constants.like(f).chunk(4)
    along, across = (f[0] + f[1] - along).square(), (f[0] - f[1] - across).square()
    return along * along_weight + across * across_weight
