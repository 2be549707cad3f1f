"""A cantilever welded to a wall: cheap against stiff. Inches and pounds.

The two-objective form of Deb, Pratap and Moitra (2000).
"""

import torch

import torchpps as tp

LOAD, OVERHANG = 6000.0, 14.0
MOST_SHEAR, MOST_BENDING = 13_600.0, 30_000.0  # psi


def welded_beam(x):
    weld, length, height, width = x.unbind(dim=1)
    cost = 1.10471 * weld**2 * length + 0.04811 * height * width * (OVERHANG + length)
    deflection = 2.1952 / (width * height**3)

    throat_area = 2**0.5 * weld * length
    radius = torch.hypot(length, weld + height) / 2
    polar_moment = throat_area * (length**2 / 12 + (weld + height) ** 2 / 4)
    direct = LOAD / throat_area
    twisting = LOAD * (OVERHANG + length / 2) * radius / polar_moment
    shear = torch.sqrt(direct**2 + twisting**2 + direct * twisting * length / radius)
    bending = 6 * LOAD * OVERHANG / (width * height**2)
    buckling_load = 64_746.022 * (1 - 0.0282346 * height) * height * width**3

    return tp.Evaluation(
        [cost, deflection],
        le={
            "shear": shear - MOST_SHEAR,
            "bending": bending - MOST_BENDING,
            "weld fits": weld - width,
            "buckling": LOAD - buckling_load,
        },
        extras={"shear (psi)": shear, "bending (psi)": bending},
    )


problem = tp.Problem(
    welded_beam,
    lower=[0.125, 0.1, 0.1, 0.125],
    upper=[5, 10, 10, 5],
    variable_names=["weld size (in)", "weld length (in)", "beam height (in)", "beam width (in)"],
    objective_names=["cost ($)", "deflection (in)"],
)
