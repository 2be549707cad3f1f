"""The regressions that pps-auto descends on a noisy function."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import torchpps as tp
from torchpps.algorithms.auto import regression_step, response_surface

CENTRE = np.array([0.55, 0.6, 0.45])


def exact(x):
    """An objective, and an inequality that cuts its minimum off."""
    return np.c_[((x - CENTRE) ** 2) @ [1, 2, 3], x[:, 0] + x[:, 1] - 1.05]


def fitted(points, function, noise):
    rng = np.random.default_rng(0)
    x = 0.5 + rng.normal(size=(4000, 3)) * [0.15, 0.1, 0.07]
    y = function(x)
    y = y + noise * rng.normal(size=y.shape)
    return response_surface.fit(*map(torch.tensor, (points, x, y)))


def test_surfaces_have_the_functions_values_slopes_and_noise():
    point = np.full((1, 3), 0.5)
    surfaces, _ = fitted(point, exact, 0.02)
    slopes = [2 * (point[0] - CENTRE) * [1, 2, 3], [1, 1, 0]]
    assert surfaces.value.numpy() == pytest.approx(exact(point), abs=0.003)
    assert surfaces.slope[0].numpy() == pytest.approx(np.array(slopes), abs=0.04)
    assert surfaces.error.numpy() == pytest.approx(0.02, rel=0.2)


def test_a_wavy_output_is_fitted_locally():
    point = np.full((1, 3), 0.5)
    surfaces, _ = fitted(point, lambda x: np.cos(20 * (x[:, :1] - 0.5)), 0.02)
    assert surfaces.value.item() == pytest.approx(1, abs=0.03)  # All the data give under 0.6.


@pytest.mark.parametrize("kind", ["ineq", "eq"])
def test_descent_ends_at_slsqps_optimum(kind):
    start = np.array([[0.45, 0.5, 0.5], [0.55, 0.55, 0.4]])
    surfaces, reach = fitted(start, exact, 0.005)
    flags = torch.ones(3, dtype=torch.bool), torch.tensor([kind == "eq"])
    step = regression_step.descent(torch.tensor(start), surfaces, reach, *flags, 10_000)
    limit = {"type": kind, "fun": lambda x: -exact(x[None])[0, 1]}
    best = minimize(lambda x: exact(x[None])[0, 0], start[0], constraints=limit).x
    assert start + step.numpy() == pytest.approx(np.stack([best, best]), abs=0.015)


def awkward(x):
    """With a fixed variable, an integer, a constant constraint and a region that fails."""
    rest = (x[:, 1] - 0.6) ** 2 + (x[:, 3] - 2) ** 2 + 0.05 * np.sin(1e5 * x[:, :2].sum(1))
    rest = np.where(x[:, 1] > 0.8, np.nan, rest)
    return tp.Evaluation([x[:, 0] + rest, 1 - x[:, 0] + rest], le=[x[:, 1] - 0.5, 0 * x[:, 0] - 1])


@pytest.mark.filterwarnings("ignore:.*NaN")
def test_a_run_ignores_its_batch_and_keeps_to_its_variables():
    problem = tp.Problem.from_numpy(awkward, [0, 0, 3, 0], [1, 1, 3, 5], integers=[3], noisy=True)
    both, alone = (
        tp.minimize(problem, "pps-auto", seeds=seeds, evaluations=2000, device="cpu")
        for seeds in ([0, 1], [1])
    )
    assert torch.equal(both[1].x, alone[0].x)
    assert len(alone[0].x) > 8
    assert alone[0].x[:, 2:].unique(dim=0).tolist() == [[3, 2]]
    assert 0.47 < alone[0].x[:, 1].median() <= 0.5


@pytest.mark.filterwarnings("error")
def test_the_smallest_batch_still_measures_its_result():
    rng = np.random.default_rng(0)

    def function(x):
        return (x[:, 0] - 0.3) ** 2 + 0.02 * rng.normal(size=len(x))

    problem = tp.Problem.from_numpy(function, [0], [1], noisy=True)
    (run,) = tp.minimize(
        problem, tp.PPSAuto(batch_size=4, surrogate=False), seeds=1, evaluations=1000, device="cpu"
    )
    assert run.x.item() == pytest.approx(0.3, abs=0.05)
    assert run.f.item() == pytest.approx(0, abs=0.01)  # The luckiest draw is about -0.06.
