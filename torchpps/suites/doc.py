"""DOC1-9 (Liu and Wang, 2019): constraints on both the variables and the objectives.

The first variables place a point along the front. The others are those of a CEC 2006 problem,
whose constraints apply, and whose distance from its optimum is the distance from the front.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchpps.suites import cec2006, true_fronts
from torchpps.suites.arithmetic import nested_products, power, root, sphere
from torchpps.suites.benchmark import Benchmark

Bounds = Sequence[float]
# The CEC 2006 problem, its best objective, and the bounds that DOC gives its variables.
PARTS: dict[int, tuple[Callable[[Tensor], cec2006.Outputs], float, Bounds, Bounds]] = {
    1: (cec2006.g04, 40792.141 - 30665.5386717834, [78, 33, 27, 27, 27], [102, 45, 45, 45, 45]),
    2: (cec2006.g19, 32.6555929502, [0] * 15, [10] * 15),
    3: (cec2006.g23, -400.0551, [0] * 8 + [0.01], [1, 300, 100, 200, 100, 1, 100, 200, 0.03]),
    4: (cec2006.g09, 680.6300573745, [-10] * 7, [10] * 7),
    5: (
        cec2006.g21,
        193.724510070035,
        [0, 0, 0, 100, 6.3, 5.9, 4.5],
        [1000, 40, 40, 300, 6.7, 6.4, 6.25],
    ),
    6: (cec2006.g07, 24.3062090681, [-10] * 10, [10] * 10),
    7: (cec2006.g14, -47.7648884595, [0] * 10, [10] * 10),
    8: (
        cec2006.g10,
        7049.2480205286,
        [500, 1000, 5000] + [100] * 5,
        [1000, 2000, 6000] + [500] * 5,
    ),
    9: (cec2006.g18, -0.8660254038, [-1] * 9, [10] * 9),
}


class DOC(Benchmark):
    names = tuple(f"doc{number}" for number in range(1, 10))

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.objectives = 2 if self.number <= 7 else 3
        self.variables = len(self.bounds()[0])
        self.equalities = {3: 4, 5: 5, 7: 3}.get(self.number, 0)

    def bounds(self) -> tuple[list[float], list[float]]:
        *_, lower, upper = PARTS[self.number]
        position = self.objectives - 1
        return [*[0.0] * position, *lower], [*[1.0] * position, *upper]

    def values(self, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        x = x.contiguous()
        function, best, *_ = PARTS[self.number]
        objective, ge, eq = function(x[self.objectives - 1 :])
        f = self._objectives(x[: self.objectives - 1], objective - (best - 1))
        return f, [*self.constraints(f), *ge, *eq]

    def _objectives(self, position: Tensor, g: Tensor) -> Tensor:
        t = position[0]
        match self.number:
            case 2:
                return torch.stack([t, g - power(t, 1 / 3)])
            case 3:
                return torch.stack([t, g - t])
            case 8:
                return g * nested_products(position.unbind(), (1 - position).unbind())
            case 9:
                return g * sphere(position)
        return torch.stack([t, g - root(t)])

    def constraints(self, f: Tensor) -> list[Tensor]:
        """The constraints on the objectives."""
        f1, f2 = f[:2]
        match self.number:
            case 1 | 9:
                return [f1**2 + f2**2 - 1]
            case 2:
                squares = [(f1 - c) ** 2 + (f2 - 1 + c**0.5) ** 2 for c in (1 / 8, 1 / 2, 7 / 8)]
                return [root(f1) + f2 - 1, 0.15**2 - torch.stack(squares).amin(0)]
            case 3:
                return [f1**2 + f2**2 - 1, *(_outside_strip(f2 - f1 - c) for c in (0.5, 0, -0.5))]
            case 8:
                return [(f[2] - 0.4) * (f[2] - 0.6)]
        line = f1 + f2 - 1
        wave = line - (10 * math.pi * (f1 - f2 + 1)).sin().abs()
        match self.number:
            case 4:
                return [line, wave]
            case 5:
                return [line, wave, (0.8 - f1) * (f2 - 0.6)]
            case 6:
                return [line, (f1 - 0.5) * wave]
        return [line, (f1 - 0.5) * wave, _outside_strip(f2 - f1)]

    def front(self) -> Tensor:
        match self.number:
            case 1 | 3:
                f = true_fronts.unit_sphere(2)
            case 2:
                t = true_fronts.grid(0, 1, true_fronts.CURVE_POINTS)
                f = torch.stack([t, 1 - t.sqrt()])
            case 8:
                f = true_fronts.simplex(3)
            case 9:
                f = torch.nn.functional.pad(true_fronts.unit_sphere(2), (0, 0, 0, 1))
            case _:
                t = true_fronts.grid(0, 1, 21)
                if self.number in (6, 7):
                    # As many points as PlatEMO's, so that the isolated ones weigh the same in IGD.
                    segment = true_fronts.grid(0, 0.5 if self.number == 6 else 0.45, 10_000)
                    t = torch.cat([segment, t[11:]])
                f = torch.stack([t, 1 - t])
        return f[:, true_fronts.met(torch.stack(self.constraints(f)))].T


def _outside_strip(offset: Tensor) -> Tensor:
    return (offset.abs() - 0.1) / math.sqrt(2)
