"""The formulas of RWMOP1-21. Each gives objectives, and constraints that are met at 0 or above.

They are the suite's, on which its published results rest. A comment marks each place where the
suite departs from the engineering problem that it cites.
"""

import math

import torch
from torch import Tensor

from torchpps.suites.arithmetic import Column, Matrix, even_power, power, root, total

Outputs = tuple[list[Tensor], list[Tensor]]
ROOT_2 = math.sqrt(2)


def pressure_vessel(x: Tensor) -> Outputs:
    shell, head = x[:2] / 16
    radius, length = x[2:]
    # The source's first two terms are 1.7781 head radius^2 and 0.6224 shell radius length.
    cost = shell * (
        1.7781 * radius**2 + 0.6224 * x[1] * length + shell * (3.1661 * length + 19.84 * radius)
    )
    volume = math.pi * radius**2 * (length + 4 / 3 * radius)
    return [cost, -volume], [head - 0.00954 * radius, shell - 0.0193 * radius]


def vibrating_platform(x: Tensor) -> Outputs:
    d1, d2, d3, width, length = x
    middle, outer = d2 - d1, d3 - d2
    mass = 2 * width * (100 * d1 + 2770 * middle + 7780 * outer)
    # The source's last term is 200 (d3^3 - d2^3).
    stiffness = 2 / 3 * width * (1.6 * d1**3 + 70 * (d2**3 - d1**3) + 7780 * outer)
    frequency = math.pi / (2 * length) ** 2 * root((stiffness / mass).abs())
    cost = 2 * width * length * (500 * d1 + 1500 * middle + 800 * outer)
    return [-frequency, cost], [2800 - mass * length, middle, 0.15 - middle, outer, 0.01 - outer]


def two_bar_truss(x: Tensor) -> Outputs:
    area1, area2, height = x
    length1, length2 = (16 + height**2).sqrt(), (1 + height**2).sqrt()
    volume = area1 * length1 + area2 * length2
    stress1, stress2 = 20 * length1 / (height * area1), 80 * length2 / (height * area2)
    return [volume, stress1], [0.1 - volume, 1e5 - stress1, 1e5 - stress2]


def welded_beam(x: Tensor) -> Outputs:
    weld, length, height, width = x
    load, span, young, shear_modulus = 6000, 14, 30e6, 12e6
    throat, offset = ROOT_2 * weld * length, ((weld + height) / 2) ** 2
    radius = (length**2 / 4 + offset).sqrt()
    direct = load / throat
    torsion = load * (span + length / 2) * radius / (2 * throat * (length**2 / 12 + offset))
    shear = (direct**2 + direct * torsion * length / radius + torsion**2).sqrt()
    bending = 6 * load * span / (width * height**2)
    # The source multiplies height^2 by width^6.
    section = (height**2 + even_power(width, 6)).sqrt() / 6
    relief = 1 - math.sqrt(young / (4 * shear_modulus)) / (2 * span) * height
    buckling = 4.013 * young / span**2 * section * relief
    cost = 1.10471 * weld**2 * length + 0.04811 * height * width * (span + length)
    deflection = 4 * load * span**3 / young / (width * height**3)
    return [cost, deflection], [13_600 - shear, 30_000 - bending, width - weld, buckling - load]


def disc_brake(x: Tensor) -> Outputs:
    inner, outer, force, surfaces = x
    squares, arm = (outer - inner) * (outer + inner), _friction_arm(inner, outer)
    torque = force * surfaces * arm
    return [4.9e-5 * squares * (surfaces - 1), 9.82e6 / torque], [
        outer - inner - 20,
        0.4 - force / (3.14 * squares),
        1 - 2.22e-3 * force * arm / squares,
        2.66e-2 * torque - 900,
    ]


def _friction_arm(inner: Tensor, outer: Tensor) -> Tensor:
    """(outer^3 - inner^3) / (outer^2 - inner^2), with the common factor cancelled."""
    return outer + inner**2 / (outer + inner)


def speed_reducer(x: Tensor) -> Outputs:
    (weight, stress1, stress2), limits = _gears_and_shafts(x, 1.69e7)
    return [weight, stress1], [*limits, 1300 - stress1, 850 - stress2]


def gear_box(x: Tensor) -> Outputs:
    (weight, stress1, stress2), limits = _gears_and_shafts(x, 1.691e7)
    return [weight, stress1, stress2], [*limits, 1100 - stress1, 850 - stress2]


def _gears_and_shafts(x: Tensor, torsion: float) -> Outputs:
    width, module, teeth, length1, length2, shaft1, shaft2 = x
    pitch, face, aspect = module * teeth, width * module**2, width / module
    weight = (
        0.7854 * face * (10 / 3 * teeth**2 + 14.933 * teeth - 43.0934)
        + shaft1**2 * (7.477 * shaft1 + 0.7854 * length1 - 1.508 * width)
        + shaft2**2 * (7.477 * shaft2 + 0.7854 * length2 - 1.508 * width)
    )
    stress1 = ((745 * length1 / pitch) ** 2 + torsion).sqrt() / (0.1 * shaft1**3)
    stress2 = ((745 * length2 / pitch) ** 2 + 1.575e8).sqrt() / (0.1 * shaft2**3)
    return [weight, stress1, stress2], [
        1 / 27 - 1 / (face * teeth),
        1 / 397.5 - 1 / (face * teeth**2),
        1 / 1.93 - length1**3 / (pitch * even_power(shaft1, 4)),
        1 / 1.93 - length2**3 / (pitch * even_power(shaft2, 4)),
        40 - pitch,
        12 - aspect,
        aspect - 5,
        length1 - 1.5 * shaft1 - 1.9,
        length2 - 1.1 * shaft2 - 1.9,
    ]


def gear_train(x: Tensor) -> Outputs:
    # The source's numbers of teeth are whole.
    error = (6.931 - x[2] * x[3] / (x[0] * x[1])).abs()
    return [error, x.amax(0)], [0.5 - error / 6.931]


def car_side_impact(x: Tensor) -> Outputs:
    x1, x2, x3, x4, x5, x6, x7 = x
    # The source adds 4.9 x1 and 6.67 x2.
    weight = 1.98 + 4.9 * 6.67 * x1 * x2 + 6.98 * x3 + 4.01 * x4 + 1.78 * x5 + 1e-5 * x6 + 2.73 * x7
    pubic_force = 4.72 - 0.5 * x4 - 0.19 * x2 * x3
    pillar_speed = 10.58 - x2 * (0.674 * x1 + 0.67275)
    door_speed = 16.45 - 0.489 * x3 * x7 - 0.843 * x5 * x6
    abdomen_load = 1.16 - 0.3717 * x2 * x4 - 0.0092928 * x3
    chest_injuries = [
        0.261 - 0.06486 * x1 + x2 * (0.0144 * x5 - 0.0159 * x1 - 0.019 * x7) + 0.0154464 * x6,
        0.74 + x2 * (0.227 * x2 - 0.61) - 0.031296 * x3 - 0.031872 * x7,
        (0.214 - 0.0587118 * x1 + 0.030408 * x3 + x5 * (0.00817 - 0.00364 * x6))
        + x2 * (0.03099 * x6 - 0.018 * (x2 + x7)),
    ]
    rib_deflections = [
        35.31728 + 2.95 * x3 - x2 * (5.057 * x1 + 3.795) - 3.4431 * x7,
        28.98 + 3.818 * x3 - 4.2 * x1 * x2 + 1.27296 * x6 - 2.68065 * x7,
        46.36 - 9.9 * x2 - 4.4505 * x1,
    ]
    return [weight, pubic_force, (pillar_speed + door_speed) / 2], [
        1 - abdomen_load,
        *(0.32 - injury for injury in chest_injuries),
        *(32 - deflection for deflection in rib_deflections),
        4 - pubic_force,
        9.9 - pillar_speed,
    ]


def four_bar_truss(x: Tensor) -> Outputs:
    a1, a2, a3, a4 = x
    volume = 200 * (2 * a1 + ROOT_2 * (a2 + a3) + a4)
    return [volume, 0.02 * (1 / a1 + ROOT_2 * (1 / a2 - 1 / a3) + 1 / a4)], []


def two_bar_plane_truss(x: Tensor) -> Outputs:
    span, area = x
    length = (1 + span**2).sqrt()
    per_load = length / (2 * ROOT_2 * span * area)
    # The source's load is 10^4, both for the 104 and for the density, 0.283, in the displacement.
    displacement = (
        0.283 * 100 / 3e7 * per_load * length**2 * (1 + even_power(span, 4)).sqrt() / span
    )
    stresses = 104 * (1 + span) * per_load, 104 * (1 - span) * per_load
    return [2 * 0.283 * 100 * area * length, displacement], [2e4 - stress for stress in stresses]


def water_resources(x: Tensor) -> Outputs:
    storage, treatment, overflow = x
    capacity = storage * treatment
    costs = [
        106_780.37 * (treatment + overflow) + 61_704.67,
        3000 * storage,
        305_700 * 2289 / (0.06 * 2289) ** 0.65 * treatment,
        250 * 2289 * (2.74 - 39.75 * treatment + 9.9 * overflow).exp(),
        25 * (1.39 / capacity + 4940 * overflow - 80),
    ]
    return costs, [
        1.08 - 0.00139 / capacity - 4.94 * overflow,
        1.0986 - 0.000306 / capacity - 1.082 * overflow,
        45_948.98 - 12.307 / capacity - 49_408.24 * overflow,
        16_696.71 - 2.098 / capacity - 8046.33 * overflow,
        10_705.04 - 2.138 / capacity - 7883.39 * overflow,
        2136.54 - 0.417 * capacity - 1721.26 * overflow,
        604.48 - 0.164 / capacity - 631.13 * overflow,
    ]


def i_beam(x: Tensor) -> Outputs:
    height, width, web, flange = x
    inside, flanges = height - 2 * flange, 2 * width * flange
    # Twelve times the second moments of area.
    upright = web * inside**3 + flanges * (4 * flange**2 + 3 * height * inside)
    sideways = inside * web**3 + flanges * width**2
    stress = 180_000 * height / upright + 15_000 * width / sideways
    return [flanges + web * inside, 60_000 / upright], [16 - stress]


def clutch_brake(x: Tensor) -> Outputs:
    inner, outer, thickness, force, surfaces = x
    area, spin = math.pi * (outer - inner) * (outer + inner), math.pi * 250 / 30
    pressure = force / area
    # The source divides by the difference of the squares.
    sliding = 2 / 3 * spin * (outer**3 - inner**3) / (outer * inner) ** 2
    torque = 0.4 * force * surfaces * _friction_arm(inner, outer)
    time = 55 * spin / (torque + 3)
    return [7.8e-6 * area * thickness * (surfaces + 1), time], [
        outer - inner - 20,
        30 - (surfaces + 1) * (thickness + 0.5),
        1 - pressure,
        10 - pressure * sliding,
        10 - sliding,
        15 - time,
        torque - 60,
        time,
    ]


# The source's 25th is 0.105. Either is too thin to be feasible.
_WIRES = Column(
    [
        *(0.009, 0.0095, 0.0104, 0.0118, 0.0128, 0.0132, 0.014, 0.015, 0.0162, 0.0173, 0.018),
        *(0.02, 0.023, 0.025, 0.028, 0.032, 0.035, 0.041, 0.047, 0.054, 0.063, 0.072, 0.08),
        *(0.092, 0.0105, 0.12, 0.135, 0.148, 0.162, 0.177, 0.192, 0.207, 0.225, 0.244, 0.263),
        *(0.283, 0.307, 0.331, 0.362, 0.394, 0.4375, 0.5),
    ]
)


def spring(x: Tensor) -> Outputs:
    """Without the suite's seventh constraint, which is 0 everywhere but for rounding."""
    coils, diameter, gauge = x
    wire = _WIRES.like(x)[:, 0].gather(0, gauge.long().clamp(1, 42) - 1)
    index = diameter / wire
    wahl_factor = (4 * index - 1) / (4 * index - 4) + 0.615 / index
    stress = 8000 / math.pi * wahl_factor * index / wire**2
    compliance = 8 / 11.5e6 * coils * index**3 / wire
    free_length = 1000 * compliance + 1.05 * (coils + 2) * wire
    return [math.pi**2 / 4 * diameter * wire**2 * (coils + 2), stress], [
        189_000 - stress,
        14 - free_length,
        wire - 0.2,
        3 - diameter,
        index - 3,
        6 - 300 * compliance,
        700 * compliance - 1.25,
    ]


def cantilever_beam(x: Tensor) -> Outputs:
    diameter, length = x
    weight = 7800 * math.pi / 4 * length * diameter**2
    deflection = 64 / (3 * 207e6 * math.pi) * length**3 / even_power(diameter, 4)
    stress = 32 / math.pi * length / diameter**3
    return [weight, deflection], [300_000 - stress, 0.005 - deflection]


def bulk_carrier(x: Tensor) -> Outputs:
    length, beam, depth, draught, speed, block = x
    # The source has the speed as a factor of the Froude number, and as a divisor of the days.
    froude, sea_days = 0.5144 / (9.8065 * length).sqrt(), 5000 / 24 * speed
    a = 4456.51 + block * (4977.06 * block - 8105.61)
    b = block * (12_817 - 10_847.2 * block) - 6960.32
    displacement = 1.025 * length * beam * draught * block
    engine = power(displacement, 2 / 3) * speed**3 / (a + b * froude)
    ln_length, ln_beam, ln_depth, _, _, ln_block = x.log()
    steel = 0.034 * (1.7 * ln_length + 0.6 * ln_beam + 0.4 * ln_depth + 0.5 * ln_block).exp()
    outfit = (0.8 * ln_length + 0.6 * ln_beam + 0.3 * ln_depth + 0.1 * ln_block).exp()
    light_ship = steel + outfit + 0.17 * power(engine, 0.9)
    deadweight, daily_fuel = displacement - light_ship, 0.19 * 24 / 1000 * engine + 0.2
    cargo = deadweight - daily_fuel * (sea_days + 5) - 2 * deadweight.sqrt()
    trips = 350 / (sea_days + cargo / 4000 + 1)
    capital = 0.26 * (2000 * power(steel, 0.85) + 3500 * outfit + 2400 * power(engine, 0.8))
    voyage = 105 * daily_fuel * sea_days + 6.3 * power(deadweight, 0.8)
    cost, annual_cargo = capital + 40_000 * power(deadweight, 0.3) + voyage * trips, cargo * trips
    metacentre = 0.53 * draught + (0.085 * block - 0.002) * beam**2 / (draught * block)
    return [cost / annual_cargo, light_ship, -annual_cargo], [
        length / beam - 6,
        15 - length / depth,
        19 - length / draught,
        0.45 * power(deadweight, 0.31) - draught,
        0.7 * (depth + 1) - draught,
        0.32 - froude,
        metacentre - 1 - 0.52 * depth - 0.07 * beam,
        deadweight - 3000,
        500_000 - deadweight,
    ]


def front_rail(x: Tensor) -> Outputs:
    h, w, t = x
    energy = (
        w * (958.656 - 3.582 * w - 3.827 * h + 57.023 * t)
        + h * (614.173 - 1.4842 * h + 63.274 * t)
        - (1890.174 * t**2 + 70_973.4)
    )
    force = 111.854 + w * (0.165 * w - 20.21 - 0.025 * h + 2.731 * t) + h * (7.56 - 1.479 * t)
    return [14_496.5 / energy, force / 234.9], [
        (h - 136) * (146 - h),
        (w - 58) * (66 - w),
        (t - 1.4) * (2.2 - t),
    ]


def batch_plant(x: Tensor) -> Outputs:
    units, volumes, (cycle1, cycle2, batch1, batch2) = x[:3], x[3:6], x[6:]
    batches1, batches2 = 40_000 / batch1, 20_000 / batch2
    time = batches1 * cycle1 + batches2 * cycle2
    investment = 250 * total(units * power(volumes, 0.6))
    sizes = (2, 4), (3, 6), (4, 3)
    return [investment, 65 * (batches1 + batches2) + 5200, time], [
        6000 - time,
        *(v - a * batch1 - b * batch2 for v, (a, b) in zip(volumes, sizes, strict=True)),
        *(n * cycle1 - hours for n, hours in zip(units, (8, 20, 8), strict=True)),
        *(n * cycle2 - hours for n, hours in zip(units, (16, 4, 4), strict=True)),
    ]


def thrust_bearing(x: Tensor) -> Outputs:
    radius, recess, viscosity, flow = x
    density, spin = 0.0307, 2 * math.pi * 750 / 60
    exponent = (10.04 - (8.122e6 * viscosity + 0.8).log10().log10()) / 3.55
    warming = 2 * ((math.log(10) * exponent).exp() - 560)
    friction = 9336 * 0.5 * density * flow * warming
    squares = (radius - recess) * (radius + recess)
    film = spin**2 * math.pi / 2 * viscosity / friction * squares * (radius**2 + recess**2) - 1e-5
    # With equal radii the definition divides by zero. Such a bearing carries no load either way.
    logarithm = torch.where(radius == recess, 1e-6, (radius / recess).log())
    pressure = 6 / math.pi * viscosity * flow / film**3 * logarithm
    load = math.pi / 2 * pressure * squares / (logarithm - 1e-5)
    inlet_loss = density / (386.4 * 2 * math.pi) * flow / (pressure * radius * film)
    return [(flow * pressure / 0.7 + friction) / 12, inlet_loss], [
        load - 101_000,
        1000 - pressure,
        50 - warming,
        film - 0.001,
        radius - recess,
        0.001 - inlet_loss,
        5000 - load / (math.pi * squares + 1e-5),
    ]


# Two quadratic response surfaces. Row i has the factors of x_i, then of x_i x_j for j >= i.
# fmt: off
_CRASH_SURFACES = (
    (1.3667145844797, [
        [-0.00904459793976106, 2.62510221107328e-6, 4.55276994245781e-7, -6.37013576290982e-7,
         8.26736480446359e-7, 5.66352809442276e-8, -3.20213897443278e-7],
        [-0.0016193573938033, 4.92982681358861e-7, 1.18015467772812e-8, 9.25820391546515e-8,
         -1.05705364119837e-7, -4.74797783014687e-7],
        [-0.00758531275221425, 2.25524989067108e-6, -5.02319867013788e-7, 9.54284258085225e-7,
         1.80533309229454e-7],
        [-0.00440727360327102, 1.84605439400301e-6, -1.07938022118477e-6, -1.81370642220182e-7],
        [-0.00572216860791644, 2.17175358243416e-6, -2.24238851688047e-7],
        [-0.00936039926190721, 3.90158043948054e-6],
    ]),
    (-1.19896668942683, [
        [3.04107017009774, -7.89144544980703e-4, -1.60434988248392e-4, 2.0824655419411e-4,
         -3.0530659653553e-4, -8.10145973591615e-5, 6.94728759651311e-5],
        [1.23535701600191, -2.06085185698215e-4, 1.18015467772812e-8, 9.25820391546515e-8,
         -1.05705364119837e-7, 1.69935290196781e-4],
        [2.13882039381528, -7.15269900037858e-4, 2.32421829190088e-5, -2.0808624041163476e-4,
         1.75576341867273e-5],
        [2.33495178382303, -7.8449237573837e-4, 2.68422081654044e-4, 4.39852066801981e-5],
        [2.68632494801975, -9.31396896237177e-4, 2.96785446021357e-5],
        [3.43918953617606, -1.40826531972195e-3],
    ]),
)
# fmt: on
_CRASH_TERMS = [
    (
        constant,
        Column(row[0] for row in rows),
        Matrix([[0.0] * i + row[1:] for i, row in enumerate(rows)]),
    )
    for constant, rows in _CRASH_SURFACES
]


def train_crash(x: Tensor) -> Outputs:
    f1, f2 = (
        c + total(x * (linear.like(x) + square.times(x))) for c, linear, square in _CRASH_TERMS
    )
    return [f1, f2], [5 - f1, f1, 28 - f2, f2]
