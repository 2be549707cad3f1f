"""The kernels of CCMO and IMTCMO give exactly what their tensor ops give."""

from hypothesis import given
from hypothesis import strategies as st

from tests.kernels.twins import assert_twins, makers, needs_kernels, objective_counts
from torchpps.ops import distances, strength

pytestmark = needs_kernels
point_counts = st.sampled_from([2, 3, 7, 8, 9, 33, 64, 97, 200])
shares = st.sampled_from([0.0, 0.3, 0.5, 1.0])


@given(makers, point_counts, objective_counts, shares)
def test_select_by_strength(make, count, objectives, share):
    some, kept = make.points(count, objectives), max(1, int(share * count))
    assert_twins(strength.select_by_strength, some.f, some.penalty, kept)
    assert_twins(strength.select_by_strength, some.f, some.penalty.new_zeros(3, count), kept)
    assert_twins(strength.select_by_strength, some.f, some.penalty, kept, make.numbers(1))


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
