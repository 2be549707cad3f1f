"""The single-objective problems of CEC 2006 (Liang et al.) on which DOC and SDC are built.

Each takes a row a variable. Its name, and the order of its constraints, are the report's.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.suites.arithmetic import Column, Matrix, even_power, power, product, total


class Outputs(NamedTuple):
    objective: Tensor
    ge: Sequence[Tensor] = ()
    eq: Sequence[Tensor] = ()


def g01(x: Tensor) -> Outputs:
    x1, x2, x3 = x[:3]
    x10, x11, x12 = large = x[9:12]
    pairs = [2 * (x1 + x2) + x10 + x11, 2 * (x1 + x3) + x10 + x12, 2 * (x2 + x3) + x11 + x12]
    return Outputs(
        5 * total(x[:4] * (1 - x[:4])) - total(x[4:]),
        [*(10 - pair for pair in pairs), *(8 * x[:3] - large), *(2 * x[3:9:2] + x[4:9:2] - large)],
    )


_G02_WEIGHTS = Column(range(1, 21))


def g02(x: Tensor) -> Outputs:
    squares = x.cos().square()
    bumps = total(squares.square()) - 2 * product(squares)
    norm = (total(_G02_WEIGHTS.like(x) * x.square()) + 1e-30).sqrt()
    return Outputs(-bumps.abs() / norm, [product(x) - 0.75, 150 - total(x)])


def g03(x: Tensor) -> Outputs:
    return Outputs(-1e5 * product(x), eq=[total(x.square()) - 1])


def g04(x: Tensor) -> Outputs:
    """Without the objective's constant, -40792.141, which would cost float32 two bits."""
    x1, x2, x3, x4, x5 = x
    u = 85.334407 + 0.0056858 * x2 * x5 + 0.0006262 * x1 * x4 - 0.0022053 * x3 * x5
    v = 80.51249 + 0.0071317 * x2 * x5 + 0.0029955 * x1 * x2 + 0.0021813 * x3**2
    w = 9.300961 + x3 * (0.0047026 * x5 + 0.0012547 * x1 + 0.0019085 * x4)
    return Outputs(
        5.3578547 * x3**2 + x1 * (0.8356891 * x5 + 37.293239),
        [92 - u, u, 110 - v, v - 90, 25 - w, w - 20],
    )


def g05(x: Tensor) -> Outputs:
    x1, x2, x3, x4 = x
    gap = x3 - x4

    def flow(first: Tensor, second: Tensor) -> Tensor:
        return 1000 * ((first - 0.25).sin() + (second - 0.25).sin())

    return Outputs(
        3 * x1 + 1e-6 * x1**3 + 2 * x2 + 2e-6 / 3 * x2**3,
        [0.55 - gap, 0.55 + gap],
        [flow(-x3, -x4) + 894.8 - x1, flow(x3, gap) + 894.8 - x2, flow(x4, -gap) + 1294.8],
    )


def g06(x: Tensor) -> Outputs:
    x1, x2 = x
    height = (x2 - 5) ** 2
    return Outputs(
        (x1 - 10) ** 3 + (x2 - 20) ** 3,
        [(x1 - 5) ** 2 + height - 100, 82.81 - (x1 - 6) ** 2 - height],
    )


_G07_CENTRES = Column([10, 5, 3, 1, 0, 11, 10, 7])
_G07_WEIGHTS = Column([1, 4, 1, 2, 5, 7, 2, 1])


def g07(x: Tensor) -> Outputs:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    bowl = total(_G07_WEIGHTS.like(x) * (x[2:] - _G07_CENTRES.like(x)).square())
    return Outputs(
        x1 * (x1 + x2 - 14) + x2 * (x2 - 16) + bowl + 45,
        [
            105 - 4 * x1 - 5 * x2 + 3 * x7 - 9 * x8,
            8 * x2 - 10 * x1 + 17 * x7 - 2 * x8,
            12 + 8 * x1 - 2 * x2 - 5 * x9 + 2 * x10,
            120 - 3 * (x1 - 2) ** 2 - 4 * (x2 - 3) ** 2 - 2 * x3**2 + 7 * x4,
            40 - 5 * x1**2 - 8 * x2 - (x3 - 6) ** 2 + 2 * x4,
            x1 * (2 * x2 - x1) - 2 * (x2 - 2) ** 2 - 14 * x5 + 6 * x6,
            30 - 0.5 * (x1 - 8) ** 2 - 2 * (x2 - 4) ** 2 - 3 * x5**2 + x6,
            3 * x1 - 6 * x2 - 12 * (x9 - 8) ** 2 + 7 * x10,
        ],
    )


def g09(x: Tensor) -> Outputs:
    x1, x2, x3, x4, x5, x6, x7 = x
    s1, s2, s3, s4, s5, s6, s7 = x.square()
    bowl = (x1 - 10) ** 2 + 5 * (x2 - 12) ** 2 + 3 * (x4 - 11) ** 2
    return Outputs(
        bowl + s3**2 + 10 * s5**3 + 7 * s6 + s7**2 - 4 * x6 * x7 - 10 * x6 - 8 * x7,
        [
            127 - 2 * s1 - 3 * even_power(x2, 4) - x3 - 4 * s4 - 5 * x5,
            282 - 7 * x1 - 3 * x2 - 10 * s3 - x4 + x5,
            196 - 23 * x1 - s2 - 6 * s6 + 8 * x7,
            3 * x1 * x2 - 4 * s1 - s2 - 2 * s3 - 5 * x6 + 11 * x7,
        ],
    )


def g10(x: Tensor) -> Outputs:
    x1, x2, x3, x4, x5, x6, x7, x8 = x
    return Outputs(
        x1 + x2 + x3,
        [
            1 - 0.0025 * (x4 + x6),
            1 - 0.0025 * (x5 + x7 - x4),
            1 - 0.01 * (x8 - x5),
            x1 * (x6 - 100) - 833.33252 * x4 + 83333.333,
            x2 * (x7 - x4) - 1250 * (x5 - x4),
            x3 * (x8 - x5) - 2500 * (500 - x5),
        ],
    )


def g11(x: Tensor) -> Outputs:
    x1, x2 = x
    return Outputs(x1**2 + (x2 - 1) ** 2, eq=[x2 - x1**2])


def g12(x: Tensor) -> Outputs:
    # Of the 729 balls around the whole numbers from 1 to 9, only the nearest matters.
    centre = x.detach().round().clamp(1, 9)
    return Outputs(total((x - 5).square()) / 100 - 1, [0.0625 - total((x - centre).square())])


_G14_ENERGIES = Column(
    [-6.089, -17.164, -34.054, -5.914, -24.721, -14.986, -24.1, -10.708, -26.662, -22.179]
)


def g14(x: Tensor) -> Outputs:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    return Outputs(
        total(_G14_ENERGIES.like(x) * x + _x_log_x(x)) - _x_log_x(total(x)),
        eq=[
            x1 + 2 * (x2 + x3) + x6 + x10 - 2,
            x4 + 2 * x5 + x6 + x7 - 1,
            x3 + x7 + x8 + 2 * x9 + x10 - 1,
        ],
    )


def _x_log_x(x: Tensor) -> Tensor:
    return x * x.clamp(min=1e-30).log()


def g15(x: Tensor) -> Outputs:
    x1, x2, x3 = x
    squares = total(x.square())
    return Outputs(
        1000 - (squares + x2**2 + x1 * (x2 + x3)),
        eq=[squares - 25, 8 * x1 + 14 * x2 + 7 * x3 - 56],
    )


def g18(x: Tensor) -> Outputs:
    """The largest hexagon in which no two corners are more than 1 apart."""
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
    across = torch.stack([x3, torch.zeros_like(x9), x5, x1, x1 - x5, x1 - x7, x3 - x5, x3 - x7, x7])
    up = torch.stack([x4, x9, x6, x2 - x9, x2 - x6, x2 - x8, x4 - x6, x4 - x8, x8 - x9])
    # Twice the areas of its four triangles.
    areas = [x1 * x4 - x2 * x3, x3 * x9, -x5 * x9, x5 * x8 - x6 * x7]
    return Outputs(-0.5 * total(torch.stack(areas)), [*(1 - across.square() - up.square()), *areas])


_G19_A = Matrix(
    [
        [-16, 0, -3.5, 0, 0, 2, -1, -1, 1, 1],
        [2, -2, 0, -2, -9, 0, -1, -2, 2, 1],
        [0, 0, 2, 0, -2, -4, -1, -3, 3, 1],
        [1, 0.4, 0, -4, 1, 0, -1, -2, 4, 1],
        [0, 2, 0, -1, -2.8, 0, -1, -1, 5, 1],
    ]
)
_G19_B = Column([-40, -2, -0.25, -4, -4, -1, -40, -60, 5, 1])
_G19_C = Matrix(
    [
        [30, -20, -10, 32, -10],
        [-20, 39, -6, -31, 32],
        [-10, -6, 10, -6, -10],
        [32, -31, -6, 39, -20],
        [-10, 32, -10, -20, 30],
    ]
)
_G19_D = Column([4, 8, 10, 6, 2])
_G19_E = Column([-15, -27, -36, -18, -12])


def g19(x: Tensor) -> Outputs:
    u, v = x[:10], x[10:]
    cv, dvv = _G19_C.times(v), _G19_D.like(x) * v.square()
    return Outputs(
        total(v * (cv + 2 * dvv)) - total(_G19_B.like(x) * u),
        (2 * cv + 3 * dvv + _G19_E.like(x) - _G19_A.times(u)).unbind(),
    )


def g21(x: Tensor) -> Outputs:
    x1, x2, x3, x4, x5, x6, x7 = x
    return Outputs(
        x1,
        [x1 - 35 * total(power(x[1:3], 0.6))],
        [
            # Factored: multiplied out, the terms reach 50,000, and float32 rounds them by 0.002.
            (300 - x4) * (25 * (x5 - x6) - x3),
            (x4 - 100) * (155.365 - x2 - 25 * x7),
            (900 - x4).log() - x5,
            (x4 + 300).log() - x6,
            (700 - 2 * x4).log() - x7,
        ],
    )


def g23(x: Tensor) -> Outputs:
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
    return Outputs(
        6 * x1 + 16 * x2 - 9 * x5 + 10 * (x6 + x7) - 15 * x8,
        [0.025 * x5 - x9 * x3 - 0.02 * x6, 0.015 * x8 - x9 * x4 - 0.02 * x7],
        [x1 + x2 - x3 - x4, 0.03 * x1 + 0.01 * x2 - x9 * (x3 + x4), x3 + x6 - x5, x4 + x7 - x8],
    )


def g24(x: Tensor) -> Outputs:
    x1, x2 = x
    # The report's two quartics, factored.
    return Outputs(
        -x1 - x2, [2 + 2 * (x1 * (x1 - 2)) ** 2 - x2, 4 * ((x1 - 1) * (x1 - 3)) ** 2 - x2]
    )
