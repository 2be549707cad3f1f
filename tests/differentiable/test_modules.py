import copy

import numpy as np
import pytest
import torch
from torch import nn

import torchpps as tp

DATA = torch.tensor(np.random.default_rng(0).normal(size=(12, 2)), dtype=torch.float32)


def awkward_network():
    """With buffers, dropout, a frozen parameter and a tied one, and in training mode."""
    net = nn.Sequential(
        nn.Linear(2, 2), nn.BatchNorm1d(2), nn.Dropout(), nn.Tanh(), nn.Linear(2, 2)
    )
    net[4].weight = net[0].weight
    net[1].running_mean.fill_(0.3)
    net[1].bias.requires_grad_(False).fill_(0.2)
    return net


def score(model):
    out = model(DATA)
    size = sum(p.square().sum() for p in model.parameters())
    return tp.Evaluation([out.square().mean(), size], ge=out[0], eq=out.mean(), tolerance=0.5)


def test_the_batch_equals_a_loop_over_loaded_modules(device):
    net = awkward_network()
    before = copy.deepcopy(net.state_dict())
    problem = tp.Problem.from_module(net, score, bound=2)
    assert problem.variables == 4 + 2 + 2 + 2
    assert problem.variable_names[1:5:3] == ("0.weight[0][1]", "0.bias[0]")
    assert (problem.lower.tolist(), problem.upper.tolist()) == ([-2] * 10, [2] * 10)
    x = torch.tensor(np.random.default_rng(1).uniform(-2, 2, (5, 10)), dtype=torch.float32)
    batch, jacobian = problem.evaluate(x.to(device)), problem.jacobian(x.to(device))
    assert batch.tolerance == 0.5
    assert not batch.f.requires_grad
    assert net.training
    assert all(p.grad is None for p in net.parameters())
    torch.testing.assert_close(net.state_dict(), before, rtol=0, atol=0)

    for index, point in enumerate(x):
        problem.load_into(net, point)
        one = score(net.eval())
        gradient = torch.autograd.grad(one.f[0], [p for p in net.parameters() if p.requires_grad])
        torch.testing.assert_close(batch.f[index].cpu(), one.f)
        torch.testing.assert_close(batch.ge[index].cpu(), one.ge)
        torch.testing.assert_close(batch.eq[index, 0].cpu(), one.eq)
        torch.testing.assert_close(
            jacobian.f[index, 0].cpu(), nn.utils.parameters_to_vector(gradient)
        )


def test_the_model_and_its_inputs_follow_the_dtype_and_device_of_x():
    problem = tp.Problem.from_module(awkward_network(), score)
    x = torch.linspace(-1, 1, 20, dtype=torch.float64).view(2, 10).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: problem.evaluate(x).f, x)
    assert problem.evaluate(torch.empty(3, 10, device="meta")).f.shape == (3, 2)


@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_attention_has_a_gradient():
    layer = nn.TransformerEncoderLayer(4, 2, 4, batch_first=True)
    problem = tp.Problem.from_module(layer, lambda model: model(DATA.view(2, 3, 4))[0, 0, 0])
    x = torch.linspace(0, 50, problem.variables, dtype=torch.float64).sin().requires_grad_()
    assert torch.autograd.gradcheck(lambda x: problem.evaluate(x).f, x, fast_mode=True)
    assert torch.backends.mha.get_fastpath_enabled()


def test_a_line_is_fitted_and_loaded_back(device):
    line, targets = nn.Linear(2, 1), DATA @ torch.tensor([[0.5], [-0.25]]) + 0.75

    def error(model):
        out = model(DATA)
        return (out - targets.to(out)).square().mean()

    problem = tp.Problem.from_module(line, error)
    result = tp.minimize(problem, tp.PPSM2M(population=20), seeds=1, evaluations=60, device=device)
    problem.load_into(line, tp.polish(problem, result, evaluations=200, device=device)[0].x[0])
    assert [*line.weight[0].tolist(), line.bias.item()] == pytest.approx(
        [0.5, -0.25, 0.75], abs=1e-4
    )


def test_bad_arguments_are_refused_and_change_nothing():
    net = awkward_network()
    with pytest.raises(TypeError, match="module must be"):
        tp.Problem.from_module(score, net)
    with pytest.raises(ValueError, match="no trainable parameters"):
        tp.Problem.from_module(nn.Tanh(), score)
    with pytest.raises(ValueError, match="bound must be above 0"):
        tp.Problem.from_module(net, score, bound=0)
    with pytest.raises(ValueError, match="scores one model"):
        tp.Problem.from_module(net, lambda model: model(DATA)).evaluate(torch.zeros(10))

    problem, other = tp.Problem.from_module(net, score), nn.Sequential(nn.Linear(2, 2))
    with pytest.raises(ValueError, match="choose one point"):
        problem.load_into(net, torch.zeros(3, 10))
    with pytest.raises(ValueError, match=r"no parameter 1\.weight"):
        problem.load_into(other, torch.zeros(10))
    assert other[0].weight.all()
    with pytest.raises(ValueError, match="from_module"):
        tp.get_problem("mw1").load_into(net, torch.zeros(15))
