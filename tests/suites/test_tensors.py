"""What every built-in problem promises as a torch function."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from torchpps.problem.evaluation import signed_constraints
from torchpps.suites import SUITES, get_problem

CASES = [(name, {}) for names in SUITES.values() for name in names] + [
    ("lircmop7", {"variables": 33}),
    ("mw8", {"objectives": 6}),
    ("dascmop1", {"difficulty": 1}),
    ("dascmop9", {"difficulty": 16}),
    ("c3dtlz4", {"objectives": 9}),
    ("dtlz5", {"objectives": 2}),
    ("wfg9", {"objectives": 7, "variables": 40}),
]
# These are in engineering units, with terms of many sizes.
UNSCALED = ("doc", "sdc", "rwmop")


@pytest.fixture(params=CASES, ids=lambda case: "-".join(map(str, [case[0], *case[1].values()])))
def problem(request):
    name, options = request.param
    return get_problem(name, **options)


def points(problem, count, margin=0.0):
    generator = torch.Generator().manual_seed(0)
    shares = torch.rand(count, problem.variables, dtype=torch.float64, generator=generator)
    return torch.lerp(problem.lower, problem.upper, margin + (1 - 2 * margin) * shares)


def on_bounds(problem):
    """Both extreme corners, and points with about two thirds of their variables on a bound."""
    side = torch.randint(3, (40, problem.variables), generator=torch.Generator().manual_seed(1))
    side[0], side[1] = 0, 1
    return points(problem, 40).where(side != 0, problem.lower).where(side != 1, problem.upper)


def outputs(problem, x):
    evaluation = problem.evaluate(x)
    return torch.cat([evaluation.f, signed_constraints(evaluation)], dim=-1)


def test_gradients_match_finite_differences(problem):
    # Far from its middle, DOC4's wave is too fast for a finite difference.
    (x,) = points(problem, 1, margin=0.4 if problem.name == "doc4" else 0.05)
    steps = 1e-7 * (problem.upper - problem.lower).clamp(max=1)
    ahead, behind = outputs(problem, torch.stack([x + steps.diag(), x - steps.diag()]))
    # Some constraints reach 1e7, where a finite difference is only as exact as their last digits.
    scale = ahead[0].abs().clamp(min=1)[:, None]
    jacobian = torch.func.jacrev(lambda x: outputs(problem, x))(x)
    torch.testing.assert_close(
        jacobian / scale, (ahead - behind).T / (2 * steps * scale), rtol=1e-3, atol=1e-5
    )


@pytest.mark.filterwarnings("error")  # vmap warns when it falls back to a loop.
def test_jacobians_are_finite_and_moderate_on_the_bounds(problem, device):
    x = on_bounds(problem).float().to(device)
    jacobian = torch.func.vmap(torch.func.jacrev(lambda row: outputs(problem, row)))(x)
    values = outputs(problem, x)
    assert values.isfinite().all()
    limit = torch.inf if problem.name.startswith(UNSCALED) else 1e6
    assert (jacobian.abs() < limit * (1 + values.abs())[..., None]).all()
    leaf = x.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(outputs(problem, leaf)[:, 1].sum(), leaf)
    torch.testing.assert_close(jacobian[:, 1], gradient, rtol=1e-3, atol=1e-2)


def test_guarding_the_gradient_changes_no_value(problem):
    x = on_bounds(problem)
    with torch.no_grad():
        plain = outputs(problem, x)
    assert torch.equal(outputs(problem, x.requires_grad_()), plain)


def test_the_root_at_zero_keeps_the_sign_of_its_slope():
    x = torch.zeros(30, dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(get_problem("lircmop2").evaluate(x).f[1], x)
    assert gradient[0] == pytest.approx(-500)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_value_is_the_same_wherever_its_point_sits(problem, dtype):
    def everything(x):
        evaluation = problem.evaluate(x)
        parts = evaluation.f, signed_constraints(evaluation), evaluation.violation[:, None]
        return torch.cat(parts, dim=1)

    x = points(problem, 101).to(dtype)
    with torch.no_grad():
        expected = everything(x)
        assert expected.dtype == dtype
        # Short batches take the scalar code that follows the vector code.
        assert torch.equal(
            torch.cat([everything(part) for part in x.split([1, 2, *[7] * 14])]), expected
        )
        torch.set_num_threads(2)
        try:
            many = everything(x.repeat(41, 1))
        finally:
            torch.set_num_threads(1)
    assert torch.equal(many, expected.repeat(41, 1))


def test_float32_is_close_to_float64(problem, device):
    x = points(problem, 200, margin=0.01).float()
    single, double = problem.evaluate(x.to(device)).f, problem.evaluate(x.double()).f
    tolerance = 2e-4 if problem.name.startswith((*UNSCALED, "wfg9")) else 2e-5
    if problem.name in ("rwmop17", "rwmop20"):  # They have poles within their bounds.
        tolerance = 5e-3
    torch.testing.assert_close(single.cpu().double(), double, rtol=tolerance, atol=tolerance)


def test_nothing_is_read_back_or_left_on_the_cpu(problem):
    assert outputs(problem, torch.empty(2, 5, problem.variables, device="meta")).is_meta


@pytest.mark.parametrize("name", [name for suite in SUITES.values() for name in suite[::-4]])
def test_fake_cuda_tensors(name):
    problem = get_problem(name)
    with FakeTensorMode():
        try:
            torch.empty(2, 2, device="cuda")[0]
        except (AssertionError, RuntimeError):
            pytest.skip("this build of torch cannot index fake CUDA tensors")
        assert outputs(problem, torch.empty(2, 5, problem.variables, device="cuda")).is_cuda


def under_fake_tensors(problem, x):
    with FakeTensorMode() as mode:
        outputs(problem, mode.from_tensor(x))


def under_inference_mode(problem, x):
    with torch.inference_mode():
        outputs(problem, x)


def under_jacrev(problem, x):
    torch.func.jacrev(lambda x: outputs(problem, x))(x)


@pytest.mark.parametrize("visit", [under_fake_tensors, under_inference_mode, under_jacrev])
def test_kept_constants_work_in_and_after_special_modes(visit):
    problem, untouched = get_problem("lircmop7"), get_problem("lircmop7")
    x = points(problem, 3)
    for _ in range(2):
        visit(problem, x)
        gradients = [
            torch.autograd.functional.jacobian(lambda x, p=p: outputs(p, x), x)
            for p in (problem, untouched)
        ]
        assert torch.equal(*gradients)


@pytest.mark.parametrize(
    "name", ["lircmop7", "cf7", "mw9", "dascmop8", "c3dtlz4", "sdc11", "rwmop15", "wfg9"]
)
def test_a_problem_compiles_as_one_graph(name):
    function = get_problem(name)._function
    x = points(get_problem(name), 5)
    torch.compiler.reset()
    compiled = torch.compile(function.values, fullgraph=True, backend="eager")
    assert torch.equal(compiled(x.T)[0].T, function(x).f)


def test_no_points(problem):
    assert outputs(problem, points(problem, 0)).shape[0] == 0


@pytest.mark.parametrize("name", [name for suite in SUITES.values() for name in suite])
def test_a_gradient_is_the_same_anywhere_in_a_batch(name):
    problem = get_problem(name)
    shares = torch.rand(175, problem.variables, generator=torch.Generator().manual_seed(0))
    x = (problem.lower + shares * (problem.upper - problem.lower)).float()
    whole, pieces = problem.jacobian(x), [problem.jacobian(piece) for piece in x.split([35, 140])]
    for part in ("f", "ge", "eq"):
        if getattr(whole, part) is not None:
            assert torch.equal(getattr(whole, part), torch.cat([getattr(p, part) for p in pieces]))
