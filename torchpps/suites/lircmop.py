"""LIR-CMOP1-14 (Fan et al., 2019): problems with large infeasible regions."""

import math

import torch
from torch import Tensor

from torchpps.kernels import fused, suites
from torchpps.suites import true_fronts
from torchpps.suites.arithmetic import (
    Column,
    ellipse_constants,
    ellipse_levels,
    fold_in_place,
    repeated,
    root,
    sphere,
    total,
)
from torchpps.suites.benchmark import Benchmark, as_columns

SHIFT = 0.7057
SCALE = 1.7057
ELLIPSE_LEVEL = 0.1
CONCAVE = (1, 3, 6, 8, 9, 12)
THREE_ELLIPSES = ((1.2, 1.2, 2, 6), (2.25, 2.25, 2.5, 12), (3.5, 3.5, 2.5, 10))
ELLIPSES = {
    5: ((1.6, 1.6, 2, 4), (2.5, 2.5, 2, 8)),
    6: ((1.8, 1.8, 2, 8), (2.8, 2.8, 2, 8)),
    7: THREE_ELLIPSES,
    8: THREE_ELLIPSES,
    9: ((1.4, 1.4, 1.5, 6),),
    10: ((1.1, 1.2, 2, 4),),
    11: ((1.2, 1.2, 1.5, 5),),
    12: ((1.6, 1.6, 1.5, 6),),
}
PLAIN = (1, 2, 5, 6, 7, 8)  # They have no stripes, wave or shells.
WAVE_HEIGHTS = {9: 2.0, 10: 1.0, 11: 2.1, 12: 2.5}
# The inner and outer radius of each infeasible shell.
SHELLS = {13: ((2, 3), (1.8, 1.9)), 14: ((2, 3), (1.8, 1.9), (1.6, 1.75))}


class LIRCMOP(Benchmark):
    names = tuple(f"lircmop{number}" for number in range(1, 15))

    def __init__(self, name: str, variables: int | None = None) -> None:
        super().__init__(name)
        # With fewer than two terms each, the distances of 1-4 cannot always reach 0.5.
        least = 6 if self.number <= 4 else 3
        n = self.variables = self.checked_count("variables", variables, usual=30, least=least)
        indices = range(2, n + 1)
        rates = [math.pi / 2 * (j / n if self.number > 4 else 1) for j in indices]
        # Even variables follow a cosine, which is a sine a quarter turn ahead.
        self._waves = Column([*rates, *(0 if j % 2 else math.pi / 2 for j in indices)])
        self._ellipses = ellipse_constants(ELLIPSES.get(self.number, ()))
        self._constants = self._waves, self._ellipses, self.number in CONCAVE, self.number

    def columns(self, x: Tensor) -> dict[str, Tensor]:
        return _plain_columns(x, *self._constants) if self.number in PLAIN else super().columns(x)

    def values(self, x: Tensor) -> tuple[Tensor, Tensor | list[Tensor]]:
        if self.number in SHELLS:
            radius = SCALE + 10 * total((x[2:] - 0.5).square())
            s = radius.square()
            return radius * sphere(x[:2]), [(s - a**2) * (s - b**2) for a, b in SHELLS[self.number]]
        x1, f, limits = _plain_values(x, *self._constants)
        if self.number in (3, 4):
            return f, [*limits, stripes(x1)]
        return f, self._with_wave(f, limits)

    def curve(self, x1: Tensor) -> Tensor:
        return _curve(x1, self.number in CONCAVE)

    def obstacles(self, f: Tensor) -> Tensor:
        return self._with_wave(f, ellipse_levels(f, self._ellipses) - ELLIPSE_LEVEL)

    def _with_wave(self, f: Tensor, outside: Tensor) -> Tensor:
        if self.number not in WAVE_HEIGHTS:
            return outside
        ripple = ((f[0] - f[1]) * (4 * math.pi / math.sqrt(2))).sin()
        wave = (f[0] + f[1]) / math.sqrt(2) - ripple - WAVE_HEIGHTS[self.number]
        return torch.cat([outside, wave[None]])

    def front(self) -> Tensor:
        """Sampled like the reference fronts behind published tables, since IGD depends on that."""
        x1 = true_fronts.grid(0, 1, true_fronts.CURVE_POINTS)
        match self.number:
            case 1 | 2:
                f = self.curve(x1) + 0.5
            case 3 | 4:
                x1 = true_fronts.grid(0, 1, 3 * true_fronts.CURVE_POINTS)
                f = self.curve(x1[stripes(x1) >= 0]) + 0.5
            case 5 | 6:
                f = self.curve(x1) + SHIFT
            case 7 | 8:
                f = _far_edge(*THREE_ELLIPSES[0])
            case 9 | 10:
                f = SCALE * self.curve(x1)
                f = torch.cat([f[:, self._feasible(f)], self._axis_points()], dim=1)
            case 11 | 12:
                f = torch.cat([self._troughs(), self._axis_points()], dim=1)
            case _:
                radius = SCALE if self.number == 13 else SHELLS[14][-1][1]
                f = radius * sphere(true_fronts.cube(2))
        return true_fronts.non_dominated(f).T

    def _feasible(self, f: Tensor) -> Tensor:
        return true_fronts.met(self.obstacles(f))

    def _axis_points(self) -> Tensor:
        """The first feasible point on each axis, from the curve's ends outward."""
        steps = true_fronts.grid(SCALE, SCALE + 1, 1001)
        rays = torch.stack([steps, 0 * steps]), torch.stack([0 * steps, steps])
        first = torch.stack([ray[:, self._feasible(ray)][:, 0] for ray in rays], dim=1)
        return true_fronts.bisect(self._feasible, SCALE * first.sign(), first)

    def _troughs(self) -> Tensor:
        """Points up the middle of the wave's troughs, in the conventional steps of 0.01."""
        heights = WAVE_HEIGHTS[self.number] - 1 + true_fronts.grid(0, 1, 101)
        along, across = torch.cartesian_prod(heights, true_fronts.grid(-2, 2, 9) - 1 / 8).T
        f = torch.stack([along + across, along - across]) / math.sqrt(2)
        f = f[:, true_fronts.met(f) & self._feasible(f)]
        # The convention keeps a point that is less than half a step below the attainable curve.
        return f[:, f[1] + 0.005 >= SCALE * self.curve(f[0] / SCALE)[1]]


@fused(suites.lircmop_columns)
def _plain_columns(
    x: Tensor, waves: Column, ellipses: Column, is_concave: bool, number: int
) -> dict[str, Tensor]:
    """The kernel works on a row for each point, so this spares it five transposes."""
    _, f, limits = _plain_values(x.T, waves, ellipses, is_concave, number)
    return {"f": as_columns(f), "ge": as_columns(limits)}


@fused(suites.lircmop)
def _plain_values(
    x: Tensor, waves: Column, ellipses: Column, is_concave: bool, number: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Of LIR-CMOP1-12: x1, the objectives, and the constraints but for stripes and wave."""
    x1, (rates, phases) = x[0].contiguous(), waves.like(x).chunk(2)
    # In place: this is the one large tensor, and most of an evaluation's time.
    angles = (rates * repeated(x1, len(rates))).add_(phases)
    g = fold_in_place(angles.sin_().sub_(x[1:]).pow_(2), 2).flip(0)
    curve = _curve(x1, is_concave)
    if number <= 4:
        bands = (0.51 - g) * (g - 0.5)
        return x1, curve + g, bands
    f = curve + 10 * g + SHIFT if number <= 8 else SCALE * curve * (10 * g + 1)
    return x1, f, ellipse_levels(f, ellipses) - ELLIPSE_LEVEL


def _curve(x1: Tensor, is_concave: bool) -> Tensor:
    return torch.stack([x1, 1 - (x1.square() if is_concave else root(x1))])


def stripes(x1: Tensor) -> Tensor:
    return (20 * math.pi * x1).sin() - 0.5


def _far_edge(p: float, q: float, a: float, b: float) -> Tensor:
    """An ellipse's edge that faces away from the origin, where both objectives reach SHIFT."""

    def edge(angle: Tensor) -> Tensor:
        along, across = a * angle.cos(), b * angle.sin()
        size = math.sqrt(ELLIPSE_LEVEL / 2)
        return torch.stack([p + size * (along - across), q + size * (along + across)])

    middle, side = true_fronts.grid(0, math.pi / 2, 2)
    end = float(true_fronts.bisect(lambda angle: edge(angle)[0] >= SHIFT, side, middle))
    return edge(true_fronts.grid(end, -end, true_fronts.CURVE_POINTS))
