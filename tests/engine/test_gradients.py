"""Requests for gradients, by an algorithm of one's own and by the built-in ones."""

from dataclasses import dataclass

import pytest
import torch

import torchpps as tp
from tests.helpers import assert_same_results, quick
from torchpps import toolkit
from torchpps.engine import capacity

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
OPTIONS = {"seeds": 3, "evaluations": 4 + 20 * 30, "device": "cpu", "dtype": "float64"}


def bowls(x):
    return tp.Evaluation([(x - 0.2).square().sum(1), -(x - 0.8).square().sum(1)], ge=x[:, 1] ** 3)


def problem(**options):
    return tp.Problem(bowls, [0.01] * 3, [1] * 3, maximize=[1], **options)


@dataclass(frozen=True, kw_only=True)
class Descent(tp.Algorithm):
    """Each point descends its own weighted sum, by a loss or by the Jacobian."""

    population: int = 4
    uses_loss: bool = True
    count: int | None = None
    allowance: int = 20

    def batch_sizes(self, variables, evaluations):
        return self.population, self.allowance

    def init(self, first, context):
        return first, first.x

    def ask(self, state, context):
        weight = (
            torch.linspace(0, 1, self.population).to(state.memory).expand(len(state.memory), -1)
        )
        loss = self.weighted_sum if self.uses_loss else None
        return toolkit.GradientRequest(state.memory, self.count, loss), weight

    def weighted_sum(self, state, weight, children, context):
        weight = weight[:, : children.x.shape[1]]
        return weight * children.f[:, 0] + (1 - weight) * children.f[:, 1]

    def tell(self, state, weight, children, context):
        found, x = context.gradients, children.x.clone()
        if not self.uses_loss:
            weight = weight[:, : found.shape[1], None]
            found = weight * found[:, :, 0] + (1 - weight) * found[:, :, 1]
        x[:, : found.shape[1]] -= 0.4 * found
        return children, x.clamp(context.lower, context.upper)


@pytest.mark.parametrize("uses_loss", [True, False])
def test_gradient_descent_reaches_the_weighted_optima_and_pays_for_its_passes(uses_loss):
    result = tp.minimize(problem(), Descent(uses_loss=uses_loss), **OPTIONS)
    for run in result:
        assert run.x[:, 0].tolist() == pytest.approx([0.2, 0.4, 0.6, 0.8])
        assert run.evaluations == 4 + 30 * 4 * (2 if uses_loss else 4)
    tp.check_algorithm(Descent(uses_loss=uses_loss))


def test_a_jacobian_has_the_signs_and_the_coordinates_of_the_search():
    told = []

    class Listening(Descent):
        def tell(self, state, weight, children, context):
            told.append((context.gradients, children))
            return super().tell(state, weight, children, context)

    algorithm = Listening(uses_loss=False, count=2, allowance=9)
    optimizer = tp.Optimizer(problem(log=[1]), algorithm, **OPTIONS)
    for _ in range(2):
        x = optimizer.ask()
        assert not x.requires_grad
        optimizer.tell(problem().evaluate(x))
    ((found, children),) = told
    assert (x.shape[1], optimizer.evaluations_used) == (1, 4 + 9)
    assert children.violation[0].isinf().tolist() == [False, False, False, True]
    x = optimizer.population.x[:, :2]
    constraint = torch.zeros_like(x).index_copy(2, torch.tensor([1]), -3 * x[..., 1:2] ** 2)
    expected = torch.stack([2 * (x - 0.2), 2 * (x - 0.8), constraint], dim=2)
    expected[..., 1] *= x[..., 1:2]
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("count", [None, 2])
def test_runs_in_parts_and_ask_and_tell_get_the_same_gradients(count, monkeypatch):
    expected = tp.minimize(problem(), Descent(count=count), **OPTIONS)
    monkeypatch.setattr(capacity, "runs_at_once", lambda size, device: 2)
    optimizer = tp.Optimizer(problem(), Descent(count=count), **OPTIONS)
    while not optimizer.done:
        optimizer.tell(problem().evaluate(optimizer.ask()))
    assert_same_results(optimizer.result(), expected)


@pytest.mark.parametrize(
    ("given", "algorithm", "message"),
    [
        (problem(), Descent(allowance=7), "cost 8 evaluations, and a generation has 7"),
        (problem(), Descent(count=5), "gradients of 5 among 4 children"),
        (tp.Problem.from_numpy(lambda x: x, [0] * 2, [1] * 2), Descent(), "Descent needs the"),
    ],
)
def test_a_request_that_cannot_be_met_is_refused(given, algorithm, message):
    with pytest.raises(ValueError, match=message):
        tp.minimize(given, algorithm, **OPTIONS)


def test_a_logarithmic_variable_leaves_the_gradients_of_large_plain_ones_alone():
    def function(x):
        rest = ((x[:, 2:] - 98) / 100).square().sum(1) + (x[:, 1].log() / 5).square()
        return [x[:, 0] + rest, 1 - x[:, 0] + rest]

    wide = tp.Problem(function, [0, 0.01] + [0] * 18, [1, 100] + [100] * 18, log=[1])
    optimizer = tp.Optimizer(wide, quick("pps-auto"), seeds=2, evaluations=6000, device="cpu")
    while not optimizer.done:
        optimizer.tell(wide.evaluate(optimizer.ask()))
    assert optimizer._engine.program.task.has_autograd
    assert optimizer.result().merged_front().f.sum(1).median() < 1.01
