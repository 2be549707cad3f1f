"""The kernels of pps-auto give exactly what their tensor ops give."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchpps as tp
from tests.helpers import assert_same_results
from tests.kernels.twins import (
    RUNS,
    assert_twins,
    makers,
    needs_kernels,
    objective_counts,
    variable_counts,
)
from torchpps import kernels
from torchpps.algorithms.auto import (
    adaptation,
    explorers,
    model_steps,
    models,
    operators,
    push_stage,
    subpopulation,
)
from torchpps.algorithms.auto.emitters import breeding, differential
from torchpps.ops import archive, decomposition, products, projection, scaling
from torchpps.ops.tree import map_tensors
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


def random_picks(make, count):
    options = len(operators.OPERATORS), len(operators.OPERATORS), 4, 2, 2, 2, 2
    return torch.stack([make.indices(each, count) for each in options], 1)


def flags(make, count):
    return make.uniform(count) < 0.5


@given(makers, sizes)
def test_decide(make, count):
    shares = make.numbers(7, 6).clamp(min=0) + (torch.arange(6) == 2)
    draws = make.uniform(7, count), make.uniform(count), make.uniform(1)
    exploring = make.uniform(1) * flags(make, 1), 2 * make.uniform(1)
    last = make.indices(2, count), random_picks(make, count)
    assert_twins(breeding._decide, shares, *draws, *exploring, *last)


@given(makers, sizes)
def test_resolved_picks(make, count):
    stage = flags(make, 1), flags(make, 1), (make.indices(3, 1) - 1).to(make.dtype)
    traits = flags(make, len(operators.OPERATORS))[:2]
    picks, base = random_picks(make, count), make.indices(50, count)
    assert_twins(breeding._resolved, picks, base, *stage, *traits, 50, 50 + count)


@given(makers, sizes)
def test_counted_tries(make, count):
    draws = make.indices(4, count), make.uniform(count), make.uniform(1)
    penalties = make.points(count, 2).penalty, make.points(count, 2).penalty
    bred = random_picks(make, count), flags(make, count)
    assert_twins(breeding._counted_tries, *draws, *bred, *penalties, flags(make, count), 0.7, 3)


@given(makers, sizes)
def test_learn(make, count):
    options = adaptation.make_options([[0.1, None, 0.2], [0.0, 0.3]], adapts=True)
    options = map_tensors(lambda each: each.to(make.dtype), options)
    credit = adaptation.first_credit(options, RUNS)
    for _ in range(3):
        seen = make.indices(3, 2, count), make.numbers(count).clamp(min=0), flags(make, count)
        assert_twins(adaptation.learn, credit, options, *seen)
        credit = adaptation.learn(credit, options, *seen)


@given(makers, sizes)
def test_the_explorers_share_and_age(make, count):
    seen = flags(make, count), make.numbers(count).clamp(min=0), make.uniform(1)[0, 0]
    assert_twins(
        explorers._share_and_age, *make.uniform(3, 1).unbind(1), *seen, 200, explorers._RULE
    )


@given(makers, sizes, st.sampled_from([0, 1e-5, 1]))
def test_the_push_stage(make, count, pace):
    left = (make.indices(5, 1) - 2).clamp(min=-1).to(make.dtype)
    stage = make.uniform(1), left, pace * make.uniform(1)
    seen = pace * make.uniform(count), make.points(count, 2).penalty, make.uniform(1)[0, 0]
    assert_twins(push_stage._next_stage, *stage, *seen, 400, push_stage._Rule(200.0, 340.0))


@given(makers, sizes, variable_counts)
def test_current_to_best(make, count, variables):
    points = make.numbers(count, variables), make.numbers(20, variables)
    settings = make.uniform(1)[0, 0], make.uniform(2, 3)[0]
    draws = make.uniform(6, count), make.keys()
    assert_twins(differential.current_to_best, *points, *settings, *draws, make.box(variables))


@given(makers, sizes, st.sampled_from([1, 2, 30]))
def test_choose_parents(make, size, most_members):
    pools = decomposition.make_subproblems(size, 2, 4).pools
    picks = make.indices(size, size), make.indices(4, size), make.indices(2, size)
    known = make.numbers(3 * size), make.indices(most_members, 1)
    assert_twins(operators.choose_parents, make.uniform(8, size), *picks, pools, *known)


@given(makers, sizes, variable_counts)
def test_vary(make, count, variables):
    kind = make.indices(3, 1, variables)  # Plain, whole, or spanning decades.
    plain = make.box(variables)
    lower = torch.where(kind == 0, plain.lower, torch.where(kind == 1, -2, 1e-6))
    upper = torch.where(kind == 0, plain.upper, 3)
    x = lower + make.uniform(20, variables) * (upper - lower)
    x = clip(x.round().where(kind == 1, x), lower, upper)
    picks = (
        make.indices(20, 4, count),
        make.indices(len(operators.OPERATORS), count),
        make.indices(2, count),
    )
    table, box = operators.tabulate(variables).to(make.dtype), Box(lower, upper, upper - lower)
    assert_twins(
        operators.vary, x, *picks, table, make.uniform(8, count), make.keys(), box, kind == 1
    )


@given(makers, sizes, objective_counts)
def test_select(make, size, objectives):
    weights = map_tensors(
        lambda t: t.to(make.dtype) if t.is_floating_point() else t,
        subpopulation.make_weights(size, objectives),
    )
    line, children, known = (make.points(count, objectives) for count in (size, size, 2))
    limits = scaling.best(known.f), make.numbers(1).clamp(min=0), scaling.worst(known.f)
    turn = make.indices(size, size), make.uniform(size), flags(make, 1)
    assert_twins(subpopulation.select, line, children, *limits, weights, *turn)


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
    assert_twins(models.nearest_model, x, make.numbers(2, variables), scale)


@given(makers, variable_counts, row_counts)
def test_repair(make, variables, rows):
    wanted, base = 3 * make.numbers(12, variables), (3 * make.numbers(12, variables)).round()
    bound = torch.full((RUNS, 1, variables), 2, dtype=make.dtype)
    limits = random_rows(make, 12, rows, variables, make.numbers(2, rows, variables))
    assert_twins(
        projection.repair, wanted.round(), wanted, base, Box(-bound, bound, 2 * bound), limits, 5
    )


@given(makers, objective_counts, st.integers(0, 3), st.integers(0, 3))
def test_rows_of_a_pull(make, objectives, inequalities, equalities):
    rows, count = objectives + inequalities + equalities, 30
    constraints = make.numbers(count, inequalities + equalities)
    constraints[:, 0] = torch.nan
    model = (
        make.indices(2, count),
        make.numbers(2, rows).clamp(min=0),
        make.numbers(2, rows, equalities),
    )
    goals = make.indices(len(operators.OPERATORS), count), *(make.uniform(2, count) < 0.5).unbind(1)
    u, table = make.uniform(count, objectives + 2), operators.tabulate(5).to(make.dtype)
    assert_twins(model_steps._limits, u, constraints, *model, table, *goals, 1e-6)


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
