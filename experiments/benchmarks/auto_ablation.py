"""pps-auto with one part left out at a time, as a Markdown table of mean scores.

    python experiments/benchmarks/auto_ablation.py [--seeds N] [--parts PART ...]

An ordinary problem is scored as in ordinary_problems.py, where higher is better. The others have
their IGD. All return 100 points.
"""

import argparse
import warnings
from collections.abc import Sequence

import numpy as np
from ordinary import SETS
from ordinary.ingredients import rotation

import torchpps as tp

PARTS = ("projection", "correction", "descent", "push", "explorers", "adaptation", "logarithms")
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
    return [*found, result.igd().mean().item()]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=12)
    parser.add_argument(
        "--parts", nargs="*", choices=("nothing", *PARTS), default=("nothing", *PARTS)
    )
    options = parser.parse_args(arguments)
    header = ["Without", *(name for names in ORDINARY.values() for name in names), *BUILT_IN]
    header.append("coupled_rates")
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}")
    warnings.simplefilter("ignore")
    for part in options.parts:
        row = scores(without(part), range(FIRST_SEED, FIRST_SEED + options.seeds))
        print(f"| {part} | {' | '.join(f'{score:.3g}' for score in row)} |", flush=True)


if __name__ == "__main__":
    main()
