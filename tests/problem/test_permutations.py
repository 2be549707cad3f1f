"""Orderings as variables, with every algorithm and on every way in and out."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pymoo.problems.single.flowshop_scheduling import create_random_flowshop_problem

import torchpps as tp
from tests.helpers import quick, solve
from torchpps.algorithms import ALGORITHMS
from torchpps.ops import orderings

GOAL = [3, 0, 4, 1, 2]


def mixed(seen=None):
    """A real variable, and an ordering of five that should be `GOAL`."""

    def function(x):
        if seen is not None:
            seen.append(x.detach().cpu())
        rest = (x[:, 1:] - x.new_tensor(GOAL)).abs().sum(1)
        return [x[:, 0] + rest, 1 - x[:, 0] + rest]

    bounds = [0] + [None] * 5, [1] + [None] * 5
    return tp.Problem(function, *bounds, permutations=[list("abcde")], variable_names=[*"tabcde"])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", ALGORITHMS)
def test_every_algorithm_evaluates_only_orderings_and_finds_the_best(name, device):
    seen = []
    result = solve(mixed(seen), name, device, generations=40, seeds=1)
    assert (torch.cat(seen)[:, 1:].sort().values == torch.arange(5)).all()
    assert result[0].x[:, 1:].unique(dim=0).tolist() == [GOAL]


def test_a_start_point_is_evaluated_as_given_and_a_table_has_whole_numbers():
    seen, start = [], [0.5, *GOAL]
    result = tp.minimize(mixed(seen), "pps-auto", seeds=1, evaluations=20, initial=[start])
    assert start in torch.cat(seen).tolist()
    assert result.table()["a"].dtype == np.int64
    assert set(result.table()["a"]) == {GOAL[0]}


def test_a_start_point_that_repeats_an_item_is_refused():
    with pytest.raises(ValueError, match="no ordering in a to e"):
        tp.minimize(mixed(), "pps-auto", evaluations=20, initial=[[0.5, 0, 0, 1, 2, 3]])


@pytest.mark.parametrize(
    ("groups", "error", "message"),
    [
        (range(3), TypeError, "list of groups"),
        ([[0]], ValueError, "at least two"),
        ([[0, 1], [1, 2]], ValueError, "twice"),
        ([[0, 3]], ValueError, "permutations"),
    ],
)
def test_bad_groups_are_refused(groups, error, message):
    with pytest.raises(error, match=message):
        tp.Problem(lambda x: x, [0] * 3, [2] * 3, permutations=groups)


def test_a_pymoo_schedule_reaches_the_optimum_that_enumeration_finds():
    shop = create_random_flowshop_problem(n_machines=4, n_jobs=7, seed=1)
    least = shop.evaluate(np.array(list(itertools.permutations(range(7))))).min()
    problem = tp.Problem.from_pymoo(shop, permutations=[range(7)])
    result = tp.minimize(problem, quick("pps-auto"), seeds=2, evaluations=1000, device="cpu")
    assert [run.f.item() for run in result] == pytest.approx([least] * 2)


def test_a_tour_of_points_on_a_circle_goes_round_it():
    angles = 2 * np.pi * np.random.default_rng(0).permutation(30) / 30

    def length(x):
        stops = np.exp(1j * angles[x.astype(int)])
        return np.abs(stops - np.roll(stops, 1, axis=1)).sum(1)

    problem = tp.Problem.from_numpy(length, [None] * 30, [None] * 30, permutations=[range(30)])
    result = tp.minimize(problem, "pps-auto", seeds=2, evaluations=10_000, device="cpu")
    assert [run.f.item() for run in result] == pytest.approx([60 * np.sin(np.pi / 30)] * 2)


@given(st.integers(0, 1000), st.integers(2, 12), st.sampled_from(orderings.NAMES))
def test_an_operator_reverses_or_moves_one_stretch(seed, items, name):
    generator = torch.Generator().manual_seed(seed)
    keys, mate = torch.rand(2, 1, 1, items, generator=generator)
    u = torch.rand(1, orderings.UNIFORMS, 1, generator=generator)
    new = orderings.reordered(keys, mate, torch.tensor([[orderings.NAMES.index(name)]]), u)
    assert sorted(new.flatten().tolist()) == list(range(items))
    old, cuts = keys.flatten().argsort().tolist(), range(items + 1)
    possible = []
    for i, j, k in itertools.combinations_with_replacement(cuts, 3):
        a, b = old[i:j], old[j:k]
        middles = [(a + b)[::-1]] if "reverse" in name else [b + a, b[::-1] + a, b + a[::-1]]
        possible += [old[:i] + middle + old[k:] for middle in middles]
    assert new.flatten().argsort().tolist() in possible
