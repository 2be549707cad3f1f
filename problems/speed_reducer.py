"""Golinski's gearbox: small against a lightly stressed first shaft. Lengths are in centimetres.

The number of teeth is an integer variable.
"""

import torch

import torchpps as tp


def speed_reducer(x):
    face, module, teeth, span1, span2, shaft1, shaft2 = x.unbind(dim=1)
    pinion = module * teeth
    volume = (
        0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
        - 1.508 * face * (shaft1**2 + shaft2**2)
        + 7.4777 * (shaft1**3 + shaft2**3)
        + 0.7854 * (span1 * shaft1**2 + span2 * shaft2**2)
    )
    stress1 = torch.sqrt((745 * span1 / pinion) ** 2 + 16.9e6) / (0.1 * shaft1**3)
    stress2 = torch.sqrt((745 * span2 / pinion) ** 2 + 157.5e6) / (0.1 * shaft2**3)
    shares_of_limits = {
        "tooth bending": 27 / (face * module * pinion),
        "tooth surface": 397.5 / (face * pinion**2),
        "deflection 1": 1.93 * span1**3 / (pinion * shaft1**4),
        "deflection 2": 1.93 * span2**3 / (pinion * shaft2**4),
        "stress 1": stress1 / 1100,
        "stress 2": stress2 / 850,
        "pinion size": pinion / 40,
        "least face": 5 * module / face,
        "most face": face / (12 * module),
        "least span 1": (1.5 * shaft1 + 1.9) / span1,
        "least span 2": (1.1 * shaft2 + 1.9) / span2,
    }
    limits = {name: share - 1 for name, share in shares_of_limits.items()}
    return tp.Evaluation([volume, stress1], le=limits)


problem = tp.Problem(
    speed_reducer,
    lower=[2.6, 0.7, 17, 7.3, 7.3, 2.9, 5.0],
    upper=[3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5],
    integers=[2],
    variable_names=["face width", "module", "teeth", "span 1", "span 2", "shaft 1", "shaft 2"],
    objective_names=["volume (cm3)", "stress (kgf/cm2)"],
)
