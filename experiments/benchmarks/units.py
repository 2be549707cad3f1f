"""IGD in the original units after LIR-CMOP7's second objective is rescaled or shifted.

python experiments/benchmarks/units.py [ALGORITHM]
"""

import sys

import numpy as np

import torchpps as tp

CHANGES = {
    "none": (1, 0),
    "x 1e3": (1e3, 0),
    "x 1e-6": (1e-6, 0),
    "- 1000": (1, -1e3),
    "+ 1e4": (1, 1e4),
}
original = tp.get_problem("lircmop7")


def changed(unit, offset):
    def function(x):
        evaluation = original.evaluate(x)
        first, second = evaluation.f.unbind(1)
        return tp.Evaluation([first, second * unit + offset], ge=evaluation.ge)

    return tp.Problem(function, original.lower, original.upper)


if __name__ == "__main__":
    print("| Change | Mean IGD | Standard deviation |\n|---|---|---|")
    for label, (unit, offset) in CHANGES.items():
        result = tp.minimize(changed(unit, offset), *sys.argv[1:2], seeds=30)
        fronts = [(run.f.double().numpy() - [0, offset]) / [1, unit] for run in result]
        values = [tp.igd(front, original.pareto_front()) for front in fronts]
        print(f"| {label} | {np.mean(values):.5f} | {np.std(values, ddof=1):.5f} |", flush=True)
