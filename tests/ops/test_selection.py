import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests import plain
from torchpps.ops import allocation, boxes, fronts
from torchpps.ops.points import best_of_groups, marked_first
from torchpps.ops.ranking import first_front, order_keys, rank

RUNS = 3


@st.composite
def cases(draw):
    """Objectives and violations; a coarse grid makes ties and copies, a fine one makes none."""
    generator = torch.Generator().manual_seed(draw(st.integers(0, 10**6)))
    objectives = draw(st.sampled_from([1, 2, 2, 3, 5]))
    points = draw(st.sampled_from([4, 17, 64, 70]))
    steps = draw(st.sampled_from([2, 6, 2**20]))
    dtype = draw(st.sampled_from([torch.float32, torch.float64]))
    f = torch.randint(-steps, steps, (RUNS, objectives, points), generator=generator) / steps
    violation = (torch.randint(-4, 3, (RUNS, points), generator=generator) / 8).clamp(min=0)
    return f.to(dtype), violation.to(dtype), steps


def assert_same_standings(got, expected, f, steps):
    # With ties in three objectives, crowding depends on the order that equal values take.
    depth = 2 if f.shape[1] > 2 and steps < 100 else 3
    for one, other in zip(got, expected, strict=True):
        assert one[:depth] == pytest.approx(other[:depth], rel=1e-5)


@given(cases(), st.integers(1, 40), st.booleans())
def test_rank_leads_with_the_best_points(device, case, quota, ordered):
    f, violation, steps = case
    order = rank(f.to(device), order_keys(violation.to(device)), quota, ordered=ordered)
    for run in range(RUNS):
        assert sorted(order[run].tolist()) == list(range(f.shape[2]))
        standing = plain.standings(f[run].T.tolist(), violation[run].tolist(), range(f.shape[2]))
        got = [standing[i] for i in order[run, :quota].tolist()]
        expected = sorted(standing.values())[:quota]
        assert_same_standings(got if ordered else sorted(got), expected, f, steps)


@given(cases(), st.integers(1, 6))
def test_regions_keep_their_best_and_refill_at_random(device, case, count):
    f, violation, steps = case
    objectives, points = f.shape[1:]
    population = points // 2
    regions = allocation.make_regions(min(count, population), objectives, population)
    regions = regions._replace(directions=regions.directions.to(f.dtype))
    # Far from one axis, so that some regions stay empty.
    offsets = (f + 1.5) * torch.arange(1, objectives + 1)[:, None] ** 2
    u = torch.rand(RUNS, population, generator=torch.Generator().manual_seed(0))
    on_device = allocation.Regions(*(each.to(device) for each in regions))
    chosen = allocation.select_by_region(
        f.to(device), offsets.to(device), violation.to(device), on_device, u.to(device)
    ).cpu()
    directions = regions.directions[..., 0].T.tolist()
    for run in range(RUNS):
        region = [plain.nearest_direction(point, directions) for point in offsets[run].T.tolist()]
        for k in range(len(directions)):
            slots = (regions.region == k).nonzero()[:, 0]
            members = [i for i in range(points) if region[i] == k]
            standing = plain.standings(f[run].T.tolist(), violation[run].tolist(), members)
            kept, refills = slots[: len(members)], slots[len(members) :]
            got = sorted(standing[i] for i in chosen[run, kept].tolist())
            assert_same_standings(got, sorted(standing.values())[: len(slots)], f, steps)
            assert chosen[run, refills].tolist() == (u[run, refills] * points).long().tolist()


@given(cases())
def test_first_front_holds_each_non_dominated_point(device, case):
    f = case[0].clone()
    f[:, :, 0] = math.inf
    order, is_front = (each.cpu() for each in first_front(f.to(device)))
    for run in range(RUNS):
        points = f[run].T.tolist()
        expected = {tuple(points[i]) for i in next(plain.fronts(points, range(1, len(points))))}
        got = [tuple(points[i]) for i in order[run, is_front[run]].tolist()]
        assert set(got) == expected
        assert len(got) == len(expected) or f.shape[1] > 2


@given(cases())
def test_boxes_have_one_representative_and_those_lead(device, case):
    f, violation, _ = case
    scaled, count = f * 3, f.shape[2] // 2
    leads = boxes.representatives(scaled.to(device), violation.to(device)).cpu()
    chosen = boxes.select_by_boxes(scaled.to(device), violation.to(device), count).cpu()
    for run in range(RUNS):
        points, misses = scaled[run].T.tolist(), violation[run].tolist()
        expected = plain.representatives(points, misses)
        assert leads[run].nonzero()[:, 0].tolist() == expected
        compared = [list(map(math.floor, p)) if i in expected else p for i, p in enumerate(points)]
        tier = [(miss, i not in expected) for i, miss in enumerate(misses)]
        standing = plain.standings(compared, tier, range(len(points)))
        got = sorted(standing[i][:2] for i in chosen[run].tolist())
        assert got == sorted(each[:2] for each in standing.values())[:count]


@given(cases(), st.integers(1, 30))
def test_an_accelerator_selects_the_same_without_stopping_early(case, quota):
    f, violation, _ = case
    early = rank(f, order_keys(violation), quota)[:, :quota]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fronts, "_PASSES_BETWEEN_READS", {})
        assert torch.equal(rank(f, order_keys(violation), quota)[:, :quota], early)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_order_keys_compare_as_the_values_do(device, dtype):
    values = torch.tensor(
        [-math.inf, -3e38, -1, -1e-40, -0.0, 0, 1e-40, 1, 1, math.inf], dtype=dtype
    )
    keys = order_keys(values[None].to(device))[0].cpu()
    assert torch.equal(keys[:, None] < keys, values[:, None] < values)


@given(st.lists(st.booleans(), min_size=1, max_size=30))
def test_marked_first_is_a_stable_partition(device, marks):
    order = marked_first(torch.tensor([marks], device=device))[0].tolist()
    assert order == sorted(range(len(marks)), key=lambda i: not marks[i])


def test_best_of_groups_breaks_ties_in_turn_and_marks_empty_groups(device):
    group = torch.tensor([[0, 0, 0, 2, 2, 3]], device=device)
    first = torch.tensor([[1, 0, 0, 5, 5, math.inf]], device=device)
    second = torch.tensor([[0, 9, 8, 1, 1, math.inf]], device=device)
    assert best_of_groups(group, 4, first, second).tolist() == [[2, 6, 3, 5]]
