import math
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
import torch
from pymoo.core.problem import ElementwiseProblem
from pymoo.core.variable import Integer, Real
from pymoo.problems import get_problem as pymoo_problem

import torchpps as tp
from tests.helpers import assert_same_runs, line, objectives, solve, unit_problem

pytestmark = pytest.mark.filterwarnings("ignore:.*pps-auto")
REFUSED = (ValueError, TypeError)


def never(x):
    raise AssertionError("work began before the refusal")


@pytest.mark.parametrize(
    ("lower", "upper", "options", "message"),
    [
        ([0, 2], [1, 1], {}, "above upper for variable 1"),
        ([0, None], [1, 1], {}, "lower is None for variable 1"),
        ([0, 0], [math.nan, 1], {"variable_names": ["depth", "width"]}, r"nan for .*\(depth\)"),
        ([0, 0], [1, math.inf], {}, "upper is inf for variable 1"),
        ([0, 0], [1], {}, "variable 1 needs both"),
        (0, 1, {}, "lower must be a list"),
        ([0], [1], {"reference_point": 3.0}, "reference_point must be a list"),
        ([0.2], [0.8], {"integers": [0]}, "no whole number"),
        ([0], [1], {"integers": [1]}, "indices end at 0"),
        ([0], [1], {"maximize": [True, False]}, "whole number"),
        ([0], [1], {"maximise": [0]}, "did you mean 'maximize'"),
    ],
)
def test_a_bad_problem_is_refused(lower, upper, options, message):
    with pytest.raises(REFUSED, match=message):
        tp.Problem(never, lower, upper, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"algorithm": "pps-m2n"}, "did you mean 'pps-m2m'"),
        ({"algorithm": tp.PPSM2M}, "an instance"),
        ({"evaluation": 5}, "did you mean 'evaluations'"),
        ({"evaluations": 299}, "less than one population of 300"),
        ({"evaluations": 1000.5}, "whole number"),
        ({"seeds": [1, 2, 1]}, "repeats 1"),
        ({"seeds": 0}, "at least 1"),
        ({"device": "cuad"}, "did you mean 'cuda'"),
        ({"device": "cuda:99"}, "cannot be used"),
        ({"device": "mps", "dtype": torch.float64}, "MPS has no float64"),
        ({"dtype": torch.float16}, "dtype must be"),
        ({"algorithm": tp.PPSM2M(population=10**6), "evaluations": 10**7}, "23,000.*GiB"),
        ({"algorithm": tp.PPSM2M(population=20_000), "seeds": 10**5}, "need about .* GiB"),
        ({"initial": [[0.5, 2, 0.5]]}, "x1 = 2, outside"),
        ({"initial": [[0.5, math.nan, 0.5]]}, "x1 = nan"),
        ({"initial": np.zeros((3, 5))}, r"expected \(points, 3\)"),
        ({"callback": 3}, "callback must be"),
        ({"time_limit": -1}, "time_limit"),
        ({"checkpoint": "."}, "is a folder"),
        ({"checkpoint": f"{__file__}/run"}, "checkpoint .* cannot be written"),
        ({"log_dir": __file__}, "log_dir .* cannot be written"),
        ({"log_each_seed": True}, "needs a log_dir"),
        ({"algorithm": tp.Algorithm()}, "an instance"),
    ],
)
def test_a_bad_call_is_refused_before_any_work(options, message):
    with pytest.raises(REFUSED, match=message):
        tp.minimize(unit_problem(never), **options)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"populaton": 10}, "did you mean 'population'"),
        ({"local_mating": 1.5}, "local_mating"),
        ({"tau": math.nan}, "tau"),
        ({"epsilon_end": 0}, "above 0"),
        ({"normalize": "no"}, "True or False"),
        ({"regions": 2.5}, "whole number"),
        ({"population": None}, "population"),
    ],
)
def test_every_parameter_is_checked(parameters, message):
    with pytest.raises(REFUSED, match=message):
        tp.PPSM2M(**parameters)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: objectives(x).T, r"shape \(2, 80\), expected \(80, objectives\)"),
        (lambda x: objectives(x).mean(0), r"shape \(2,\), expected \(80, objectives\)"),
        (lambda x: x.sum(), r"shape \(\), expected"),
        (lambda x: tp.Evaluation(x, le=x[:, 0] < 1), "le must hold real numbers, got bool"),
        (lambda x: tp.Evaluation(x, ge=x.T), r"ge has shape \(3, 80\)"),
        (lambda x: (objectives(x), x[:, 0]), r"Evaluation\(f, le="),
        (lambda x: None, "got NoneType"),
    ],
)
def test_a_wrong_return_value_is_never_reshaped_to_fit(device, function, message):
    with pytest.raises(REFUSED, match=message):
        solve(unit_problem(function), "pps-m2m", device)


@pytest.mark.parametrize(("lower", "integers"), [(0, [0]), (1e9 - 1, [])])
def test_bounds_that_float32_cannot_hold_are_refused(lower, integers):
    with pytest.raises(ValueError, match=r"variable 0.*float64"):
        tp.minimize(tp.Problem(never, [lower], [1e9], integers=integers))


def test_only_the_outer_list_holds_columns():
    columns = torch.arange(12.0).view(2, 2, 3)
    assert torch.equal(tp.Evaluation(columns.tolist()).f.float(), columns.movedim(0, -1))


def test_gradients_work_under_a_callers_inference_mode(device):
    with torch.inference_mode():
        assert solve(unit_problem(), "pps-gradient", device, generations=5)[0].feasible


def test_violation_is_the_papers_phi():
    le, ge = torch.tensor([[1.0, -1], [-1, -1], [math.nan, -1]]), torch.tensor([-2.0, 3, 3])
    evaluation = tp.Evaluation(
        torch.zeros(3, 2), le=le, ge=ge, eq=[np.array([0.75, -0.25, 0])], tolerance=0.25
    )
    assert evaluation.violation.tolist() == [3.5, 0, math.inf]


@pytest.mark.parametrize("kind", [list, tuple, np.array, torch.tensor])
def test_bounds_of_any_kind_are_the_same(device, kind):
    got = solve(
        tp.Problem(line, kind([0, 0, 0]), kind([1, 1, 1])), "pps-m2m", device, generations=5
    )
    assert_same_runs(got, solve(unit_problem(), "pps-m2m", device, generations=5))


def in_numpy(x):
    return tp.Evaluation([x[..., 0], x[..., 1] - x[..., 0]], le=0.2 - x[..., 0])


def test_every_kind_of_function_gives_the_same_run():
    def run(problem):
        return solve(problem, "pps-plus", "cpu", generations=5, dtype=torch.float64)

    bounds, expected = ([0] * 3, [1] * 3), run(unit_problem(in_numpy))
    assert_same_runs(run(unit_problem(lambda x: in_numpy(x.numpy()))), expected)
    assert_same_runs(run(tp.Problem.from_numpy(in_numpy, *bounds)), expected)
    assert_same_runs(run(tp.Problem.from_pointwise(in_numpy, *bounds)), expected)
    with ThreadPoolExecutor(2) as pool:
        assert_same_runs(run(tp.Problem.from_pointwise(in_numpy, *bounds, executor=pool)), expected)


def test_a_process_pool_evaluates_more_points_than_there_are_open_files(monkeypatch, root):
    resource = pytest.importorskip("resource")
    monkeypatch.syspath_prepend(root)
    limits, x = resource.getrlimit(resource.RLIMIT_NOFILE), torch.rand(700, 3).double()
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, limits[1]))
    try:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            got = tp.Problem.from_pointwise(in_numpy, [0] * 3, [1] * 3, executor=pool).evaluate(x)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert torch.equal(got.f, in_numpy(x).f)


@pytest.mark.parametrize("name", ["welded_beam", "zdt1", "g3"])
def test_from_pymoo_gives_pymoos_values(name):
    theirs = pymoo_problem(name)
    x = np.random.default_rng(0).uniform(theirs.xl, theirs.xu, (9, theirs.n_var))
    f, g, h = theirs.evaluate(x, return_values_of=["F", "G", "H"])
    ours = tp.Problem.from_pymoo(theirs).evaluate(x)
    assert ours.f.numpy() == pytest.approx(f)
    assert ours.violation.numpy() == pytest.approx(
        g.clip(0).sum(1) + (abs(h) - 1e-4).clip(0).sum(1)
    )


def test_from_pymoo_takes_mixed_variables(device):
    class Mixed(ElementwiseProblem):
        def __init__(self):
            super().__init__(vars={"n": Integer(bounds=(1, 9)), "r": Real(bounds=(0, 1))}, n_obj=2)

        def _evaluate(self, x, out):
            out["F"] = [len(range(x["n"])) + x["r"], 1 / x["n"]]

    result = solve(tp.Problem.from_pymoo(Mixed()), "pps-plus", device, generations=10, seeds=1)
    assert result.variable_names == ("n", "r")
    assert result[0].x[:, 0].tolist() == list(range(1, 10))


@pytest.mark.parametrize(
    "problem",
    [
        tp.Problem.from_numpy(never, [0], [1]),
        unit_problem(lambda x: objectives(x).detach()),
        unit_problem(lambda x: x.cpu().numpy()),
        unit_problem(lambda x: torch.nn.Linear(3, 2, device=x.device)(x.detach())),
    ],
)
def test_a_function_without_a_gradient_is_sent_to_another_algorithm(device, problem):
    with pytest.raises(ValueError, match=r"pps-gradient needs .* \"pps-plus\""):
        solve(problem, "pps-gradient", device)
