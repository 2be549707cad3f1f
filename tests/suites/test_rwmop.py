"""RWMOP against cmo, and against the suite's published nadir points."""

import math

import numpy as np
import pytest
import torch

import torchpps as tp
from torchpps.suites import get_problem


def sample(problem):
    shares = np.random.default_rng(0).random((200, problem.variables))
    return torch.lerp(problem.lower, problem.upper, torch.from_numpy(shares)).numpy()


def as_in_platemo(number, x, f, le):
    """cmo's values, with the terms that it has otherwise than PlatEMO exchanged."""
    match number:
        case 1:
            f[:, 0] += 1.7781 / 16 * (x[:, 0].round() - x[:, 1].round()) * x[:, 2] ** 2
        case 2:
            d1, d2, d3 = x.T[:3]
            inner = 1.6 * d1**3 + 70 * (d2**3 - d1**3)
            f[:, 0] *= np.abs((inner + 7780 * (d3 - d2)) / (inner + 200 * (d3 - d2))) ** 0.5
        case 6 | 13:
            f[:, 0] -= 1.508 * (x[:, 0] - 1) * (x[:, 5] ** 2 + x[:, 6] ** 2)
            if number == 13:
                f[:, 1] = np.sqrt(f[:, 1] ** 2 + 1e6 / x[:, 5] ** 6)
                le[:, 9:] = f[:, 1:] - [1100, 850]
        case 10:
            f[:, 1] *= 0.283 / 1e4
            le = (le + 2e4) * 104 / 1e4 - 2e4
        case 15:
            assert (np.abs(le[:, 6]) <= 1e-12 * (14 + le[:, 1])).all()
            le = np.delete(le, 6, axis=1)
        case 16:
            le[:, 0] /= 1000
    return f, le


@pytest.mark.parametrize("number", [n for n in range(1, 22) if n not in (9, 20)])
def test_values_match_cmo(number):
    peer = getattr(pytest.importorskip("cmo.problems.rcm"), f"RCM{number}")()
    problem = get_problem(f"rwmop{number}")
    bounds = np.array([peer.xl, peer.xu], dtype=float)
    bounds[:, problem.integers] = bounds[:, problem.integers].round()
    if number in (10, 11):
        bounds[:, 0] = (0.1, 2) if number == 10 else (0.01, 0.45)
    np.testing.assert_array_equal([problem.lower, problem.upper], bounds)
    x = sample(problem)
    f, le = as_in_platemo(number, x, *peer.evaluate(x, return_values_of=["F", "G"]))
    ours = problem.evaluate(x)
    np.testing.assert_allclose(ours.f, f, rtol=1e-9)
    np.testing.assert_allclose(-ours.ge, le, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("number", "objective", "x"),
    [
        (1, 0, [62, 31, 200, 200]),
        (5, 0, [80, 110, 3000, 20]),
        (9, 0, [3, 3, 2**0.5, 3]),
        (9, 1, [1, 2**0.5, 2**0.5, 1]),
        (16, 0, [0.05, 0.2]),
        (21, 0, [1.3, 2.5, 1.3, 1.3, 1.3, 1.3]),
        (21, 1, [1.7, 3.5, 1.7, 1.7, 1.7, 1.7]),
    ],
)
def test_an_end_of_the_front_gives_the_published_nadir(number, objective, x):
    problem = get_problem(f"rwmop{number}")
    ours = problem.evaluate(np.array(x, dtype=float))
    assert ours.violation == 0
    assert ours.f[objective] == pytest.approx(problem.reference_point[objective], rel=1e-6)


def test_the_thrust_bearing_matches_cmo_once_its_brackets_are_moved(monkeypatch):
    """cmo subtracts 10.04 inside the outer logarithm, and so its oil has no temperature."""
    module = pytest.importorskip("cmo.problems.rcm")
    problem = get_problem("rwmop20")
    x = sample(problem)
    with monkeypatch.context() as patch:
        patch.setattr(module.np, "maximum", lambda inner, _: (inner + 10.04) / 10**10.04)
        theirs = module.RCM20()._fn(x)
    ours = problem.evaluate(x)
    np.testing.assert_allclose(torch.cat([ours.f, -ours.ge], dim=1), theirs, rtol=1e-8)


def test_a_bearing_with_equal_radii_is_infeasible_and_finite():
    ours = get_problem("rwmop20").evaluate([16, 16, 8e-6, 3])
    assert ours.f.isfinite().all()
    assert 100_000 < ours.violation < math.inf


def test_a_run_has_whole_integers_and_is_scored_from_the_reference_point(device):
    problem = get_problem("rwmop15")
    result = tp.minimize(
        problem, "nsga2-cdp", evaluations=3000, seeds=1, device=device, progress=False
    )
    whole = result[0].x[:, [0, 2]]
    assert torch.equal(whole, whole.round())
    assert result.reference_point.tolist() == [27.942662, 187991.19]
    assert result.hypervolume() > 0
    with pytest.raises(ValueError, match="no known front"):
        problem.pareto_front()
