"""pps-auto on coupled variables, on rounded, clipped and noisy outputs, and on a network."""

import numpy as np
import pytest
import torch
from scipy.optimize import linprog
from torch import nn

import torchpps as tp
from tests.helpers import assert_same_results, quick


def rotation(size):
    return np.linalg.qr(np.random.default_rng(size).normal(size=(size, size)))[0]


def auto(problem, evaluations, seeds=2, **options):
    return tp.minimize(
        problem, quick("pps-auto"), seeds=seeds, evaluations=evaluations, device="cpu", **options
    )


@pytest.mark.parametrize(
    "cost", [lambda z: (z**2).sum(1), lambda z: np.abs(z).sum(1)], ids=["smooth", "kinked"]
)
def test_a_rotated_bowl_stretched_a_thousandfold_is_solved(cost):
    mixing = rotation(6) * np.logspace(0, 3, 6)
    problem = tp.Problem.from_numpy(lambda x: cost((x - 1) @ mixing), [-5] * 6, [5] * 6)
    for run in auto(problem, 10_000):
        assert run.x[0].tolist() == pytest.approx([1] * 6, abs=1e-3)


def test_the_population_does_not_collapse_in_a_bent_valley():
    turn = rotation(8)

    def function(x):
        place, z = x @ turn[0], x @ turn[1:].T
        rest = (100 * (z[:, 1:] - z[:, :-1] ** 2) ** 2 + (1 - z[:, :-1]) ** 2).sum(1)
        return [place**2 + rest, (1 - place) ** 2 + rest]

    result = auto(tp.Problem.from_numpy(function, [-5] * 8, [5] * 8), 20_000, seeds=5)
    assert np.median([run.f.sum(1).min().item() for run in result]) == pytest.approx(0.5, abs=0.02)


def test_a_stretched_bowl_is_solved_along_a_constraint():
    mixing, normal = rotation(5) * np.logspace(0, 2, 5), np.arange(1.0, 6)

    def function(x):
        return tp.Evaluation(((x @ mixing) ** 2).sum(1), ge=x @ normal - 4)

    least = 4**2 / (normal @ np.linalg.solve(mixing @ mixing.T, normal))  # By Lagrange's rule.
    for run in auto(tp.Problem.from_numpy(function, [-5] * 5, [5] * 5), 8000):
        assert run.f.item() == pytest.approx(least, rel=1e-3)


def test_equalities_that_are_printed_with_two_decimals_are_met():
    def function(x):
        balances = 30 * (x[:, :3] * x[:, 3:] - 1)
        return tp.Evaluation(x.sum(1).round(3), eq=balances.round(2), tolerance=0.05)

    for run in auto(tp.Problem.from_numpy(function, [0] * 6, [3] * 6), 3000):
        assert run.f.item() == pytest.approx(6, abs=0.05)  # All variables are 1.


def test_constraints_that_are_clipped_at_zero_are_followed():
    def function(x):
        return tp.Evaluation((x**2).sum(1), le=(1 - x[:, :8] - x[:, 8:]).clip(min=0))

    for run in auto(tp.Problem.from_numpy(function, [-3] * 16, [3] * 16), 6000):
        assert run.f.item() == pytest.approx(4, rel=0.02)  # All variables are a half.


@pytest.mark.parametrize("given", [torch.clone, torch.detach], ids=["autograd", "differences"])
def test_a_linear_program_with_clipped_constraints_is_solved(given):
    rng = np.random.default_rng(0)
    rows, cost = rng.normal(size=(8, 24)), rng.normal(size=24)

    def function(x):
        x = given(x)
        return tp.Evaluation(x @ x.new_tensor(cost), le=(x @ x.new_tensor(rows.T) - 1).relu())

    least = linprog(cost, A_ub=rows, b_ub=np.ones(8), bounds=(-1, 1)).fun
    result = auto(tp.Problem(function, [-1] * 24, [1] * 24), 5000, seeds=5)
    assert np.median([run.f.item() for run in result]) == pytest.approx(least, rel=1e-4)


class Noisy:
    def __init__(self):
        self._generator = np.random.default_rng(0)
        self.problem = tp.Problem.from_numpy(self, [0] * 4, [1] * 4, noisy=True)

    @staticmethod
    def exact(x):
        rest = ((x[:, 1:] - 0.7) ** 2).sum(1)
        return np.c_[x[:, 0] + rest, (1 - x[:, 0]) ** 2 + rest], x[:, 1] - 0.5

    def __call__(self, x):
        f, le = (v + 0.05 * self._generator.normal(size=v.shape) for v in self.exact(x))
        return tp.Evaluation(f, le=le)

    def errors(self, result):
        """The returned values less the true ones, and the true constraint."""
        x, f = (torch.cat([getattr(run, name) for run in result]).numpy() for name in "xf")
        true_f, true_le = self.exact(x)
        return f - true_f, true_le


def test_a_noisy_functions_points_are_truly_feasible_and_their_values_honest():
    noisy = Noisy()
    result = auto(noisy.problem, 6000, seeds=3)
    errors, constraint = noisy.errors(result)
    assert len(errors) > 30
    assert np.abs(errors.mean(0)).max() < 0.005
    assert errors.std() < 0.015  # A single draw has 0.05.
    assert (constraint <= 0).mean() > 0.95
    assert np.median(constraint) > -0.1


@pytest.mark.parametrize(
    ("name", "callback"), [("nsga2-cdp", None), ("pps-auto", lambda o: o.generation == 50)]
)
def test_single_draws_come_with_a_warning(name, callback):
    noisy = Noisy()
    with pytest.warns(RuntimeWarning, match="single draws"):
        result = tp.minimize(noisy.problem, name, seeds=3, evaluations=6000, callback=callback)
    assert noisy.errors(result)[0].mean() < -0.02


def test_a_run_that_stops_while_it_measures_resumes_to_the_same_means(tmp_path):
    problem = tp.Problem.from_numpy(lambda x: Noisy.exact(x)[0], [0] * 4, [1] * 4, noisy=True)
    with pytest.warns(RuntimeWarning, match="single draws"):
        auto(problem, 1000, checkpoint=tmp_path / "c", callback=lambda o: o.evaluations_used > 900)
    assert_same_results(auto(problem, 1000, checkpoint=tmp_path / "c"), auto(problem, 1000))


def test_a_network_is_trained_about_as_well_as_by_adam():
    torch.manual_seed(0)
    inputs = torch.randn(64, 6)
    targets = torch.stack([inputs[:, 0] * inputs[:, 1], (2 * inputs[:, 2]).sin()], dim=1)
    network = nn.Sequential(nn.Linear(6, 8), nn.Tanh(), nn.Linear(8, 2))

    def losses(model):
        return list((model(inputs) - targets).square().mean(0))

    result = auto(tp.Problem.from_module(network, losses, bound=3), 6000)
    adam = torch.optim.Adam(network.parameters(), 0.03)
    for _ in range(300):
        adam.zero_grad()
        (loss := sum(losses(network))).backward()
        adam.step()
    for run in result:
        assert run.f.sum(1).min() < 2 * loss.item() < 0.2  # An untrained one has over 1.
