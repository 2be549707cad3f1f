import contextlib

import numpy as np
import pytest
import torch

import torchpps as tp
from torchpps.problem.gradients import jacobian_at_once


def known(x):
    a, b, c = x.unbind(1)
    return tp.Evaluation([a * b, c.sin()], le=a**2, eq=[a + 2 * c, b**3])


KNOWN = tp.Problem(known, [0] * 3, [1] * 3, maximize=[0])
WITHOUT_GRADIENT = {
    "numpy": tp.Problem.from_numpy(lambda x: x**2, [0, 0], [1, 1]),
    "pointwise": tp.Problem.from_pointwise(lambda x: x**2, [0, 0], [1, 1]),
    "detached": tp.Problem(lambda x: x.detach() ** 2, [0, 0], [1, 1]),
    "calls numpy": tp.Problem(lambda x: x.cpu().numpy() ** 2, [0, 0], [1, 1]),
    "detached constraint": tp.Problem(
        lambda x: tp.Evaluation(x**2, le=x.detach() - 2), [0, 0], [1, 1]
    ),
    "only weights": tp.Problem(
        lambda x: x.detach() * x.new_ones(2, requires_grad=True), [0, 0], [1, 1]
    ),
}


@pytest.mark.parametrize("mode", [contextlib.nullcontext, torch.no_grad, torch.inference_mode])
def test_rows_are_the_derivatives_in_any_grad_mode(mode, device):
    with mode():
        found = KNOWN.jacobian(torch.tensor([1.0, 2.0, 0.0], device=device))
    assert found.f.tolist() == [[2, 1, 0], [0, 0, 1]]
    assert found.le.tolist() == [[2, 0, 0]]
    assert found.ge is None
    assert found.eq.tolist() == [[1, 0, 2], [0, 12, 0]]
    assert not found.f.requires_grad


@pytest.mark.parametrize("name", ["lircmop7", "lircmop14", "mw3"])
def test_a_batch_agrees_with_finite_differences(name):
    problem = tp.get_problem(name, variables=6)
    x = np.random.default_rng(0).uniform(0.1, 0.9, (2, 3, 6))
    found = problem.jacobian(x)
    steps = 1e-6 * np.eye(6)
    ahead, behind = (problem.evaluate(x[..., None, :] + step) for step in (steps, -steps))
    torch.testing.assert_close(found.f, (ahead.f - behind.f).mT / 2e-6, rtol=1e-5, atol=1e-6)
    torch.testing.assert_close(found.ge, (ahead.ge - behind.ge).mT / 2e-6, rtol=1e-5, atol=1e-5)


def test_one_backward_pass_a_row_leaves_other_gradients_alone():
    layer, passes = torch.nn.Linear(4, 3), []

    def function(x):
        x.register_hook(lambda gradient: passes.append(len(gradient)))
        return layer(x)

    x = torch.zeros(5, 7, 4, requires_grad=True)
    found = tp.Problem(function, [0] * 4, [1] * 4).jacobian(x)
    assert passes == [35] * 3
    assert torch.equal(found.f, layer.weight.expand(5, 7, 3, 4))
    assert layer.weight.grad is None
    assert x.grad is None


@pytest.mark.parametrize("kind", WITHOUT_GRADIENT)
def test_a_function_without_gradient_is_refused(kind, device):
    problem = WITHOUT_GRADIENT[kind]
    with pytest.raises(ValueError, match=r'jacobian needs .* gradient-free .* "pps-plus"'):
        problem.jacobian(torch.ones(2, device=device))
    result = tp.minimize(problem, tp.PPSM2M(population=20), seeds=1, evaluations=20, device=device)
    with pytest.raises(ValueError, match=r'polish needs .* gradient-free .* "pps-plus"'):
        tp.polish(problem, result, device=device)


def test_a_wrong_shape_is_refused():
    with pytest.raises(ValueError, match=r"expected \(\.\.\., 3\)"):
        KNOWN.jacobian([[1, 2]])


def test_one_batched_backward_pass_gives_the_jacobian_of_each_leafs_points():
    leaves = [torch.rand(runs, 2, 3, requires_grad=True) for runs in (1, 2)]
    x = torch.cat(leaves)
    rows = torch.stack([x.square().sum(2), 3 * x[..., 1]], 2)
    expected = torch.stack([2 * x, torch.tensor([0.0, 3, 0]).expand_as(x)], 2)
    assert torch.equal(jacobian_at_once(rows, leaves), expected)
