"""RWMOP1-21 (Kumar et al., 2021): the mechanical designs of the CEC 2021 real-world suite."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.suites import mechanical
from torchpps.suites.benchmark import Benchmark


class Design(NamedTuple):
    function: Callable[[Tensor], mechanical.Outputs]
    lower: list[float]
    upper: list[float]
    reference_point: tuple[float, ...]
    integers: tuple[int, ...] = ()


_GEARS = [2.6, 0.7, 17, 7.3, 7.3, 2.9, 5], [3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5]
# The reference points are the suite's nadir points, as PlatEMO lists them.
DESIGNS = {
    1: Design(
        mechanical.pressure_vessel,
        [1, 1, 10, 10],
        [99, 99, 200, 200],
        (359648.85, -7330.3829),
        integers=(0, 1),
    ),
    2: Design(
        mechanical.vibrating_platform,
        [0.05, 0.2, 0.2, 0.35, 3],
        [0.5, 0.5, 0.6, 0.5, 6],
        (-1.2746083e-3, 318.25489),
    ),
    3: Design(mechanical.two_bar_truss, [1e-5, 1e-5, 1], [100, 100, 3], (0.1, 1e5)),
    4: Design(
        mechanical.welded_beam, [0.125, 0.1, 0.1, 0.125], [5, 10, 10, 5], (36.679325, 0.013066667)
    ),
    5: Design(mechanical.disc_brake, [55, 75, 1000, 11], [80, 110, 3000, 20], (5.3067, 3.0281682)),
    6: Design(mechanical.speed_reducer, *_GEARS, (5969.8221, 1300), integers=(2,)),
    7: Design(mechanical.gear_train, [11.51] * 4, [60.49] * 4, (3.4655, 45.417795)),
    8: Design(
        mechanical.car_side_impact,
        [0.5, 0.45, 0.5, 0.5, 0.875, 0.4, 0.4],
        [1.5, 1.35, 1.5, 1.5, 2.625, 1.2, 1.2],
        (92.596587, 4, 12.699733),
    ),
    9: Design(mechanical.four_bar_truss, [1, 2**0.5, 2**0.5, 1], [3] * 4, (3048.5281, 0.04)),
    10: Design(mechanical.two_bar_plane_truss, [0.1, 0.5], [2, 2.5], (187.04862, 6.7710178e-5)),
    11: Design(
        mechanical.water_resources,
        [0.01] * 3,
        [0.45, 0.1, 0.1],
        (73450.511, 1350, 2853469, 6620032, 25000),
    ),
    12: Design(mechanical.i_beam, [10, 10, 0.9, 0.9], [80, 50, 5, 5], (437.95472, 0.061459097)),
    13: Design(mechanical.gear_box, *_GEARS, (6103.6015, 1300, 1004.6759), integers=(2,)),
    14: Design(
        mechanical.clutch_brake, [60, 90, 1, 0, 2], [80, 110, 3, 1000, 9], (1.3967521, 0.014920745)
    ),
    15: Design(
        mechanical.spring, [1, 0.6, 1], [70, 3, 42], (27.942662, 187991.19), integers=(0, 2)
    ),
    16: Design(mechanical.cantilever_beam, [0.01, 0.2], [0.05, 1], (3.0630528, 2.0408763e-3)),
    17: Design(
        mechanical.bulk_carrier,
        [150, 20, 13, 10, 14, 0.63],
        [274.32, 32.31, 25, 11.71, 18, 0.75],
        (-3151.4157, 8260.6298, 812.60004),
    ),
    18: Design(mechanical.front_rail, [136, 56, 1.4], [146, 68, 2.2], (0.93366407, 1.196596)),
    19: Design(
        mechanical.batch_plant,
        [1, 1, 1, 250, 250, 250, 6, 4, 40, 10],
        [3, 3, 3, 2500, 2500, 2500, 20, 16, 700, 450],
        (244351.82, 48572.551, 6000),
        integers=(0, 1, 2),
    ),
    # No feasible point dominates the suite's (267.3, -2.8e-5). This one lies just past the front.
    20: Design(mechanical.thrust_bearing, [1, 1, 1e-6, 1], [16, 16, 16e-6, 16], (12_000, 5e-6)),
    21: Design(
        mechanical.train_crash,
        [1.3, 2.5, 1.3, 1.3, 1.3, 1.3],
        [1.7, 3.5, 1.7, 1.7, 1.7, 1.7],
        (1.3157336, 26.297736),
    ),
}


class RWMOP(Benchmark):
    names = tuple(f"rwmop{number}" for number in DESIGNS)
    has_front = False

    def __init__(self, name: str) -> None:
        super().__init__(name)
        design = DESIGNS[self.number]
        self.variables, self.integers = len(design.lower), design.integers
        self.reference_point = design.reference_point

    def bounds(self) -> tuple[list[float], list[float]]:
        return DESIGNS[self.number].lower, DESIGNS[self.number].upper

    def values(self, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        # As in the suite, a point between whole values has the values of the nearest.
        x = torch.stack([row.round() if j in self.integers else row for j, row in enumerate(x)])
        f, constraints = DESIGNS[self.number].function(x)
        return torch.stack(f), constraints
