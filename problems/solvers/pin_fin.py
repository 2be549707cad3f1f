"""A program that stands in for your solver: `python pin_fin.py INPUT OUTPUT`.

It finds the steady temperature along a tapered pin that stands on a hot wall, by finite volumes.
The tip is insulated. Both files have lines of `name = value`, in SI units and degrees Celsius.
"""

import math
import sys
from pathlib import Path

CELLS = 400


def solve(length, base_diameter, tip_diameter, conductivity, film_coefficient, wall, air):
    step, taper = length / CELLS, (tip_diameter - base_diameter) / length
    # From the tip to the wall: the conductance to the air of all that lies beyond a cell's face,
    # and the share of that face's excess temperature that is left at the tip.
    onward, share = 0.0, 1.0
    for cell in reversed(range(CELLS)):
        diameter = base_diameter + taper * (cell + 0.5) * step
        half_resistance = step / 2 / (conductivity * math.pi * diameter**2 / 4)
        for to_air in (0.0, film_coefficient * math.pi * diameter * step):
            onward += to_air
            drop = 1 / (1 + onward * half_resistance)
            onward, share = onward * drop, share * drop
    return {"heat": onward * (wall - air), "tip_temperature": air + share * (wall - air)}


if __name__ == "__main__":
    source, target = map(Path, sys.argv[1:])
    lines = (line.split("=") for line in source.read_text().splitlines())
    results = solve(**{name.strip(): float(value) for name, value in lines})
    target.write_text("".join(f"{name} = {value!r}\n" for name, value in results.items()))
