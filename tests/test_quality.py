"""The algorithms against independent yardsticks: published tables, pymoo, and a plain MOEA/D."""

import csv

import moocore
import numpy as np
import pytest
import torch
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.optimize import minimize as pymoo_minimize
from pymoo.problems import get_problem as pymoo_problem

import torchpps as tp
from tests.plain_moead import CURVED_FRONT, curved, plain_moead


@pytest.fixture(scope="module")
def published(root):
    with (root / "experiments" / "published" / "published.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["metric"] == "igd"]
    return {(row["source"], row["algorithm"], row["problem"]): float(row["mean"]) for row in rows}


@pytest.mark.parametrize(
    ("algorithm", "problem", "evaluations", "yardstick"),
    [
        (tp.PPSM2M(), "lircmop7", 300_000, ("pps-m2m-paper", "pps-m2m")),
        (tp.PPSM2M(normalize=False), "lircmop2", 300_000, ("pps-m2m-paper", "pps-m2m")),
        (tp.PPSMOEAD(normalize=False), "lircmop5", 300_000, ("pps-paper", "pps-moead")),
        (tp.PPSPlus(), "lircmop3", 300_000, ("vamos-rerun", "pps-moead")),
        (tp.PPSGradient(), "lircmop5", 60_000, ("pps-m2m-paper", "pps-m2m")),
        (tp.PPSGradient(), "lircmop13", 60_000, ("pps-m2m-paper", "pps-m2m")),
    ],
    ids=lambda value: getattr(value, "name", None),
)
def test_igd_beats_the_published_mean(
    published, device, algorithm, problem, evaluations, yardstick
):
    result = tp.minimize(
        tp.get_problem(problem), algorithm, seeds=2, evaluations=evaluations, device=device
    )
    assert result.igd().mean() < published[*yardstick, problem]


def test_a_short_run_finds_the_cheap_end_of_the_welded_beam(device):
    problem = tp.Problem.from_pymoo(pymoo_problem("welded_beam"))
    result = tp.minimize(problem, seeds=4, evaluations=60_000, device=device)
    assert max(run.f[0, 0] for run in result) < 1.25 * 2.38


def test_nsga2_matches_pymoos(device):
    problem, reference = pymoo_problem("tnk"), [1.2, 1.2]
    theirs = pymoo_minimize(problem, NSGA2(pop_size=100), ("n_eval", 6000), seed=0).F
    ours = tp.minimize(
        tp.Problem.from_pymoo(problem),
        tp.NSGA2CDP(population=100),
        seeds=3,
        evaluations=6000,
        device=device,
    )
    assert ours.hypervolume(reference).mean() == pytest.approx(
        moocore.hypervolume(theirs, ref=reference), rel=0.01
    )


def test_batched_moead_keeps_up_with_one_child_at_a_time(device):
    def function(x):
        f, violation = curved(x)
        return tp.Evaluation(f, le=violation)

    problem, algorithm = (
        tp.Problem.from_numpy(function, [0] * 10, [1] * 10),
        tp.MOEADCDP(population=100, normalize=False),
    )
    # It cannot build on a child within a generation, so it gets half as many more.
    batched = tp.minimize(problem, algorithm, seeds=8, evaluations=3000, device=device)
    plain = np.mean(
        [tp.igd(plain_moead(curved, 10, 100, 20, seed), CURVED_FRONT) for seed in range(8)]
    )
    assert 0.5 < batched.igd(CURVED_FRONT).mean() / plain < 1.1


def test_gradients_pull_onto_two_equalities_at_once(device):
    def function(x):
        ring = x[:, 2:].square().sum(1) - 1
        return tp.Evaluation(
            [x[:, 0], 1 - x[:, 1]], eq=[x[:, 0] - x[:, 1] + x[:, 2:].mean(1) ** 2, ring]
        )

    result = tp.minimize(
        tp.Problem(function, [0, 0] + [-1] * 20, [1] * 22),
        "pps-gradient",
        seeds=2,
        evaluations=30_000,
        device=device,
    )
    t = torch.linspace(0, 1, 100)
    assert result.igd(torch.stack([t, 1 - t], 1)).max() < 0.02


def test_a_short_run_of_pps_plus_escapes_the_local_fronts_of_dtlz1(device):
    problem = tp.Problem.from_pymoo(pymoo_problem("dc1dtlz1"))
    result = tp.minimize(problem, "pps-plus", seeds=4, evaluations=60_000, device=device)
    # The objectives sum to 0.5 on the true front, and to 1, 1.5 and so on on the local ones.
    assert np.mean([run.f.sum(1).median() for run in result]) < 1.3
