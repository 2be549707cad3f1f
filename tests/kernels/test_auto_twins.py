"""The kernels of pps-auto give exactly what their tensor ops give."""

import functools
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchpps as tp
from tests.helpers import assert_same_results
from tests.kernels.twins import (
    RUNS,
    Maker,
    assert_twins,
    makers,
    needs_kernels,
    variable_counts,
)
from torchpps import kernels
from torchpps.algorithms.auto import budget, operators, scheduler
from torchpps.ops import archive, products, projection
from torchpps.ops.archive import member_count
from torchpps.ops.points import invalid_where
from torchpps.ops.variation import Box, clip

pytestmark = [needs_kernels, pytest.mark.filterwarnings("ignore::RuntimeWarning")]
sizes = st.sampled_from([4, 9, 40, 150])
row_counts = st.sampled_from([1, 2, 9, 20])


def random_rows(make, count, rows, variables, normals):
    most = make.numbers(count, rows).clamp(min=0) * 10
    least = -most * (make.uniform(1, rows) < 0.3)
    return projection.Rows(normals, make.indices(2, count), make.numbers(count, rows), least, most)


@given(makers, sizes, row_counts, variable_counts)
def test_product(make, rows, inner, columns):
    a, b = make.numbers(rows, inner), make.numbers(inner, columns)
    assert_twins(products.product, a, b)
    torch.testing.assert_close(products.product(a, b), a @ b, rtol=1e-4, atol=1e-4)


def awkward_problem(objectives, constraints, integers):
    """It has ties, failures, a variable that spans decades and one that is fixed."""

    def function(x):
        rest = ((x[:, 2:] - 0.4) ** 2).sum(1)
        f = [np.abs(x[:, 0] - k / objectives) + rest + x[:, 1] for k in range(objectives)]
        f[0] = np.where((x[:, 3] > 0.8) & (x[:, 3] < 0.9), np.nan, f[0].round(4))
        kinds = {
            "le": [0.1 - rest, np.maximum(x[:, 0] + x[:, 4] - 1.1, 0)],
            "eq": [x[:, 5] + x[:, 6] ** 2 - 1],
        }
        return tp.Evaluation(f, **{kind: kinds[kind] for kind in constraints})

    lower, upper = [0, 1e-6, *[0] * 7, 0.5], [1] * 6 + [3, 3, 1, 0.5]
    return tp.Problem.from_numpy(function, lower, upper, integers=integers)


@pytest.mark.parametrize(
    ("objectives", "constraints", "integers", "dtype"),
    [
        (1, ["le", "eq"], [6, 7], "float32"),
        (2, [], [], "float64"),
        (2, ["le"], [], "float32"),
        (3, ["le", "eq"], [], "float64"),
        (5, ["eq"], [6], "float32"),
    ],
)
def test_every_step_of_a_run(objectives, constraints, integers, dtype, monkeypatch):
    def compared(step):
        return lambda *arguments: assert_twins(step, *arguments) or step(*arguments)

    monkeypatch.setattr(budget, "most_share", lambda task: 0.3)
    for name in ("ask", "tell"):
        monkeypatch.setattr(scheduler, name, compared(getattr(scheduler, name)))
    problem = awkward_problem(objectives, constraints, integers)
    algorithm = tp.PPSAuto(population=12, batch_size=21, surrogate=False)
    tp.minimize(problem, algorithm, seeds=3, evaluations=2500, dtype=dtype, device="cpu")


@functools.cache
def arguments_of_a_late_tell():
    algorithm = tp.PPSAuto(population=30, batch_size=60, surrogate=False)
    with mock.patch.object(scheduler, "tell", side_effect=scheduler.tell) as tell:
        problem = awkward_problem(2, ["le"], [])
        tp.minimize(problem, algorithm, seeds=RUNS, evaluations=3000, device="cpu")
    return tell.call_args.args


@pytest.mark.parametrize("generations", [130, 400, 1000, 20_000])
def test_the_schedules_of_long_runs(generations):
    """The kernels repeat the ops' constants, of which a short run meets only some."""
    state, plan, children, context = arguments_of_a_late_tell()
    make, memory = Maker(generations, context.lower.dtype, 0), state.memory
    far_behind = state.population.values.clone()
    far_behind[:, :2, ::12] += 50
    state = state._replace(population=state.population._replace(values=far_behind))
    for generation in (2, 9, 10, 60, 125, 128, 330, 360, 600, 801):
        context = context._replace(
            generations=generations,
            progress=torch.tensor(generation % generations / generations, dtype=make.dtype),
        )
        pushed = memory.pushed._replace(
            pull_left=(make.indices(3, 1) * 3 - 4).clamp(min=-1).to(make.dtype),
            improvement=torch.tensor([[8e-4], [0], [1]], dtype=make.dtype) / (0.9 * generation),
        )
        explorers = memory.breeding.explorers._replace(share=0.2 + 0.3 * make.uniform(1))
        explorers = explorers._replace(age=2 * explorers.restart_age * make.uniform(1))
        breeding = memory.breeding._replace(explorers=explorers)
        strategy = memory.strategy._replace(success=make.uniform(1) ** 3)
        archive = invalid_where(state.archive, torch.arange(30) >= make.indices(45, 1))
        now = state._replace(
            archive=archive,
            memory=memory._replace(pushed=pushed, breeding=breeding, strategy=strategy),
        )
        assert_twins(scheduler.ask, now, context)
        plan = plan._replace(archive_size=member_count(archive))
        # With every child invalid the pushed subpopulation gains nothing, and may settle.
        for offered in (children, invalid_where(children, plan.owner >= -1)):
            assert_twins(scheduler.tell, now, plan, offered, context)


@given(makers, sizes, sizes, st.sampled_from([1, 2, 3, 5]))
def test_even_thinning(make, capacity, count, objectives):
    kept = archive.empty_archive(make.points(3, objectives), capacity)
    for _ in range(3):
        newcomers = make.points(count, objectives)
        thinning = archive.even_thinning(kept, newcomers)
        assert_twins(archive.thinned_archive, kept, newcomers, thinning)
        kept = archive.thinned_archive(kept, newcomers, thinning)


@given(makers, variable_counts, row_counts)
def test_project(make, variables, rows):
    normals = torch.nn.functional.normalize(make.numbers(2, rows, variables), dim=3)
    box, scale = make.box(variables), make.uniform(2, variables) + 0.1
    x, base = (clip(make.numbers(12, variables), box.lower, box.upper) for _ in range(2))
    limits = random_rows(make, 12, rows, variables, normals)
    assert_twins(projection.project, x, base, scale, box, limits, make.uniform(12) / 10, 8)


@given(makers, variable_counts, row_counts)
def test_repair(make, variables, rows):
    wanted, base = 3 * make.numbers(12, variables), (3 * make.numbers(12, variables)).round()
    bound = torch.full((RUNS, 1, variables), 2, dtype=make.dtype)
    limits = random_rows(make, 12, rows, variables, make.numbers(2, rows, variables))
    assert_twins(
        projection.repair, wanted.round(), wanted, base, Box(-bound, bound, 2 * bound), limits, 5
    )


def test_a_run_on_mixed_variables_with_equalities_has_the_same_bits():
    def function(x):
        counts, sizes = x[:, :4], x[:, 4:]
        balances = [counts.sum(1) - 6, (counts[:, :2] * sizes).sum(1) - 2]
        return tp.Evaluation([x @ range(6), -x[:, 1] - x[:, 5]], eq=balances, le=x[:, 4] - x[:, 3])

    problem = tp.Problem.from_numpy(function, [0] * 4 + [1e-6] * 2, [4] * 6, integers=range(4))
    algorithm = tp.PPSAuto(surrogate=False)
    with kernels.disabled():
        expected = tp.minimize(problem, algorithm, seeds=2, evaluations=500, device="cpu")
    assert all(run.feasible for run in expected)
    got = tp.minimize(problem, algorithm, seeds=2, evaluations=500, device="cpu")
    assert_same_results(got, expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_rough_logarithm_has_the_bits_of_frexp(dtype):
    limits = torch.finfo(dtype)
    ends = [limits.tiny * limits.eps, limits.tiny / 3, limits.tiny, 0.5, 1, limits.max]
    x = torch.cat([torch.tensor(ends, dtype=dtype), torch.logspace(-37, 37, 999, dtype=dtype)])
    mantissa, exponent = x.frexp()
    assert torch.equal(operators.rough_log2(x), (2 * mantissa - 2) + exponent)


def test_a_variable_with_subnormal_values_gives_the_same_bits():
    def function(x):
        return tp.Evaluation([x[:, 0].sqrt(), 1 - x[:, 0]], le=x[:, 0] - 0.8)

    def run():
        problem, algorithm = tp.Problem(function, [1e-44], [1]), tp.PPSAuto(surrogate=False)
        return tp.minimize(problem, algorithm, seeds=2, evaluations=600, device="cpu")

    with kernels.disabled():
        expected = run()
    assert_same_results(run(), expected)
