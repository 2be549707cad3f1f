"""The numbers of a report: each cell's summary, and the tests over all problems."""

import math
import statistics
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchpps.metrics.adjustments import ADJUSTMENTS, adjust_p_values
from torchpps.metrics.statistics import (
    FriedmanTest,
    SignedRankTest,
    friedman_test,
    mean_score,
    rank_sum_test,
    signed_rank_test,
)
from torchpps.report.metrics import HYPERVOLUMES, Metric
from torchpps.report.scores import Scores, feasible_count, measured

TESTS = {"friedman": "Friedman", "aligned": "Friedman aligned ranks"}
VERDICTS = "better", "worse", "neither"
# Scores that agree to so many digits differ only by rounding, so the tests take them as equal.
_DIGITS = 10
_HUGE = 1e300


class Summary(NamedTuple):
    """A cell. `mean` and `std` are of the finite values, so for IGD of the feasible runs.

    A published mean has no `median` and no quartiles.
    """

    runs: int | None
    feasible: int | None
    mean: float
    std: float | None
    median: float | None = None
    best: bool = False
    verdict: str | None = None  # Than the control: one of VERDICTS.
    p_value: float | None = None
    evaluations: int | None = None
    estimated: bool | None = None  # None for another tool's runs.
    torchpps_version: str | None = None  # Of the runs; None for those from a table.
    lower_quartile: float | None = None
    upper_quartile: float | None = None


@dataclass(frozen=True, eq=False)
class Analysis:
    """One metric, over the problems and algorithms that have it.

    Attributes:
        by_median: Whether medians take the place of means, in the table and in the ranks.
        complete: The problems on which every one of `algorithms` has runs.
        estimated: The problems on which the values are estimates.
        tests: By the keys of TESTS, over `complete`; empty if there is nothing to rank.
        post_hoc: Likewise, but empty for a single problem: each other algorithm's p-value,
            unadjusted and then by each of ADJUSTMENTS. The least comes first.
        signed_ranks: The control against each other algorithm, with their number of problems.
    """

    metric: Metric
    problems: list[str]
    algorithms: list[str]
    control: str
    by_median: bool
    cells: dict[tuple[str, str], Summary]
    complete: list[str]
    estimated: list[str]
    tests: dict[str, FriedmanTest]
    post_hoc: dict[str, dict[str, list[float]]]
    signed_ranks: dict[str, tuple[int, SignedRankTest]]

    @property
    def centre(self) -> str:
        return "median" if self.by_median else "mean"

    @property
    def mean_ranks(self) -> dict[str, float]:
        """By Friedman's test, which needs `tests`."""
        return dict(zip(self.algorithms, self.tests["friedman"].ranks.tolist(), strict=True))

    @property
    def has_verdicts(self) -> bool:
        return any(cell.verdict for cell in self.cells.values())

    def tally(self, algorithm: str) -> list[int]:
        """On how many problems `algorithm` has each of VERDICTS."""
        own = [cell.verdict for (_, each), cell in self.cells.items() if each == algorithm]
        return [own.count(verdict) for verdict in VERDICTS]


def analyse(scores: Scores, metric: Metric, control: str, by_median: bool = False) -> Analysis:
    runs = {cell: found for cell, own in scores.runs.items() if (found := measured(own, metric))}
    published = {c: own[metric.key] for c, own in scores.published.items() if metric.key in own}
    samples = {cell: [float(f"{v:.{_DIGITS}g}") for v in own] for cell, own in runs.items()}
    # What a cell is ranked by is the mean of these.
    centres = {c: [statistics.median(own)] if by_median else own for c, own in samples.items()}
    centres |= {cell: [own.mean] for cell, own in published.items()}
    means = {cell: mean_score(own, metric.maximize) for cell, own in centres.items()}
    problems = [p for p in scores.problems if any((p, a) in means for a in scores.algorithms)]
    algorithms = [a for a in scores.algorithms if any((p, a) in means for p in problems)]
    estimated = [p for p in problems if metric.key in HYPERVOLUMES and p in scores.estimated]
    cells = {}
    for problem in problems:
        row = {a: means[problem, a] for a in algorithms if (problem, a) in means}
        for algorithm, mean in row.items():
            cell = problem, algorithm
            if cell in runs:
                summary = _of_runs(runs[cell], feasible_count(scores.runs[cell]), metric)
                if algorithm != control and (baseline := samples.get((problem, control))):
                    verdict, p_value = _against(samples[cell], baseline, metric)
                    summary = summary._replace(verdict=verdict, p_value=p_value)
            else:
                given = published[cell]
                summary = Summary(given.runs, None, given.mean, given.std)
            cells[cell] = summary._replace(
                best=mean == min(row.values()) < max(row.values()),
                evaluations=scores.budget(*cell),
                estimated=None if algorithm in scores.external else problem in estimated,
                torchpps_version=scores.versions.get(cell),
            )
    complete = [p for p in problems if all((p, a) in means for a in algorithms)]
    tests, post_hoc, signed_ranks = {}, {}, {}
    if complete and len(algorithms) > 1:
        table = [[centres[p, a] for a in algorithms] for p in complete]
        for key in TESTS:
            tests[key] = friedman_test(table, aligned=key == "aligned", maximize=metric.maximize)
            if len(complete) > 1 and control in algorithms:
                post_hoc[key] = _post_hoc(tests[key], algorithms, control)
    for other in (algorithm for algorithm in algorithms if algorithm != control):
        shared = [p for p in problems if (p, control) in means and (p, other) in means]
        if len(shared) > 1:
            pair = ([means[p, algorithm] for p in shared] for algorithm in (control, other))
            signed_ranks[other] = len(shared), signed_rank_test(*pair)
    labels = metric, problems, algorithms, control
    return Analysis(*labels, by_median, cells, complete, estimated, tests, post_hoc, signed_ranks)


def _of_runs(runs: list[float], feasible: int | None, metric: Metric) -> Summary:
    """A run without a finite value counts as infeasible."""
    finite = [value for value in runs if value < math.inf]
    # Interpolation cannot take an infinite value, so a huge one stands in for it.
    quartiles = np.quantile(np.minimum(runs, _HUGE), [0.25, 0.75]).tolist()
    low, high = (each if each < _HUGE / 8 else math.inf for each in quartiles)
    return Summary(
        len(runs),
        feasible if metric.maximize else len(finite),
        statistics.mean(finite) if finite else math.inf,
        statistics.stdev(finite) if len(finite) > 1 else None,
        statistics.median(runs),
        lower_quartile=low,
        upper_quartile=high,
    )


def _against(runs: list[float], baseline: list[float], metric: Metric) -> tuple[str, float]:
    sign, p_value = rank_sum_test(runs, baseline)
    return {1: "better", -1: "worse", 0: "neither"}[sign if metric.maximize else -sign], p_value


def _post_hoc(test: FriedmanTest, algorithms: list[str], control: str) -> dict[str, list[float]]:
    p = test.against(algorithms.index(control))
    columns = [p, *(adjust_p_values(p, method) for method in ADJUSTMENTS)]
    others = [algorithm for algorithm in algorithms if algorithm != control]
    return {others[i]: [float(column[i]) for column in columns] for i in p.argsort(kind="stable")}
