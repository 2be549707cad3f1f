import csv
import itertools
import math

import numpy as np
import pytest
import torch
from scipy import stats
from statsmodels.stats.multitest import multipletests

from torchpps.metrics.adjustments import ADJUSTMENTS, adjust_p_values
from torchpps.metrics.statistics import critical_difference, friedman_test, rank_sum_test

INF = math.inf
# From the tables of Fan et al.'s PPS-M2M paper; experiments/published/README.md has the credit.
ALGORITHMS = ["pps-m2m", "m2m", "moead-epsilon", "moead-cdp", "moead-sr", "c-moead", "nsga2-cdp"]
PRINTED_RANKS = {
    "igd": [1.1429, 2.9286, 4.6786, 4.8929, 3.1429, 5.5714, 5.6429],
    "hv": [1.0714, 2.9286, 4.8214, 4.8929, 3.2143, 5.3571, 5.7143],
}
# In millionths: unadjusted, Holm, Hochberg, Hommel, Holland, Rom, Finner, Li.
PRINTED_P = {
    "igd": [
        [28739] * 8,
        [15, 45, 45, 45, 45, 45, 22, 15],
        [4, 17, 17, 17, 17, 17, 9, 5],
        [14306, 28612, 28612, 28612, 28407, 28612, 17142, 14515],
        [0] * 8,
        [0] * 8,
    ],
    "hv": [
        [22934] * 8,
        [4, 13, 13, 13, 13, 13, 7, 4],
        [3, 11, 11, 9, 11, 11, 6, 3],
        [8679, 17358, 17358, 17358, 17282, 17358, 10406, 8804],
        [0, 1, 1, 1, 1, 1, 0, 0],
        [0] * 8,
    ],
}


def published_means(root, metric):
    with (root / "experiments" / "published" / "published.csv").open() as file:
        means = {
            (row["problem"], row["algorithm"]): float(row["mean"])
            for row in csv.DictReader(file)
            if (row["source"], row["metric"]) == ("pps-m2m-paper", metric)
        }
    return [[means[f"lircmop{number}", name] for name in ALGORITHMS] for number in range(1, 15)]


@pytest.mark.parametrize("metric", ["igd", "hv"])
def test_the_papers_means_give_its_ranks_and_p_values(root, metric):
    test = friedman_test(published_means(root, metric), maximize=metric == "hv")
    assert test.ranks == pytest.approx(PRINTED_RANKS[metric], abs=5e-5)
    p = test.against(0)
    table = np.column_stack([p, *(adjust_p_values(p, method) for method in ADJUSTMENTS)])
    assert table == pytest.approx(np.array(PRINTED_P[metric]) / 1e6, abs=1e-6)


def test_aligned_ranks_of_the_papers_means(root):
    test = friedman_test(published_means(root, "igd"), aligned=True)
    assert test.statistic == pytest.approx(30.8009, abs=5e-5)
    assert test.p_value == pytest.approx(stats.chi2.sf(30.8009, 6), rel=1e-4)
    assert test.against(0)[0] == pytest.approx(0.329, abs=5e-4)


@pytest.mark.parametrize("seed", range(5))
def test_friedman_matches_scipy_with_ties(seed):
    scores = np.random.default_rng(seed).integers(4, size=(9, 5))
    ours, theirs = friedman_test(torch.from_numpy(scores)), stats.friedmanchisquare(*scores.T)
    assert (ours.statistic, ours.p_value) == pytest.approx((theirs.statistic, theirs.pvalue))


@pytest.mark.parametrize("aligned", [False, True])
def test_equal_algorithms_do_not_differ(aligned):
    test = friedman_test([[0.1] * 3, [0.7] * 3, [INF] * 3], aligned=aligned)
    assert (test.statistic, test.p_value, *test.against(1)) == (0, 1, 1, 1)


def test_rounding_breaks_no_tie_between_aligned_ranks():
    assert friedman_test([[0.1, 0.2], [0.8, 0.7]], aligned=True).ranks.tolist() == [2.5, 2.5]


def test_fewer_infeasible_runs_win_and_then_the_feasible_runs_decide():
    runs = [[0.1, INF, INF], [9, 9, INF], [5, 5, INF], [INF] * 3, [50, 50]]
    assert friedman_test([runs]).ranks.tolist() == [4, 3, 2, 5, 1]


@pytest.mark.parametrize("aligned", [False, True])
def test_an_infeasible_run_counts_as_a_huge_score(aligned):
    random = np.random.default_rng(0)
    runs = np.where(random.random((6, 4, 5)) < 0.2, INF, random.random((6, 4, 5)))
    means = np.minimum(runs, 1e6).mean(axis=2)
    if aligned:
        expected = stats.rankdata(means - means.mean(axis=1, keepdims=True)).reshape(6, 4)
    else:
        expected = stats.rankdata(means, axis=1)
    assert friedman_test(runs, aligned=aligned).ranks == pytest.approx(expected.mean(axis=0))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    {"holm": "holm", "holland": "hs", "hochberg": "sh", "hommel": "hommel"}.items(),
)
@pytest.mark.parametrize("count", [1, 7, 200])
def test_adjustments_match_statsmodels(ours, theirs, count):
    p = (np.random.default_rng(count).random(count) ** 6).round(5)
    expected = multipletests(p, method=theirs)[1]
    assert adjust_p_values(p, ours) == pytest.approx(expected, abs=1e-12)


def test_hommel_is_the_closure_of_simes_tests():
    p = [0.04, 0.011, 0.3, 0.02, 0.02, 0.047]
    subsets = [s for size in range(1, 7) for s in itertools.combinations(range(6), size)]
    simes = {
        subset: min(len(subset) * v / r for r, v in enumerate(sorted(p[i] for i in subset), 1))
        for subset in subsets
    }
    expected = [max(value for subset, value in simes.items() if i in subset) for i in range(6)]
    assert adjust_p_values(p, "hommel") == pytest.approx(expected)


def test_roms_levels_make_the_error_rate_exactly_five_percent():
    """Under independent nulls, which is how Rom defined them."""
    count = 6
    # With the larger p-values at 1, a tiny one is multiplied by 0.05 over its level.
    levels = [
        0.05e-9 / adjust_p_values([1e-9] + [1] * others, "rom")[0] for others in range(count)
    ][::-1]
    # The chance that the i-th smallest of `count` uniforms exceeds levels[i], for every i.
    volume = np.polynomial.Polynomial([1])
    for level in levels:
        volume = volume.integ(lbnd=level)
    assert math.factorial(count) * volume(1) == pytest.approx(0.95, abs=1e-9)


@pytest.mark.parametrize("method", ADJUSTMENTS)
def test_adjustments_at_the_extremes(method):
    zero, one, tiny = adjust_p_values([0, 1, 1e-30], method)
    assert (zero, one) == (0, 1)
    assert tiny >= 1e-30
    assert adjust_p_values([], method).size == 0


def test_rank_sum_sees_past_tied_medians():
    low, high = [1] * 14 + [2] * 16, [2] * 16 + [3] * 14
    assert (rank_sum_test(low, high).sign, rank_sum_test(high, low).sign) == (-1, 1)
    assert rank_sum_test([2] * 30, [2] * 30) == rank_sum_test([INF] * 30, [INF] * 30) == (0, 1)
    assert rank_sum_test([INF] * 20 + [0] * 2, [1] * 30).sign == 1


@pytest.mark.parametrize("sizes", [(1, 1), (3, 3), (4, 6), (8, 8), (30, 25)])
def test_rank_sum_matches_scipy(sizes):
    random = np.random.default_rng(1)
    first, second = random.random(sizes[0]), random.random(sizes[1]) + 0.3
    expected = stats.mannwhitneyu(first, second).pvalue
    assert rank_sum_test(first, second).p_value == pytest.approx(expected)


def test_three_tied_runs_each_prove_nothing():
    assert rank_sum_test([0] * 3, [1] * 3) == (0, pytest.approx(2 / math.comb(6, 3)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: friedman_test([[1, 2], [1]]), "same two or more"),
        (lambda: friedman_test([1, 2]), "a row for each problem"),
        (lambda: friedman_test([]), "a row for each problem"),
        (lambda: friedman_test([[1, math.nan]]), "NaN"),
        (lambda: friedman_test([[1, INF]], maximize=True), "check maximize"),
        (lambda: friedman_test([[1, 2]]).against(2), "control"),
        (lambda: rank_sum_test([], [1]), "first"),
        (lambda: adjust_p_values([0.1], "homel"), "did you mean 'hommel'"),
        (lambda: adjust_p_values([1.5]), "from 0 to 1"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_critical_differences_follow_the_published_table():
    # Demšar (2006), Table 5a, for 2 to 10 algorithms.
    quantiles = [1.960, 2.343, 2.569, 2.728, 2.850, 2.949, 3.031, 3.102, 3.164]
    for k, quantile in enumerate(quantiles, 2):
        expected = quantile * math.sqrt(k * (k + 1) / (6 * 14))
        assert critical_difference(k, 14) == pytest.approx(expected, rel=5e-4)
