"""pps-auto against pycma's IPOP-CMA-ES on COCO's bbob suite, by the share of targets reached.

    python experiments/benchmarks/bbob.py [--instance 2] [--seeds 5] [--functions 10 15]

The 51 targets run from 1e2 to 1e-8 above the optimum. It needs `pip install coco-experiment cma`.
"""

import argparse
import warnings

import cma
import cocoex
import numpy as np

import torchpps as tp

VARIABLES, EVALUATIONS, BOUND = 10, 20_000, 5
TARGETS = np.logspace(2, -8, 51)


def ours(function: cocoex.BareProblem, seeds: int) -> np.ndarray:
    """Each run's best value."""
    bounds = [-BOUND] * VARIABLES, [BOUND] * VARIABLES
    problem = tp.Problem.from_numpy(lambda x: np.array([function(each) for each in x]), *bounds)
    result = tp.minimize(problem, "pps-auto", seeds=seeds, evaluations=EVALUATIONS, device="cpu")
    return np.array([run.f.item() for run in result])


def ipop(function: cocoex.BareProblem, seed: int) -> float:
    values, generator = [], np.random.default_rng(seed)

    def recorded(x: np.ndarray) -> float:
        values.append(function(x))
        return values[-1]

    options = {"maxfevals": EVALUATIONS, "bounds": [-BOUND, BOUND], "seed": seed + 1, "verbose": -9}
    options["ftarget"] = function.best_value() + TARGETS[-1] / 2
    cma.fmin2(recorded, lambda: generator.uniform(-4, 4, VARIABLES), 2, options, restarts=9)
    return min(values[:EVALUATIONS])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--instance", type=int, default=2)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--functions", type=int, nargs="+", default=range(1, 25))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    shares = []
    print("| Function | pps-auto | IPOP-CMA-ES |\n|---|---|---|")
    for number in options.functions:
        function = cocoex.BareProblem("bbob", number, VARIABLES, options.instance)
        rival = [ipop(function, s) for s in range(options.seeds)]
        errors = [
            np.array(f) - function.best_value() for f in (ours(function, options.seeds), rival)
        ]
        shares.append([(each[:, None] <= TARGETS).mean() for each in errors])
        print(f"| f{number} | {shares[-1][0]:.2f} | {shares[-1][1]:.2f} |", flush=True)
    mine, theirs = np.mean(shares, axis=0)
    print(f"| All | {mine:.3f} | {theirs:.3f} |")


if __name__ == "__main__":
    main()
