"""DTLZ1-7 (Deb et al., 2005), and DC-DTLZ (Li et al., 2019), which constrains their variables."""

import math

import torch
from torch import Tensor

from torchpps.suites import true_fronts
from torchpps.suites.arithmetic import (
    nested_products,
    power,
    repeated,
    rippled_distance,
    sphere,
    total,
)
from torchpps.suites.benchmark import Benchmark


class DTLZBased(Benchmark):
    """Any number of objectives, on DTLZ1's plane if the name ends so, or else on a sphere."""

    def __init__(
        self, name: str, objectives: int | None = None, variables: int | None = None
    ) -> None:
        super().__init__(name)
        m = self.objectives = self.checked_count("objectives", objectives, usual=3, least=2)
        usual, least = (m - 1 + count for count in self._distance_variables())
        self.variables = self.checked_count("variables", variables, usual=usual, least=least)

    def _distance_variables(self) -> tuple[int, int]:
        """Their usual number, and the least."""
        return {"1": 5, "7": 20}.get(self.name[-1], 10), 1

    def _shape(self, position: Tensor) -> Tensor:
        if self.name.endswith("dtlz1"):
            return 0.5 * nested_products(position.unbind(), (1 - position).unbind())
        return sphere(position)

    def _lattice(self) -> Tensor:
        if self.name.endswith("dtlz1"):
            return 0.5 * true_fronts.simplex(self.objectives)
        return true_fronts.unit_sphere(self.objectives)


class DTLZ(DTLZBased):
    names = tuple(f"dtlz{number}" for number in range(1, 8))

    def values(self, x: Tensor) -> tuple[Tensor, tuple[()]]:
        x = x.contiguous()
        m = self.objectives
        position, g = x[: m - 1], self._distance(x[m - 1 :])
        match self.number:
            case 4:
                position = power(position, 100)
            case 5 | 6:
                spread = repeated(g / (1 + g), m - 2)
                position = torch.cat([position[:1], 0.5 + spread * (position[1:] - 0.5)])
            case 7:
                return _patches(position, g), ()
        return repeated(1 + g, m) * self._shape(position), ()

    def _distance(self, others: Tensor) -> Tensor:
        match self.number:
            case 1 | 3:
                return 100 * rippled_distance(others)
            case 6:
                return total(power(others, 0.1))
            case 7:
                return 9 / len(others) * total(others)
        return total((others - 0.5).square())

    def front(self) -> Tensor:
        m = self.objectives
        match self.number:
            case 5 | 6:
                # A quarter circle between the last axis and the middle of the others.
                across, up = true_fronts.unit_sphere(2)
                middle = sphere(torch.tensor([0.0] + [0.5] * (m - 2)).to(up)[:, None])
                return torch.cat([middle[:-1] * across, up[None]]).T
            case 7:
                return _patches(true_fronts.separable(_wave, 1, m - 1), 0).T
        return self._lattice().T


def _wave(t: Tensor) -> Tensor:
    return -t * (1 + (3 * math.pi * t).sin())


def _patches(position: Tensor, g: Tensor | float) -> Tensor:
    last = (2 + g) * (len(position) + 1) + total(_wave(position))
    return torch.cat([position, last[None]])


class DCDTLZ(DTLZBased):
    names = tuple(f"dc{kind}dtlz{base}" for kind in (1, 2, 3) for base in (1, 3))

    def values(self, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        x = x.contiguous()
        m = self.objectives
        position = x[: m - 1]
        g = (100 if self.name.endswith("dtlz1") else 10) * rippled_distance(x[m - 1 :])
        return repeated(1 + g, m) * self._shape(position), self._constraints(position, g)

    def _constraints(self, position: Tensor, g: Tensor) -> list[Tensor]:
        match self.name[:3]:
            case "dc1":
                return [_stripes(position[0])]
            case "dc2":
                return [_stripes(g), (-g).exp() - 0.5]
        return [*_stripes(position), _stripes(g)]

    def front(self) -> Tensor:
        if self.name.startswith("dc3") and self.objectives > 3:
            # Few points of a lattice would be left. The stripes are [0, 1/9] and [5/9, 7/9].
            t = true_fronts.cube(self.objectives - 1) / 3
            return true_fronts.non_dominated(self._shape(torch.where(t > 1 / 9, t + 4 / 9, t))).T
        f = self._lattice()
        constraints = self._constraints(self._position_of(f), torch.zeros_like(f[0]))
        return f[:, true_fronts.met(torch.stack(constraints))].T

    def _position_of(self, f: Tensor) -> Tensor:
        """The inverse of `_shape`. A variable that has no effect is 0."""
        if self.name.endswith("dtlz1"):
            sums = f.cumsum(0)
            return (sums[:-1] / sums[1:]).nan_to_num().flip(0)
        return f[1:].atan2(f.square().cumsum(0)[:-1].sqrt()).flip(0) / (math.pi / 2)


def _stripes(t: Tensor) -> Tensor:
    return (3 * math.pi * t).cos() - 0.5
