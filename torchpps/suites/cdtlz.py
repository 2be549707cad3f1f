"""C-DTLZ (Jain and Deb, 2014): DTLZ problems with constraints, for any number of objectives."""

import math

import torch
from torch import Tensor

from torchpps.suites import true_fronts
from torchpps.suites.arithmetic import power, rippled_distance, total
from torchpps.suites.dtlz import DTLZBased


class CDTLZ(DTLZBased):
    names = ("c1dtlz1", "c1dtlz3", "c2dtlz2", "c3dtlz1", "c3dtlz4")

    def _distance_variables(self) -> tuple[int, int]:
        usual = 10 if self.name in ("c1dtlz3", "c2dtlz2") else 5
        # The corners of C3-DTLZ4's front need a distance of 1, and a variable adds at most 1/4.
        return usual, 4 if self.name == "c3dtlz4" else 1

    def values(self, x: Tensor) -> tuple[Tensor, Tensor]:
        x = x.contiguous()
        position, others = x[: self.objectives - 1], x[self.objectives - 1 :]
        if self.name in ("c2dtlz2", "c3dtlz4"):
            g = total((others - 0.5).square())
        else:
            g = 100 * rippled_distance(others)
        if self.name == "c3dtlz4":
            position = power(position, 100)
        f = (1 + g) * self._shape(position)
        if self.name == "c1dtlz3":
            return f, self.outside_shell(1 + g)
        return f, self.constraints(f)

    def outside_shell(self, radius: Tensor) -> Tensor:
        # Not from f: this reaches 1e12, where rounding would fake a gradient along the sphere.
        s = radius.square()[None]
        outer = 9.0 if self.objectives < 5 else 12.5 if self.objectives < 10 else 15.0
        return (s - 16) * (s - outer**2)

    def constraints(self, f: Tensor) -> Tensor:
        m = self.objectives
        match self.name:
            case "c1dtlz1":
                return 1 - f[-1:] / 0.6 - 2 * total(f[:-1])
            case "c2dtlz2":
                radius = {2: 0.2, 3: 0.4}.get(m, 0.5)
                # The nearest of the unit vectors along the axes and the diagonal.
                reach = torch.maximum(f.amax(0), total(f) / math.sqrt(m))
                return (radius**2 - (total(f.square()) - 2 * reach + 1))[None]
            case "c3dtlz1":
                return total(f) + f - 1
        return total(f.square()) - 0.75 * f.square() - 1

    def front(self) -> Tensor:
        f = self._lattice()
        # Scaling f scales the constraints of C3 plus 1, so one step reaches their edge.
        match self.name:
            case "c2dtlz2":
                f = f[:, true_fronts.met(self.constraints(f))]
            case "c3dtlz1":
                f = f / (self.constraints(f).amin(0) + 1)
            case "c3dtlz4":
                f = f / (self.constraints(f).amin(0) + 1).sqrt()
        return f.T
