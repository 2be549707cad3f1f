import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests import plain
from torchpps.ops import decomposition, directions, lookup
from torchpps.ops.tree import map_tensors

POPULATION, RIVALS = 12, 5


def plain_replacements(subproblems, pool, u_turn, offsets, violation, limit, heeds):
    weights = subproblems.inverse_weights.T.tolist()
    claims = {}
    for child in range(POPULATION):
        me, beaten = POPULATION + child, []
        for turn, rival in enumerate(subproblems.pools[pool[child]].tolist()):
            mine, theirs = (plain.tchebycheff(offsets[i], weights[rival]) for i in (me, rival))
            by_value = violation[me] == violation[rival] or not heeds[child][turn]
            if mine < theirs if by_value else violation[me] < violation[rival]:
                beaten.append((rival, (violation[me], mine, me)))
        start = int(u_turn[child] * len(beaten))
        for rival, merit in (beaten[start:] + beaten[:start])[:limit]:
            claims[rival] = min(claims.get(rival, merit), merit)
    return [claims[i][2] if i in claims else i for i in range(POPULATION)]


@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 7))
def test_replacements_match_a_plain_loop(device, seed, objectives, limit):
    generator = torch.Generator().manual_seed(seed)

    def whole(below, *shape):
        return torch.randint(below, (2, *shape), generator=generator)

    subproblems = decomposition.make_subproblems(POPULATION, objectives, RIVALS)
    # Whole weights keep products exact, so that ties are ties in any dtype.
    subproblems = map_tensors(
        lambda t: t.round().float() if t.is_floating_point() else t, subproblems
    )
    inputs = (
        whole(2 * POPULATION, POPULATION),
        whole(8, POPULATION) / 8,
        whole(5, objectives, 2 * POPULATION).float(),
        whole(3, 2 * POPULATION).float(),
    )
    heeds = whole(4, POPULATION, RIVALS).sign().float()
    *on_device, heeds_there = map_tensors(lambda t: t.to(device), (subproblems, *inputs, heeds))
    got = decomposition.replacements(*on_device[3:], *on_device[:3], limit, heeds_there).tolist()
    for run in range(2):
        pool, u_turn, offsets, violation = (each[run] for each in inputs)
        lists = pool.tolist(), u_turn.tolist(), offsets.T.tolist(), violation.tolist()
        assert got[run] == plain_replacements(subproblems, *lists, limit, heeds[run].tolist())


def test_pools_are_neighbourhoods_and_then_cover_everyone_evenly():
    pools = decomposition.make_subproblems(20, 2, 5).pools
    assert sorted(pools[0].tolist()) == [0, 1, 2, 3, 4]
    assert sorted(pools[10].tolist()) == [8, 9, 10, 11, 12]
    assert pools[20:].flatten().bincount().tolist() == [5] * 20


def test_a_pair_is_two_members_of_the_pool():
    pools = decomposition.make_subproblems(20, 2, 5).pools
    u = torch.rand(4, 50, 20, generator=torch.Generator().manual_seed(0))
    pool = decomposition.choose_pools(0.9, u[0], u[1])
    first, second = decomposition.choose_pair(pools, pool, u[2], u[3])
    assert (first != second).all()
    for member in (first, second):
        assert (pools[pool] == member[..., None]).any(-1).all()


@pytest.mark.parametrize(("count", "objectives"), [(300, 2), (300, 3), (50, 3), (40, 8)])
def test_the_tree_finds_each_weight_and_a_near_one_for_any_direction(count, objectives):
    weights = directions.simplex_weights(count, objectives)
    tree = lookup.make_weight_tree(weights)
    assert lookup.weight_towards(7 * weights.T[None], tree)[0].tolist() == list(range(count))
    offsets = torch.rand(500, objectives, generator=torch.Generator().manual_seed(0)).double()
    distances = torch.cdist(offsets / offsets.sum(1, keepdim=True), weights)
    found = distances.gather(1, lookup.weight_towards(offsets.T[None], tree).T)
    assert found.mean() <= 1.3 * distances.amin(1).mean()
