"""Swing a pendulum from hanging to upright with a weak motor: quickly against cheaply.

The variables are the duration and a torque for each part of it. The pendulum must end upright and
at rest, which is two equalities, and their gradients flow back through the whole simulation.
Units make the mass, the length and gravity 1. `python problems/swing_up.py` optimizes it and draws
runs/swing_up.png.
"""

from math import pi
from pathlib import Path

import torch

import torchpps as tp

PARTS, STEPS_IN_PART = 12, 4
MOST_TORQUE = 0.9  # Holding the pendulum level takes 1.


def simulate(x):
    """The angle after each leapfrog step, and the final speed."""
    step = x[:, 0] / (PARTS * STEPS_IN_PART)
    half_step = step / 2
    angle = speed = torch.zeros_like(step)
    angles = [angle]
    for torque in x[:, 1:].T.contiguous():
        for _ in range(STEPS_IN_PART):
            midway = angle + half_step * speed
            speed = speed + step * (torque - midway.sin())
            angle = midway + half_step * speed
            angles.append(angle)
    return angles, speed


def swing_up(x):
    duration, torques = x[:, 0], x[:, 1:]
    angles, speed = simulate(x)
    effort = duration * torques.square().mean(dim=1)
    return tp.Evaluation([duration, effort], eq=[angles[-1] - pi, speed], tolerance=0.01)


problem = tp.Problem(
    swing_up,
    lower=[3] + [-MOST_TORQUE] * PARTS,
    upper=[12] + [MOST_TORQUE] * PARTS,
    name="swing_up",
    variable_names=["duration"] + [f"torque {part + 1}" for part in range(PARTS)],
    objective_names=["duration", "effort"],
)


def main(evaluations=60_000, picture="runs/swing_up.png", device="auto"):
    from matplotlib.figure import Figure

    algorithm = tp.PPSGradient(population=100)
    result = tp.minimize(problem, algorithm, seeds=3, evaluations=evaluations, device=device)
    result = tp.polish(problem, result, evaluations=evaluations // 2, device=device)
    print(result)

    figure = Figure(figsize=(9, 3.2), dpi=110, layout="constrained")
    front, motion, motor = figure.subplots(1, 3)
    front.plot(*result.merged_front().f.T, ".", color="0.6")
    for weights in ([1, 0], [1, 1], [0, 1]):
        x, f, _ = result.compromise(weights)
        angles = torch.cat(simulate(x[None])[0])
        (dot,) = front.plot(*f, "o")
        motion.plot(torch.linspace(0, x[0], len(angles)), angles.rad2deg(), color=dot.get_color())
        motor.stairs(
            x[1:], torch.linspace(0, x[0], PARTS + 1), color=dot.get_color(), linewidth=1.5
        )
    front.set(title="The front", xlabel="duration", ylabel="effort")
    motion.set(title="Angle in degrees", xlabel="time", yticks=[-90, 0, 90, 180])
    motor.set(title="Torque", xlabel="time")
    Path(picture).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture)
    print(f"Drew {picture}")
    return result


if __name__ == "__main__":
    main()
