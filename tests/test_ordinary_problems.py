"""The scores of ordinary_problems.py are right, and its stored figures are current."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pypower.api import case14, ppoption, runopf

sys.path.insert(0, str(Path(__file__).parent.parent / "experiments" / "benchmarks"))

import ordinary_problems
from ordinary import SETS, measuring, power_flow
from ordinary.ingredients import hash_noise
from ordinary.yardstick import Yardstick

NOTHING = np.empty((0, 2))


def test_hypervolume_is_scored_against_the_mean_of_all_the_opponents_runs():
    stick = Yardstick([10, 0], [20, 100], 2, [0.5, 0.25, None], 1000)
    # Scaled, these are (0, 1) and (1, 0), which dominate three quarters of the box to (2, 2).
    assert stick.score(np.array([[10, 100], [20, 0], [31, -50]])) == pytest.approx(0.75 / 0.25)
    assert stick.score(np.array([[31, -50]])) == 0
    assert stick.score(NOTHING) == 0


def test_many_objectives_get_a_repeatable_estimate():
    stick, f = Yardstick([0] * 10, [1] * 10, 1.2, [1.0], 1000), np.full((1, 10), 0.2)
    assert stick.score(f) == stick.score(f) == pytest.approx(1.2**-10, rel=0.03)


@pytest.mark.parametrize(
    ("theirs", "ours", "score"),
    [([3, 5, None], 4, 1), ([4], 2, 2), ([4], 8, 0.5), ([-4], -8, 2), ([-4], -2, 0.5)],
)
def test_a_lower_single_objective_scores_higher(theirs, ours, score):
    assert Yardstick([0], [0], 1.2, theirs, 1000).score(np.array([[9], [ours]])) == score


def test_any_feasible_run_beats_an_opponent_that_found_nothing():
    stick = Yardstick([0, 0], [1, 1], 2, [None, None], 1000, exact=0.5)
    assert stick.score(np.array([[1, 1]])) == pytest.approx(1 + 0.25 / 0.5)
    assert stick.score(NOTHING) == 0


def test_every_case_evaluates_and_has_figures_for_its_budget():
    assert [len(cases) for cases in SETS.values()] == [10, 10, 10, 1]
    for cases in SETS.values():
        for build in cases.values():
            case = build()
            assert case.yardstick.evaluations == case.evaluations
            f = case.problem.evaluate(case.problem.upper).f
            assert f.shape == (len(case.yardstick.ideal),)


def test_stored_exact_figures_are_what_measuring_gives():
    case = SETS["hard"]["resources"]()
    assert measuring.against_exact(case).figures == pytest.approx(case.yardstick.figures)
    cost = runopf(case14(), ppoption(VERBOSE=0, OUT_ALL=0))["f"]
    assert cost == pytest.approx(power_flow.PYPOWER_COST, rel=1e-6)
    cheapest = SETS["power-flow"]["power_flow"]().yardstick.ideal[0]
    assert cheapest == pytest.approx(cost, rel=1e-4)


def test_the_rival_ties_with_itself():
    case = replace(SETS["tuning"]["tnk_tiny"](), evaluations=100)
    stick = measuring.against_rival(case)
    scores = [stick.score(measuring.nsga2_front(case, seed)) for seed in measuring.RIVAL_SEEDS]
    assert np.mean(scores) == pytest.approx(1)


def test_noise_depends_on_the_point_alone():
    x = 0.5 + 1e-12 * np.random.default_rng(0).random((2000, 3))
    noise = hash_noise(x)
    assert np.array_equal(noise[::-1], hash_noise(x[::-1]))
    assert (noise.mean(), noise.std()) == pytest.approx((0, 3**-0.5), abs=0.04)


def test_the_script_prints_scores_and_refuses_an_unknown_problem(capsys):
    ordinary_problems.main(["nsga2-cdp", "--problems", "tnk_tiny", "--param", "population=20"])
    name, _, mean, _, worst = capsys.readouterr().out.split()
    assert name == "tnk_tiny"
    assert 0.3 < float(worst) < float(mean) < 1.5
    with pytest.raises(SystemExit, match="2"):
        ordinary_problems.main(["nsga2-cdp", "--problems", "tnk"])
    assert "tnk_tiny" in capsys.readouterr().err
