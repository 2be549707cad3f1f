"""The kernels of CCMO, IMTCMO and the toolkit give exactly what their tensor ops give."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.kernels.twins import (
    Maker,
    assert_twins,
    makers,
    needs_kernels,
    objective_counts,
    variable_counts,
)
from torchpps.ops import (
    allocation,
    distances,
    ranking,
    strength,
    thinning,
    variation,
)

pytestmark = needs_kernels
point_counts = st.sampled_from([2, 3, 7, 8, 9, 33, 64, 97, 200])
shares = st.sampled_from([0.0, 0.3, 0.5, 1.0])


@given(makers, point_counts, objective_counts, shares)
def test_select_by_strength(make, count, objectives, share):
    some, kept = make.points(count, objectives), max(1, int(share * count))
    assert_twins(strength.select_by_strength, some.f, some.penalty, kept)
    assert_twins(strength.select_by_strength, some.f, some.penalty.new_zeros(3, count), kept)
    assert_twins(strength.select_by_strength, some.f, some.penalty, kept, make.numbers(1))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("objectives", "levels"), [(2, 0), (2, 200), (3, 0), (3, 12), (4, 0)])
def test_wide_fronts_with_clusters_and_outliers(dtype, objectives, levels):
    """Large enough that a search sees only some points, and must widen or narrow as it goes."""
    make, count = Maker(objectives, dtype, levels), 330
    f = make.numbers(objectives, count)
    f[1] *= 10.0 ** (make.indices(4, count)[1] - 2)
    f[:, -1] = -f[:, :-1].sum(1) + (make.uniform(count) < 0.2) * make.uniform(count)
    f[2, 0] *= 1e-4
    violation = make.numbers(count).clamp(min=0) * (make.uniform(count) < 0.3)
    for kept in (100, 300):
        assert_twins(strength.select_by_strength, f, violation, kept)
    assert_twins(strength.select_by_strength, f, violation, 150, f.new_full((3, 1), 0.3))
    assert_twins(distances.nearest_at, f, make.indices(count, 150), make.indices(10, 2, 150), 10)


@pytest.mark.parametrize("value", [0.0, 1.0, float("inf")])
def test_points_that_are_all_the_same(value):
    f = torch.full((3, 2, 50), value)
    assert_twins(strength.select_by_strength, f, f[:, 0], 20)


@given(makers, st.sampled_from([1e-23, 1e20, float("inf")]))
def test_distances_that_underflow_or_overflow(make, unit):
    some = make.points(40, 2)
    f = (some.f * unit).nan_to_num(nan=unit, posinf=float("inf"), neginf=unit)
    assert_twins(strength.select_by_strength, f, some.penalty, 9)


@given(makers, point_counts, objective_counts)
def test_nearest_at(make, count, objectives):
    position, depth = distances.unit_vectors(make.points(count, objectives).f), min(10, count - 1)
    places = make.indices(depth, 2, 13)
    assert_twins(distances.nearest_at, position, make.indices(count, 13), places, depth)


@given(makers, point_counts, objective_counts, shares, st.booleans())
def test_the_parts_of_spea2(make, count, objectives, share, flag):
    some, is_member = make.points(count, objectives), make.uniform(count) < 0.8
    assert_twins(strength.raw_fitness, some.f, some.penalty)
    excess = (share * (is_member.sum(1, keepdim=True) - 1)).clamp(0, 40).long()
    for position in (some.f, distances.unit_vectors(some.f)):
        assert_twins(distances.kth_distance, position, max(1, int(share * (count - 1))), flag)
        assert_twins(thinning.thin, position, is_member, excess, count, flag)


@given(makers, point_counts, objective_counts)
def test_orders_fronts_and_directions(make, count, objectives):
    some = make.points(count, objectives)
    assert_twins(ranking.lexical_order, some.f)
    assert_twins(ranking.front_numbers, some.f, some.penalty)
    assert_twins(allocation.nearest_direction, some.f, make.numbers(objectives, 11, 1)[0].abs())


@given(makers, point_counts, variable_counts)
def test_guided_differential(make, count, variables):
    x, mates = make.numbers(count, variables), variation.Mates(*make.indices(count, 4, 9).unbind(1))
    factor, rate, u = make.numbers(9), make.numbers(9), make.numbers(9, variables)
    assert_twins(variation.guided_differential, x, mates, factor, rate, u)


@given(makers, point_counts, variable_counts)
def test_bounded_mutation(make, count, variables):
    x, box = make.numbers(2 * count, variables)[:, :count], make.box(variables)
    u_site, u_step = make.uniform(2, variation.mutation_draws(count, variables)).unbind(1)
    assert_twins(variation._room_to_bound, x, u_site, u_step - 0.5, box)
    assert_twins(variation.bounded_mutation, x, u_site, u_step, box)
