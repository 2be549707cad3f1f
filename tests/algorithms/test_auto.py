"""pps-auto on problems with exact answers, and what it spends."""

import sys

import numpy as np
import pytest
import torch

import torchpps as tp
from tests.conftest import ROOT
from tests.helpers import FRONT, assert_same_results, objectives, quick, unit_problem

sys.path.insert(0, str(ROOT / "experiments" / "benchmarks"))
from ordinary import SETS, power_flow


@pytest.mark.parametrize("name", SETS["hard"])
def test_it_solves_the_hard_problems_with_a_third_of_their_budget(name, device):
    case = SETS["hard"][name]()
    budget = max(case.evaluations // 3, 500)
    result = tp.minimize(case.problem, "pps-auto", seeds=2, evaluations=budget, device=device)
    assert case.score(result).min() > 0.97


def test_it_meets_the_power_flows_equalities_near_the_least_cost(device):
    problem = SETS["power-flow"]["power_flow"]().problem
    result = tp.minimize(problem, "pps-auto", seeds=2, evaluations=20_000, device=device)
    assert max(power_flow.cost_ratios(result)) < 1.01


def test_it_pushes_through_infeasible_regions(device):
    result = tp.minimize(
        tp.get_problem("lircmop7"), "pps-auto", seeds=2, evaluations=60_000, device=device
    )
    assert result.igd().max() < 0.01


class Counted:
    """A sphere of 40 variables that counts forward and backward passes, point by point."""

    def __init__(self, convert=lambda x: x):
        self.forward = self.backward = 0
        self._convert = convert

    def __call__(self, x):
        self.forward += len(x)
        if x.requires_grad:
            x.register_hook(lambda gradient: setattr(self, "backward", self.backward + len(x)))
        x = self._convert(x)
        return tp.Evaluation([((x - 0.2) ** 2).sum(1), ((x - 0.7) ** 2).sum(1)], ge=x[:, 0] - 0.3)

    def solve(self, **options):
        problem = unit_problem(self, 40)
        return tp.minimize(problem, "pps-auto", seeds=1, evaluations=2003, device="cpu", **options)


def test_every_forward_and_backward_pass_is_paid_for():
    function = Counted()
    assert function.solve()[0].evaluations == function.forward + function.backward == 2003
    assert function.backward > 100


@pytest.mark.parametrize("convert", [torch.Tensor.numpy, torch.Tensor.detach])
def test_a_function_without_autograd_is_tried_once_and_then_differenced(convert):
    function = Counted(convert)
    result = function.solve()
    assert function.backward == 0
    assert 1997 <= function.forward <= result[0].evaluations == 2003
    assert result.merged_front().f.sum(1).min() < 5.5  # The least sum is 5; random points have 10.


@pytest.mark.parametrize(
    "blur",
    [
        lambda x: (x * 2**20).round() / 2**20,
        lambda x: x.detach() + 1e-3 * x,
        lambda x: x + torch.where(x > 2, (x - 2).sqrt(), 0),
    ],
    ids=["rounded", "partly detached", "NaN gradients"],
)
def test_false_gradients_are_found_out_and_give_way_to_finite_differences(blur):
    def function(x):
        y = blur(x)
        f = [y[:, 0], 1 - y[:, 0] + y[:, 1:].square().sum(1)]
        return tp.Evaluation(f, eq=y[:, 2:8].square() + y[:, 8:14] - 0.7)

    problem = unit_problem(function, 20)
    result = tp.minimize(problem, quick("pps-auto"), seeds=2, evaluations=6000, device="cpu")
    # Each pair is least at a² = 0.2 and b = 0.5, where it adds 0.45.
    assert [run.f[:, 1].min().item() for run in result] == pytest.approx([2.7] * 2, abs=0.04)


@pytest.mark.parametrize("convert", [lambda x: x, torch.Tensor.detach])
def test_a_checkpoint_remembers_whether_there_is_autograd(convert, tmp_path):
    path = tmp_path / "checkpoint"
    Counted(convert).solve(checkpoint=path, callback=lambda optimizer: optimizer.generation == 9)
    assert_same_results(Counted(convert).solve(checkpoint=path), Counted(convert).solve())


@pytest.mark.filterwarnings("ignore:.*single draws")
@pytest.mark.parametrize("evaluations", [4, 9, 11, 200, 1234])
def test_it_spends_any_budget_exactly(evaluations):
    points = []
    problem = tp.Problem.from_numpy(
        lambda x: points.append(len(x)) or x, [0, 0], [1, 1], noisy=True
    )
    result = tp.minimize(problem, "pps-auto", seeds=1, evaluations=evaluations, device="cpu")
    assert sum(points) == result[0].evaluations == evaluations


def test_population_limits_what_is_returned_and_not_what_searches(device):
    options = {"seeds": 1, "evaluations": 10_000, "device": device}
    few, many = (tp.PPSAuto(population=count) for count in (7, 300))
    shapes = {tp.Optimizer(unit_problem(), each, **options).ask().shape for each in (few, many)}
    assert len(shapes) == 1
    assert [len(tp.minimize(unit_problem(), each, **options)[0].f) for each in (few, many)] == [
        7,
        300,
    ]


def test_it_is_good_long_before_the_end_of_a_vast_budget(device):
    case = SETS["hard"]["lever"]()
    result = tp.minimize(
        case.problem,
        "pps-auto",
        seeds=1,
        evaluations=10**9,
        device=device,
        callback=lambda optimizer: optimizer.evaluations_used >= 30_000,
    )
    assert case.score(result).min() > 0.95


@pytest.mark.parametrize("algorithm", ["pps-auto", "nsga2-cdp"])
def test_a_run_stops_once_it_has_converged_and_not_before(algorithm, device):
    options = {"seeds": 2, "evaluations": 10**7, "stop_at_convergence": True, "device": device}
    result = tp.minimize(unit_problem(), algorithm, **options)
    assert result[0].evaluations < 200_000
    assert result.igd(FRONT).max() < 0.003


def test_convergence_does_not_depend_on_units():
    def used(scale):
        problem = unit_problem(lambda x: scale * objectives(x))
        options = {"seeds": 1, "evaluations": 10**6, "stop_at_convergence": True, "device": "cpu"}
        return tp.minimize(problem, tp.NSGA2CDP(population=20), **options)[0].evaluations

    assert used(2.0**-60) == used(1) < 10**6


def test_a_front_that_spans_decades_keeps_its_ends(device):
    problem = tp.Problem(lambda x: [x.prod(1), 1 / (x[:, 1] * x[:, 0] ** 3)], [0.1, 0.1], [2, 4])
    result = tp.minimize(problem, "pps-auto", seeds=2, evaluations=6000, device=device)
    for run in result:
        assert run.f.amin(0).tolist() == pytest.approx([0.01, 1 / 32], rel=0.05)


def test_fifteen_objectives_reach_the_sphere(device):
    problem = tp.get_problem("c2dtlz2", objectives=15)
    result = tp.minimize(problem, "pps-auto", seeds=1, evaluations=15_000, device=device)
    assert result[0].f.norm(dim=1).median() < 1.1  # Random points have 1.8.


def test_the_logged_shares_add_up_and_follow_what_pays():
    case = SETS["hard"]["resources"]()
    result = tp.minimize(case.problem, "pps-auto", seeds=3, evaluations=10_000, device="cpu")
    curves = result.history.diagnostics
    for kind in ("move_", "source_"):
        total = sum(curve for name, curve in curves.items() if name.startswith(kind))
        np.testing.assert_allclose(total, 1, rtol=1e-6)
    assert curves["move_descent"][5:].mean() > 2 * curves["move_rescale"][5:].mean()


def test_it_refuses_to_go_without_its_archive():
    with pytest.raises(ValueError, match="always returns its archive"):
        tp.PPSAuto(archive=False)


def test_adam_ends_precisely_on_an_optimum_near_the_bounds():
    def bowl(x):
        distance = ((x[:, 1:] - 0.97) * torch.logspace(0, 1, 59)).square().sum(1, keepdim=True)
        return torch.stack([x[:, 0], 1 - x[:, 0]], 1).square() + distance

    (run,) = tp.minimize(unit_problem(bowl, 60), "pps-auto", seeds=1, evaluations=5000)
    assert (run.x[:, 1:] - 0.97).abs().amax(1).median() < 0.003


class WrapsItsNote(tp.PPSAuto):
    def ask(self, state, context):
        offspring, note = super().ask(state, context)
        return offspring, {"inner": note}

    def tell(self, state, note, children, context):
        return super().tell(state, note["inner"], children, context)


class Contracts(tp.PPSAuto):
    def ask(self, state, context):
        return 0.5 + 0.9 * (state.population.x - 0.5), None


def with_adam(kind):
    problem, options = unit_problem(variables=30), {"seeds": 1, "evaluations": 600}
    return tp.minimize(problem, kind(surrogate=False), device="cpu", **options)


def test_a_subclass_that_wraps_the_note_keeps_adams_steps():
    assert torch.equal(with_adam(WrapsItsNote)[0].f, with_adam(tp.PPSAuto)[0].f)


def test_a_subclass_may_breed_the_children_where_adam_would():
    assert (with_adam(Contracts)[0].x[:, 1:] - 0.5).abs().amax(1).min() < 0.1
