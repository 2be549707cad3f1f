"""pps-auto with one part left out at a time, as a Markdown table of mean scores.

    python experiments/benchmarks/auto_ablation.py [--seeds N] [--parts PART ...]

A part may also be one variation operator. The built-in problems and coupled_rates have their IGD.
The others have the scores of ordinary_problems.py and specialist_problems.py, where higher is
better. All return 100 points.
"""

import argparse
import warnings
from collections.abc import Sequence

import numpy as np
import specialist_problems
from ordinary import SETS
from ordinary.ingredients import rotation

import torchpps as tp
from torchpps.algorithms.auto.operators import OPERATORS

PARTS = (
    *("projection", "correction", "descent", "push", "explorers", "adaptation", "logarithms"),
    "covariance",
)
# Each of these acts on one kind of problem alone.
PROBLEM_OF = {
    "adam": "two_tasks",
    "orderings": "tour",
    "averaging": "noisy_queue",
    "regression": "noisy_queue",
}
ORDINARY = {
    "hard": ("lever",),
    "tuning": ("reactors", "cantilever", "rotated_rastrigin"),
}
BUILT_IN = ("lircmop7", "cf7", "dascmop6")
FIRST_SEED = 500


def without(*parts: str) -> tp.PPSAuto:
    return type("Ablated", (tp.PPSAuto,), {"_without": frozenset(parts)})(population=100)


def coupled_rates() -> tp.Problem:
    """Six rates from 1e-9 to 1, whose logarithms act together."""
    rng = np.random.default_rng(0)
    mixing, best = rotation(rng, 6) * np.logspace(0, 1, 6), rng.uniform(-7, -2, 6)

    def function(rates: np.ndarray) -> np.ndarray:
        mixed = (np.log10(rates) - best) @ mixing
        return np.c_[(mixed**2).sum(1), ((mixed - np.eye(6)[0]) ** 2).sum(1)]

    t = np.linspace(0, 1, 200)
    return tp.Problem.from_numpy(function, [1e-9] * 6, [1] * 6, front=np.c_[t**2, (1 - t) ** 2])


def scores(algorithm: tp.PPSAuto, seeds: range) -> list[float]:
    found = []
    for case in (SETS[kind][name]() for kind, names in ORDINARY.items() for name in names):
        result = tp.minimize(case.problem, algorithm, seeds=seeds, evaluations=case.evaluations)
        found.append(case.score(result).mean())
    for name in BUILT_IN:
        result = tp.minimize(tp.get_problem(name), algorithm, seeds=seeds, evaluations=100_000)
        found.append(result.igd().mean().item())
    result = tp.minimize(coupled_rates(), algorithm, seeds=seeds, evaluations=8_000)
    return [*found, result.igd().mean().item(), specialist_score("bent_valley", algorithm, seeds)]


def specialist_score(name: str, algorithm: tp.PPSAuto, seeds: range) -> float:
    case = getattr(specialist_problems, name)(np.random.default_rng(0))
    result = tp.minimize(case.problem, algorithm, seeds=seeds, evaluations=case.evaluations)
    return np.mean([specialist_problems.score(run, case) for run in result])


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=20)
    usual = "nothing", *PARTS, *PROBLEM_OF, "differential_emitter"
    parser.add_argument("--parts", nargs="*", choices=(*usual, *OPERATORS), default=usual)
    options = parser.parse_args(arguments)
    seeds = range(FIRST_SEED, FIRST_SEED + options.seeds)
    header = ["Without", *(name for names in ORDINARY.values() for name in names), *BUILT_IN]
    header += ["coupled_rates", "bent_valley"]
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}")
    warnings.simplefilter("ignore")
    for part in options.parts:
        if name := PROBLEM_OF.get(part):
            whole, less = (
                specialist_score(name, each, seeds) for each in (without(), without(part))
            )
            print(f"\nWithout {part}, {name} goes from {whole:.2f} to {less:.2f}.", flush=True)
        elif part == "differential_emitter":  # It needs a larger budget than the table's.
            whole, less = (
                tp.minimize("sdc11", each, seeds=seeds, evaluations=200_000).igd().median()
                for each in (without(), without(part))
            )
            print(f"\nWithout {part}, sdc11's median IGD goes from {whole:.3g} to {less:.3g}.")
        else:
            row = " | ".join(f"{score:.3g}" for score in scores(without(part), seeds))
            print(f"| {part} | {row} |", flush=True)


if __name__ == "__main__":
    main()
