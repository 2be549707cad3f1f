"""Two bars that carry 100 kN, hung 4 m and 1 m from their supports: light against lightly stressed.

As in Deb, Pratap and Moitra (2000).
"""

import torch

import torchpps as tp

MOST_STRESS = 1e5  # kPa


def two_bar_truss(x):
    long_area, short_area, depth = x.unbind(dim=1)
    long_bar, short_bar = torch.sqrt(4**2 + depth**2), torch.sqrt(1**2 + depth**2)
    volume = long_area * long_bar + short_area * short_bar
    # The supports take 20 kN and 80 kN of the load.
    stress = torch.maximum(20 * long_bar / long_area, 80 * short_bar / short_area) / depth
    return tp.Evaluation([volume, stress], le=stress - MOST_STRESS)


problem = tp.Problem(
    two_bar_truss,
    lower=[1e-6, 1e-6, 1],
    upper=[0.01, 0.01, 3],
    variable_names=["long bar's area (m2)", "short bar's area (m2)", "depth (m)"],
    objective_names=["volume (m3)", "stress (kPa)"],
)
