"""Rank tests that compare algorithms over several problems, or over the runs of one.

An infinite score, such as the IGD of an infeasible run, counts as one number that is worse than
every finite score by any margin. So means that hold such runs still have an order.
scipy is avoided where it can be, because importing it takes longer than a short run.
"""

import bisect
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import torch

from torchpps.metrics.adjustments import ALPHA
from torchpps.metrics.indicators import as_array

# Up to this many ways to split two samples, the normal approximation is poor and counting is quick.
_MOST_SPLITS = 1000
# With no more runs in a sample, scipy's test is exact unless there are ties.
_MOST_RUNS_FOR_EXACT = 8


class Mean(NamedTuple):
    """A mean score, lower being better: `failed` times a huge number, plus `finite`.

    Fractions keep equal differences equal, so that rounding breaks no tie between aligned ranks.
    """

    failed: Fraction
    finite: Fraction


@dataclass(frozen=True, eq=False)
class FriedmanTest:
    """Whether algorithms differ over a set of problems.

    Attributes:
        ranks: Each algorithm's mean rank; lower is better.
        statistic: Chi-squared, with one degree of freedom fewer than there are algorithms.
        p_value: The chance of so large a statistic if all algorithms were alike.
        standard_error: That of a difference between two of `ranks`.
    """

    ranks: np.ndarray
    statistic: float
    p_value: float
    standard_error: float

    def against(self, control: int = 0) -> np.ndarray:
        """The two-sided, unadjusted p-value of each algorithm but `control`, in their order."""
        if control not in range(len(self.ranks)):
            raise ValueError(f"control must be an index below {len(self.ranks)}, got {control}")
        z = (np.delete(self.ranks, control) - self.ranks[control]) / self.standard_error
        return np.array([math.erfc(abs(each) / math.sqrt(2)) for each in z])


class RankSumTest(NamedTuple):
    """`sign` is -1 if the first sample is significantly lower, 1 if higher, and else 0."""

    sign: int
    p_value: float


class SignedRankTest(NamedTuple):
    """The sums of the ranks where the first algorithm is better and worse. Ties are shared."""

    r_plus: float
    r_minus: float
    p_value: float


def friedman_test(scores: Any, *, aligned: bool = False, maximize: bool = False) -> FriedmanTest:
    """Friedman's test, corrected for ties, or the Friedman aligned ranks test.

    Args:
        scores: `scores[problem][algorithm]` is a mean, or the values of that algorithm's runs.
        aligned: Subtract each problem's mean, and rank the scores of all problems together.
        maximize: Whether higher scores are better, as with hypervolume.
    """
    means = _checked_means(scores, maximize)
    n, k = len(means), len(means[0])
    if aligned:
        ranks = _ranks([mean for row in means for mean in _centred(row)]).reshape(n, k)
        total = k * n * (k * n + 1) * (2 * k * n + 1) / 6
        spread = total - np.square(ranks.sum(axis=1)).sum() / k
        variance = k * (k * n + 1) / 6
    else:
        ranks = np.array([_ranks(row) for row in means])
        spread = np.square(ranks - ranks.mean()).sum()
        variance = k * (k + 1) / (6 * n)
    between = np.square(ranks.sum(axis=0) - ranks.sum() / k).sum()
    statistic = float((k - 1) * between / spread) if between else 0.0
    p_value = float(torch.special.gammaincc(*torch.from_numpy(np.array([k - 1, statistic]) / 2)))
    return FriedmanTest(ranks.mean(axis=0), statistic, p_value, math.sqrt(variance))


def critical_difference(algorithms: int, problems: int) -> float:
    """How far two mean Friedman ranks must lie apart to differ by Nemenyi's test at level 0.05."""
    from scipy.stats import studentized_range

    quantile = float(studentized_range.ppf(1 - ALPHA, algorithms, math.inf))
    return quantile * math.sqrt(algorithms * (algorithms + 1) / (12 * problems))


def rank_sum_test(first: Any, second: Any) -> RankSumTest:
    """The two-sided Wilcoxon rank-sum (Mann-Whitney) test of two sets of runs, at level 0.05."""
    first, second = _sample("first", first), _sample("second", second)
    size = len(first)
    ranks = _ranks([*first, *second])
    deviations = ranks - ranks.mean()
    shift = deviations[:size].sum()
    if not shift:
        return RankSumTest(0, 1.0)
    if math.comb(len(ranks), size) <= _MOST_SPLITS:
        splits = itertools.combinations(deviations.tolist(), size)
        p_value = float(np.mean([abs(sum(split)) >= abs(shift) for split in splits]))
    elif min(size, len(second)) <= _MOST_RUNS_FOR_EXACT:
        from scipy.stats import mannwhitneyu

        p_value = float(mannwhitneyu(ranks[:size], ranks[size:]).pvalue)
    else:
        # The normal approximation, corrected for ties and for continuity.
        variance = size * len(second) / len(ranks) * deviations.var(ddof=1)
        p_value = math.erfc((abs(shift) - 0.5) / math.sqrt(2 * variance))
    return RankSumTest(int(np.sign(shift)) if p_value < ALPHA else 0, p_value)


def signed_rank_test(first: Sequence[Mean], second: Sequence[Mean]) -> SignedRankTest:
    """Wilcoxon's exact two-sided test of two algorithms, given their means on each problem."""
    gaps = [(b.failed - a.failed, b.finite - a.finite) for a, b in zip(first, second, strict=True)]
    tie = Fraction(), Fraction()
    signs = np.array([(gap > tie) - (gap < tie) for gap in gaps])
    ranks = _ranks([max(gap, (-gap[0], -gap[1])) for gap in gaps])
    # The chance of each sum of ranks, counted in halves, if every sign is as likely as the other.
    chances = np.ones(1)
    for halves in (2 * ranks[signs != 0]).astype(int):
        chances = (np.pad(chances, (0, halves)) + np.pad(chances, (halves, 0))) / 2
    won, lost, tied = (float(ranks[signs == sign].sum()) for sign in (1, -1, 0))
    p_value = min(1.0, 2 * float(chances[: round(2 * min(won, lost)) + 1].sum()))
    return SignedRankTest(won + tied / 2, lost + tied / 2, p_value)


def mean_score(values: Any, maximize: bool) -> Mean:
    """The mean of some runs' scores, in a form that sorts the best first."""
    costs = _sample("scores", values) * (-1 if maximize else 1)
    if (costs == -np.inf).any():
        raise ValueError("scores holds an infinitely good value; check maximize")
    finite = [Fraction(repr(cost)) for cost in costs.tolist() if cost < math.inf]
    return Mean(1 - Fraction(len(finite), len(costs)), sum(finite, Fraction()) / len(costs))


def _checked_means(scores: Any, maximize: bool) -> list[list[Mean]]:
    shape = "scores must have a row for each problem, each with the same two or more algorithms"
    try:
        rows = [list(row) for row in scores]
    except TypeError:
        raise TypeError(shape) from None
    if len({len(row) for row in rows}) != 1 or len(rows[0]) < 2:
        raise ValueError(shape)
    return [[mean_score(values, maximize) for values in row] for row in rows]


def _sample(name: str, values: Any) -> np.ndarray:
    sample = np.atleast_1d(as_array(values))
    if sample.ndim != 1 or not len(sample):
        raise ValueError(f"{name} must hold one value a run, got shape {sample.shape}")
    if np.isnan(sample).any():
        raise ValueError(f"{name} holds NaN; give an infeasible run an IGD of inf or an HV of 0")
    return sample


def _centred(row: Sequence[Mean]) -> list[Mean]:
    failed, finite = (sum(part, Fraction()) / len(row) for part in zip(*row, strict=True))
    return [Mean(mean.failed - failed, mean.finite - finite) for mean in row]


def _ranks(values: Sequence[Any]) -> np.ndarray:
    """Ranks from 1, with ties sharing their mean, of anything that sorts."""
    ordered = sorted(values)
    ends = [bisect.bisect_left(ordered, v) + bisect.bisect_right(ordered, v) for v in values]
    return (np.array(ends) + 1) / 2
