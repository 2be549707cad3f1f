"""pps-auto with one part left out at a time, as a Markdown table of mean scores.

    python experiments/auto_ablation.py [--seeds N] [--parts PART ...]

An ordinary problem is scored as in ordinary_problems.py, where higher is better, but gets a quarter
of its budget. A built-in one has its IGD, with 100 points and 50,000 evaluations.
"""

import argparse
import warnings
from collections.abc import Sequence

from ordinary import SETS

import torchpps as tp

PARTS = ("projection", "correction", "descent", "push", "explorers", "adaptation", "logarithms")
ORDINARY = {
    "hard": ("lever", "decades"),
    "tuning": ("reactors", "cantilever", "knapsack", "rotated_rastrigin"),
}
BUILT_IN = ("lircmop3", "lircmop7")
FIRST_SEED = 500


def without(*parts: str) -> tp.PPSAuto:
    return type("Ablated", (tp.PPSAuto,), {"_without": frozenset(parts)})(population=100)


def scores(algorithm: tp.PPSAuto, seeds: range) -> list[float]:
    found = []
    for case in (SETS[kind][name]() for kind, names in ORDINARY.items() for name in names):
        result = tp.minimize(
            case.problem, algorithm, seeds=seeds, evaluations=case.evaluations // 4
        )
        found.append(case.score(result).mean())
    for name in BUILT_IN:
        result = tp.minimize(tp.get_problem(name), algorithm, seeds=seeds, evaluations=50_000)
        found.append(result.igd().mean().item())
    return found


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument(
        "--parts", nargs="*", choices=("nothing", *PARTS), default=("nothing", *PARTS)
    )
    options = parser.parse_args(arguments)
    header = ["Without", *(name for names in ORDINARY.values() for name in names), *BUILT_IN]
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}")
    warnings.simplefilter("ignore")
    for part in options.parts:
        row = scores(without(part), range(FIRST_SEED, FIRST_SEED + options.seeds))
        print(f"| {part} | {' | '.join(f'{score:.3g}' for score in row)} |", flush=True)


if __name__ == "__main__":
    main()
