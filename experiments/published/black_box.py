"""pps-auto's IGD without gradients, as a multiple of the best published one.

    python experiments/published/black_box.py recent --seeds 6

`sdc-total` gives the algorithm only the total violation, as CEC 2026 does. The runs are in float64,
as the published ones were.
"""

import argparse
import csv
import math
import statistics
from pathlib import Path

import torchpps as tp

# The table, its column, the statistic that it holds, and the budget.
CEC_2026 = "cec2026.csv", "median_igd", statistics.median, 200_000
COMPARISONS = {
    "recent": ("recent.csv", "mean_igd", statistics.fmean, 100_000),
    "sdc": CEC_2026,
    "sdc-total": CEC_2026,
}
FIRST_SEED = 300


def best_published(table: str, column: str) -> dict[str, float]:
    best: dict[str, float] = {}
    with Path(__file__).with_name(table).open() as file:
        for row in csv.DictReader(file):
            if math.isfinite(value := float(row[column] or "nan")):
                best[row["problem"]] = min(value, best.get(row["problem"], math.inf))
    return best


def with_total_violation(problem: tp.Problem) -> tp.Problem:
    def function(x):
        evaluation = problem.evaluate(x)
        return tp.Evaluation(evaluation.f, le=evaluation.violation)

    return tp.Problem(function, problem.lower, problem.upper, front=problem.pareto_front())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("comparison", choices=COMPARISONS)
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    table, column, statistic, budget = COMPARISONS[options.comparison]
    algorithm = tp.PPSAuto(population=100, autograd=False)
    seeds, ratios = range(FIRST_SEED, FIRST_SEED + options.seeds), []
    for name, published in best_published(table, column).items():
        problem = tp.get_problem(name)
        if options.comparison == "sdc-total":
            problem = with_total_violation(problem)
        result = tp.minimize(problem, algorithm, seeds=seeds, evaluations=budget, dtype="float64")
        ratios.append(statistic(result.igd().tolist()) / published)
        print(f"{name:12}{ratios[-1]:.2f}", flush=True)
    print(f"Within 5% on {sum(ratio <= 1.05 for ratio in ratios)} of {len(ratios)}")
    print(f"Geometric mean {statistics.geometric_mean(ratios):.2f}")


if __name__ == "__main__":
    main()
