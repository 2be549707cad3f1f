"""A steel cylinder with hemispherical ends that holds 2 m3: light against a high rated pressure.

The volume is an equality constraint, and the pressure is maximized.
"""

from math import pi

import torchpps as tp

VOLUME = 2.0  # m3
DENSITY = 7850.0  # kg/m3
MOST_STRESS = 160.0  # MPa


def gas_tank(x):
    radius, length, wall = x.unbind(dim=1)
    volume = pi * radius**2 * (length + 4 / 3 * radius)
    mass = DENSITY * wall * 2 * pi * radius * (length + 2 * radius)
    pressure = MOST_STRESS * wall / radius
    return tp.Evaluation(
        [mass, pressure],
        le=wall - radius / 10,  # Beyond this, the formulas for a thin wall fail.
        eq=volume - VOLUME,
        tolerance=1e-3,  # One litre.
    )


problem = tp.Problem(
    gas_tank,
    lower=[0.2, 0.5, 0.003],
    upper=[0.8, 4.0, 0.035],
    maximize=[1],
    variable_names=["radius (m)", "length (m)", "wall (m)"],
    objective_names=["mass (kg)", "pressure (MPa)"],
)
