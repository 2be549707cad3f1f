"""DAS-CMOP1-9 (Fan et al., 2020): problems whose difficulty is set by a triplet."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpps.suites import true_fronts
from torchpps.suites.arithmetic import (
    Column,
    ellipse_constants,
    ellipse_levels,
    nested_products,
    repeated,
    rippled_distance,
    root,
    sphere,
    total,
)
from torchpps.suites.benchmark import Benchmark
from torchpps.validation import real_number, whole_number

# The paper's table of (eta, zeta, gamma): hardness of diversity, feasibility and convergence.
TRIPLETS = (
    *((0.25, 0.0, 0.0), (0.0, 0.25, 0.0), (0.0, 0.0, 0.25), (0.25, 0.25, 0.25)),
    *((0.5, 0.0, 0.0), (0.0, 0.5, 0.0), (0.0, 0.0, 0.5), (0.5, 0.5, 0.5)),
    *((0.75, 0.0, 0.0), (0.0, 0.75, 0.0), (0.0, 0.0, 0.75), (0.75, 0.75, 0.75)),
    *((0.0, 1.0, 0.0), (0.5, 1.0, 0.0), (0.0, 1.0, 0.5), (0.5, 1.0, 0.5)),
)
# With zeta = 1 the distance must equal 0.5 within this.
TOLERANCE = 1e-4
CENTRES = [(p, diagonal - p + 0.5) for diagonal in (1, 2, 3) for p in range(diagonal + 1)]
ELLIPSE_SCALES = math.sqrt(0.3), math.sqrt(1.2)


class DASCMOP(Benchmark):
    names = tuple(f"dascmop{number}" for number in range(1, 10))

    def __init__(
        self,
        name: str,
        variables: int | None = None,
        difficulty: int | Sequence[float] | None = None,
    ) -> None:
        super().__init__(name)
        m = self.objectives = 2 if self.number <= 6 else 3
        # Four terms let the distance reach 1 wherever the front needs it.
        n = self.variables = self.checked_count("variables", variables, usual=30, least=m + 3)
        if difficulty is None:  # PlatEMO's choice, which many published tables share.
            difficulty = (0.0 if self.number <= 2 else 0.5, 0.5, 0.5)
        self.difficulty = self._eta, self._zeta, self._gamma = _triplet(difficulty)
        self._rates = Column(math.pi / 4 * j / n for j in range(m, n + 1))
        self._ellipses = ellipse_constants([(*centre, *ELLIPSE_SCALES) for centre in CENTRES])

    def values(self, x: Tensor) -> tuple[Tensor, Tensor]:
        x = x.contiguous()
        position, g = x[: self.objectives - 1], self._distance(x)
        f = self.shape(position) + g
        return f, torch.cat([self.stripes(position), self._band(g)[None], self.obstacles(f)])

    def _distance(self, x: Tensor) -> Tensor:
        others = x[self.objectives - 1 :]
        if self.number <= 3:
            return total((others - repeated((math.pi / 2 * x[0]).sin(), len(others))).square())
        if self.number == 9:
            angles = self._rates.like(x) * repeated(x[0] + x[1], len(others))
            return total((others - angles.cos()).square())
        return rippled_distance(others)

    def shape(self, position: Tensor) -> Tensor:
        x1 = position[0]
        match self.number:
            case 1 | 4:
                return torch.stack([x1, 1 - x1.square()])
            case 2 | 5:
                return torch.stack([x1, 1 - root(x1)])
            case 3 | 6:
                return torch.stack([x1, 1 - root(x1) + 0.5 * (5 * math.pi * x1).sin().abs()])
            case 7:
                return nested_products([position[1], x1], [1 - position[1], 1 - x1])
        return sphere(position)

    def stripes(self, position: Tensor) -> Tensor:
        # Whole turns are dropped, or rounding would decide whether x1 = 1 is feasible.
        angles = 2 * math.pi * (10 * position).frac()
        return torch.cat([angles[:1].sin(), angles[1:].cos()]) - (2 * self._eta - 1)

    def _band(self, g: Tensor) -> Tensor:
        if self._zeta == 0:
            return g  # Always met. The definition's infinite factor would spoil the gradients.
        if self._zeta == 1:
            return TOLERANCE - (g - 0.5).abs()
        low, high = self.distance_range()
        return (high - g) * (g - low)

    def distance_range(self) -> tuple[float, float]:
        if self._zeta == 0:
            return 0.0, math.inf
        if self._zeta == 1:
            return 0.5 - TOLERANCE, 0.5 + TOLERANCE
        return 0.5, 0.5 - math.log(self._zeta)

    def obstacles(self, f: Tensor) -> Tensor:
        size = self._gamma / 2
        if self.objectives == 2:
            return ellipse_levels(f, self._ellipses) - size
        squares = f.square()
        at_corners = (f - 1).square() + squares.roll(1, 0) + squares.roll(2, 0)
        at_centre = total((f - 1 / math.sqrt(3)).square())
        return torch.cat([at_corners, at_centre[None]]) - size**2

    def front(self) -> Tensor:
        if self.objectives == 2:
            position = self._within_stripes(0.25, 20_000)[None]
        else:
            axes = self._within_stripes(0.25, 400), self._within_stripes(0.0, 400)
            position = torch.cartesian_prod(*axes).T
        low, high = self.distance_range()
        starts = self.shape(position) + low
        dense = true_fronts.first_feasible(
            starts,
            torch.ones_like(starts),
            min(high - low, 2.0),
            self.obstacles,
            lambda f: true_fronts.met(self.obstacles(f)),
        )
        return true_fronts.thinned(dense).T

    def _within_stripes(self, peak: float, points: int) -> Tensor:
        """The stripes' ends, and a grid's points between them. `peak` is the first, in turns."""
        half_width = math.acos(2 * self._eta - 1) / (2 * math.pi)
        peaks = true_fronts.grid(0, 10, 11) + peak
        inner = 10 * true_fronts.crowded_grid(1, points)
        inner = inner[(inner - peak - (inner - peak).round()).abs() <= half_width]
        turns = torch.cat([inner, peaks - half_width, peaks + half_width])
        return turns[(turns >= 0) & (turns <= 10)].unique() / 10


def _triplet(difficulty: Any) -> tuple[float, ...]:
    if hasattr(difficulty, "tolist"):
        difficulty = difficulty.tolist()
    remedy = f"difficulty must be 1 to {len(TRIPLETS)} or three numbers in [0, 1]"
    if isinstance(difficulty, Iterable) and not isinstance(difficulty, str):
        triplet = tuple(real_number("each of difficulty", v, least=0, most=1) for v in difficulty)
        if len(triplet) != 3:
            raise ValueError(f"{remedy}, got {difficulty!r}")
        return triplet
    number = whole_number("difficulty (a number in the table, or else a triplet)", difficulty)
    if not 1 <= number <= len(TRIPLETS):
        raise ValueError(f"{remedy}, got {number}")
    return TRIPLETS[number - 1]
