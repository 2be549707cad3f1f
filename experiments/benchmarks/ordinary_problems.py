"""An algorithm's scores on problems of the kinds that users bring, all numpy black boxes.

    python experiments/benchmarks/ordinary_problems.py pps-auto [--set hard] [--param NAME=VALUE]
    python experiments/benchmarks/ordinary_problems.py --measure-rival --set tuning held-out

A score is a run's hypervolume over the opponent's mean, or a ratio of values for one objective. It
is 1 at a tie, more when the run is better, and 0 when the run is infeasible. The opponent is an
exact solver on `hard` and `power-flow`. On `tuning` and `held-out` it is five runs of pymoo's
NSGA-II with 100 points (20 below 2,000 evaluations), so returning more points is an advantage.
Where NSGA-II finds nothing, a feasible run scores 1 plus its ratio to the exact solver.
"""

import argparse
import ast
import warnings
from typing import Any

import numpy as np
from ordinary import AGAINST_RIVAL, MAKERS, SETS, Case, unscored, yardstick
from ordinary.power_flow import cost_ratios

import torchpps as tp
from torchpps.algorithms import get_algorithm


def parameter(text: str) -> tuple[str, Any]:
    name, value = text.split("=", 1)
    try:
        return name, ast.literal_eval(value.capitalize())
    except (ValueError, SyntaxError):
        return name, value


def summary(set_name: str, case: Case, result: tp.Result) -> str:
    scores, stick = case.score(result), case.yardstick
    parts = [f"mean {scores.mean():.3f}", f"worst {scores.min():.3f}"]
    if set_name == "power-flow":
        ratios = cost_ratios(result)
        parts.append(f"feasible {np.isfinite(ratios).sum()} of {len(ratios)}")
        parts.append(f"worst cost over PYPOWER's {ratios.max():.4f}")
    if set_name in AGAINST_RIVAL:
        if stick.exact is not None:
            parts.append(f"exact solver {stick.score_of(stick.exact):.3f}")
        if failed := stick.figures.count(None):
            parts.append(f"NSGA-II infeasible in {failed} of {len(stick.figures)}")
    return "  ".join(parts)


def measure(set_name: str, name: str) -> None:
    from ordinary.measuring import against_exact, against_rival

    case = unscored(next(make for make in MAKERS[set_name] if make.__name__ == name))
    against = against_rival if set_name in AGAINST_RIVAL else against_exact
    yardstick.store(set_name, name, against(case))


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    task = parser.add_mutually_exclusive_group(required=True)
    task.add_argument("algorithm", nargs="?")
    task.add_argument(
        "--measure-rival",
        action="store_true",
        help="run the opponents again, and rewrite their figures in ordinary/measured",
    )
    parser.add_argument(
        "--set",
        nargs="+",
        choices=SETS,
        default=["hard", "tuning", "power-flow"],
        help="by default, all but held-out",
    )
    parser.add_argument("--problems", nargs="+", default=[])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument(
        "--param", nargs="+", action="extend", type=parameter, default=[], metavar="NAME=VALUE"
    )
    return parser


def main(arguments: list[str] | None = None) -> None:
    parser = make_parser()
    options = parser.parse_args(arguments)
    sets = {name: set_name for set_name in options.set for name in SETS[set_name]}
    if unknown := [name for name in options.problems if name not in sets]:
        parser.error(f"no problem {unknown[0]!r} in these sets; choose from {', '.join(sets)}")
    if options.seeds < 1 or options.first_seed < 0:
        parser.error("--seeds must be at least 1, and --first-seed at least 0")
    names = options.problems or list(sets)
    if options.measure_rival:
        for name in names:
            measure(sets[name], name)
            print(f"{name:18} measured", flush=True)
        return
    try:
        algorithm = get_algorithm(options.algorithm, **dict(options.param))
    except (TypeError, ValueError) as error:
        parser.error(str(error))
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    for name in names:
        case = SETS[sets[name]][name]()
        try:
            result = tp.minimize(case.problem, algorithm, seeds=seeds, evaluations=case.evaluations)
        except ValueError as error:  # Such as a budget below the algorithm's population.
            print(f"{name:18} refused: {error}", flush=True)
        else:
            print(f"{name:18} {summary(sets[name], case, result)}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
