"""MW1-14 (Ma and Wang, 2019): small, narrow or disconnected feasible regions."""

import math

import torch
from torch import Tensor

from torchpps.suites import true_fronts
from torchpps.suites.arithmetic import (
    Column,
    even_power,
    nested_products,
    power,
    root,
    sphere,
    total,
)
from torchpps.suites.benchmark import Benchmark

SCALABLE = ("mw4", "mw8", "mw14")
UPPER = {6: 1.1, 11: math.sqrt(2), 13: 1.5, 14: 1.5}
BIASED, MULTIMODAL = (1, 4, 5, 9, 12), (2, 6, 8, 10, 13)
# Each constraint of 9-13 is a pair of edges, to stay between (-1) or not between (1).
BANDS = {9: (-1, -1), 10: (1, -1, -1), 11: (1, -1, 1, -1), 12: (1, -1), 13: (1, -1)}
# Edges f2 = a - b f1^2, as (a, b).
PARABOLAS = {
    10: ((2, 4), (2, 8), (2, 2), (2, 16), (1, 1), (1.2, 1.2)),
    11: (
        *((3, 1), (3, 2), (3, 0.625), (3, 7)),
        *((1.62, 0.18), (1.125, 0.125), (2.07, 0.23), (0.63, 0.07)),
    ),
}


class MW(Benchmark):
    names = tuple(f"mw{number}" for number in range(1, 15))

    def __init__(
        self, name: str, objectives: int | None = None, variables: int | None = None
    ) -> None:
        super().__init__(name)
        scalable = name in SCALABLE
        m = self.checked_count("objectives", objectives, usual=3 if scalable else 2, least=2)
        n = self.checked_count(
            "variables", variables, usual=m + 12 if scalable else 15, least=m + 1
        )
        self.objectives, self.variables = m, n
        self._upper = UPPER.get(self.number, 1.0)
        self._fractions = Column(j / n for j in range(m - 1, n))

    @classmethod
    def options(cls, name: str) -> tuple[str, ...]:
        return super().options(name) if name in SCALABLE else ("variables",)

    def bounds(self) -> tuple[list[float], list[float]]:
        return [0.0] * self.variables, [self._upper] * self.variables

    def values(self, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        x = x.contiguous()
        position = x[: self.objectives - 1]
        if self.number == 10:
            position = power(position, self.variables)
        f = self._objectives(position, 1 + self._distance(x))
        return f, self.constraints(f)

    def _distance(self, x: Tensor) -> Tensor:
        """g - 1, which is 0 on the unconstrained front."""
        m, n = self.objectives, self.variables
        others = x[m - 1 :]
        if self.number in BIASED:
            return total(_well(power(others, n - m) - (0.5 + self._fractions.like(x) / 2)))
        if self.number in MULTIMODAL:
            z = _well(others - self._fractions.like(x))
            return total(0.1 / n * z.square() + 3 * (math.pi * z).sin().square())
        return 2 * total((others + (x[m - 2 : -1] - 0.5).square() - 1).square())

    def _objectives(self, position: Tensor, g: Tensor | float) -> Tensor:
        t = position[0]
        match self.number:
            case 1 | 2 | 3:
                return torch.stack([t, g - (0.85 * t if self.number == 1 else t)])
            case 4:
                return g * nested_products((1 - position).unbind(), position.unbind())
            case 8:
                return g * sphere(position)
            case 14:
                last = g * total(_terrace(position)) / len(position)
                return torch.cat([position, last[None]])
            case 9:
                height = 1 - power(t, 0.6)
            case 10:
                height = 1 - t.square()
            case 12:
                height = 0.85 - 0.8 * t - 0.08 * (3.2 * math.pi * t).sin().abs()
            case 13:
                height = 5 - t.exp() - 0.5 * (3 * math.pi * t).sin().abs()
            case _:
                # A bound that was rounded to float32 may lie just outside the circle.
                height = root((self._upper - t).clamp(min=0) * (self._upper + t))
        return g * torch.stack([t, height])

    def constraints(self, f: Tensor) -> list[Tensor]:
        edges = self._edges(f)
        if self.number not in BANDS:
            return edges
        bands = [
            side * edges[2 * i] * edges[2 * i + 1] for i, side in enumerate(BANDS[self.number])
        ]
        return [torch.maximum(*bands)] if self.number == 9 else bands

    def _edges(self, f: Tensor) -> list[Tensor]:
        """The constraints themselves, or on 9-13 their factors."""
        if self.number <= 4:
            return self._linear_edges(f)
        if self.number <= 8:
            return self._round_edges(f)
        if self.number == 14:
            p = f[:-1]
            return [total(5.1 - p - 0.5 * p.square() - _terrace_wave(p)) / len(p) - f[-1]]
        f1, f2 = f
        square = f1.square()
        match self.number:
            case 9:
                heights = [1 - 0.64 * square, 1 - 0.36 * square]
                heights += [(1 + a) ** 2 - (f1 + a).square() for a in (0.35, 0.15)]
            case 10 | 11:
                heights = [a - b * square for a, b in PARABOLAS[self.number]]
            case 12:
                lines = (1, 0.625, 1.6), (1.4, 0.875, 1.6), (1, 0.8, 1.5), (1.8, 1.125, 1.6)
                heights = [
                    a - b * f1 + 0.08 * (2 * math.pi * (f2 / a - f1 / c)).sin() for a, b, c in lines
                ]
            case _:
                top = 5 - 0.5 * (3 * math.pi * f1).sin()
                drops = 1 + f1 + 0.5 * square, 1 + 0.7 * f1, f1.exp(), 1 + 0.4 * f1
                heights = [top - drop for drop in drops]
        return [height - f2 for height in heights]

    def _linear_edges(self, f: Tensor) -> list[Tensor]:
        others = total(f[:-1])
        along, across = f[-1] + others, math.pi * (f[-1] - others)
        match self.number:
            case 1 | 2:
                rate = (2 if self.number == 1 else 3) * math.sqrt(2)
                return [1 + 0.5 * even_power((rate * across).sin(), 8) - along]
            case 3:
                wave = (0.75 * math.sqrt(2) * across).sin()
                return [1.05 + 0.45 * even_power(wave, 6) - along, along - 0.85 - 0.3 * wave**2]
        return [1 + 0.4 * even_power((2.5 * across).sin(), 8) - along]

    def _round_edges(self, f: Tensor) -> list[Tensor]:
        squares = f.square()
        s = total(squares)
        base = f[0] if len(f) == 2 else root(total(squares[:-1]))
        # The angle above the other axes, by the half-angle formula, which is smooth at the pole.
        angle = 2 * (f[-1] / (s.sqrt() + base)).atan()
        match self.number:
            case 5:
                wave = (6 * (math.pi / 2 - 2 * (angle - math.pi / 4).abs()) ** 3).sin()
                outer = (1.7 - 0.2 * (2 * angle).sin()).square() - s
                return [outer, s - (1 + 0.5 * wave).square(), s - (1 - 0.45 * wave).square()]
            case 6:
                wave = even_power((6 * even_power(angle, 4)).cos(), 10)
                return [1 - (f[0] / (1 + 0.15 * wave)) ** 2 - (f[1] / (1 + 0.75 * wave)) ** 2]
            case 7:
                wave = even_power((4 * angle).sin(), 8)
                return [(1.2 + 0.4 * wave.square()).square() - s, s - (1.15 - 0.2 * wave).square()]
        return [(1.25 - 0.5 * (6 * angle).sin().square()).square() - s]

    def front(self) -> Tensor:
        match self.number:
            case 2 | 4:
                f = true_fronts.simplex(self.objectives)
            case 5:
                # The unit circle is feasible only where the wave of the inner edges is zero.
                angles = (true_fronts.grid(0, 7, 8) * math.pi / 6) ** (1 / 3) / math.pi
                f = sphere(torch.cat([angles, 1 - angles])[None])
            case 8:
                f = true_fronts.unit_sphere(self.objectives)
                f = f[:, self._feasible(f)]
            case 14:
                position = true_fronts.separable(_terrace, self._upper, self.objectives - 1)
                f = self._objectives(position, 1.0)
            case _:
                f = self._traced_front()
        return f.T

    def _traced_front(self) -> Tensor:
        t = true_fronts.crowded_grid(self._upper, 4000)
        # At t = 1 the feasible region of MW11 touches the circle in a single point.
        position = torch.cat([t, t.new_ones(1)])[None]
        starts = self._objectives(position, 1.0)
        directions = self._objectives(position, 2.0) - starts
        dense = true_fronts.first_feasible(
            starts, directions, 2.0, lambda f: torch.stack(self._edges(f)), self._feasible
        )
        return true_fronts.thinned(dense)

    def _feasible(self, f: Tensor) -> Tensor:
        return true_fronts.met(torch.stack(self.constraints(f)))


def _well(offset: Tensor) -> Tensor:
    return 1 - (-10 * offset.square()).exp()


def _terrace_wave(t: Tensor) -> Tensor:
    return 1.5 * (1.1 * math.pi * t.square()).sin()


def _terrace(t: Tensor) -> Tensor:
    return 6 - t.exp() - _terrace_wave(t)
