"""Hypervolume against pymoo's NSGA-II on pymoo's own problems, at 60,000 evaluations.

    python experiments/benchmarks/versus_pymoo.py [--algorithms pps-auto] [--problems tnk osy]

Both sides use N = 300 and their defaults. The reference point lies a tenth of the range beyond the
nadir of NSGA-II's merged front. NSGA-II's fronts are kept in --cache, since they take longest.
"""

import argparse
from pathlib import Path

import moocore
import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.optimize import minimize
from pymoo.problems import get_problem

import torchpps as tp

ENGINEERING = ["welded_beam", "truss2d", "carside", "osy", "tnk", "bnh"]
OTHERS = [
    "srn",
    "ctp2",
    "ctp6",
    "ctp8",
    "zdt3",
    "zdt4",
    "kursawe",
    "c2dtlz2",
    "dc1dtlz1",
    "dc3dtlz3",
]
EVALUATIONS = 60_000


def nsga2_front(name: str, seed: int, cache: Path) -> np.ndarray:
    path = cache / f"{name}-{seed}.npy"
    if not path.exists():
        problem = get_problem(name)
        found = minimize(problem, NSGA2(pop_size=300), ("n_eval", EVALUATIONS), seed=seed).F
        cache.mkdir(parents=True, exist_ok=True)
        np.save(path, np.empty((0, problem.n_obj)) if found is None else found)
    return np.load(path)


def ratio(name: str, algorithm: str | tp.Algorithm, theirs: list[np.ndarray], seeds: int) -> float:
    """Our mean hypervolume over NSGA-II's."""
    merged = moocore.filter_dominated(np.concatenate(theirs))
    reference = merged.max(axis=0) + 0.1 * np.ptp(merged, axis=0)
    problem = tp.Problem.from_pymoo(get_problem(name))
    ours = tp.minimize(problem, algorithm, seeds=seeds, evaluations=EVALUATIONS)
    baseline = np.mean([tp.hypervolume(front, reference) for front in theirs])
    return ours.hypervolume(reference).mean().item() / baseline


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--algorithms", nargs="*", default=["pps-plus", "pps-m2m"])
    parser.add_argument("--problems", nargs="+", default=ENGINEERING + OTHERS)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--pymoo-seeds", type=int, default=3)
    parser.add_argument("--cache", type=Path, default=Path("runs/pymoo"))
    options = parser.parse_args()
    print("| Problem |", " | ".join(options.algorithms), "|")
    print("|---" * (1 + len(options.algorithms)) + "|")
    for name in options.problems:
        theirs = [nsga2_front(name, seed, options.cache) for seed in range(options.pymoo_seeds)]
        ratios = [ratio(name, each, theirs, options.seeds) for each in options.algorithms]
        print(f"| {name} |", " | ".join(f"{value:.4f}" for value in ratios), "|", flush=True)


if __name__ == "__main__":
    main()
