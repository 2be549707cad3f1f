"""The rules of CCMO and IMTCMO that lie outside their shared selection."""

import math

import pytest
import torch

import torchpps as tp
from tests.helpers import objectives, solve, unit_problem
from tests.kernels.twins import Maker
from torchpps.algorithms import imtcmo

both = pytest.mark.parametrize("name", ["ccmo", "imtcmo"])


@pytest.mark.parametrize(("name", "generation"), [("ccmo", 1), ("imtcmo", 2)])
@pytest.mark.parametrize(("population", "count"), [(4, 1), (5, 2), (11, 6)])
def test_the_papers_costs_at_any_size(name, generation, population, count, device):
    sizes = []
    problem = unit_problem(lambda x: sizes.append(len(x)) or x[:, :count], variables=6)
    result = solve(problem, name, device, population=population, generations=8, seeds=1)
    assert sizes == [2 * population] + [generation * population] * (6 // generation)
    assert 1 <= len(result[0].x) <= population


@both
@pytest.mark.parametrize(("population", "message"), [(3, "at least 4"), (2001, "at most 2000")])
def test_a_population_out_of_range_is_refused(name, population, message):
    with pytest.raises(ValueError, match=message):
        tp.algorithms.get_algorithm(name, population=population)


def test_only_the_helper_of_ccmo_breeds_beyond_the_constraints(device):
    seen = []

    def function(x):
        seen.append(x)
        return tp.Evaluation(objectives(x), ge=x[:, 1] - 0.9)

    solve(unit_problem(function), "ccmo", device, population=20, seeds=1)
    own, helpers = seen[-1][:, 1].chunk(2)
    assert own.median() > 0.85
    assert helpers.median() < 0.65


def test_epsilon_goes_from_the_first_violation_to_its_fixed_end():
    first = torch.tensor([[0.5], [300.0]], dtype=torch.float64)
    start, middle, end = (imtcmo.shrunk_epsilon(first, first.new_tensor(t)) for t in (0, 0.5, 1))
    assert torch.equal(start, first)
    assert middle[1].item() == pytest.approx(300 * 0.75 ** ((math.log(300) + 6) / math.log(2)))
    assert end.flatten().tolist() == pytest.approx([math.exp(-6)] * 2)


@pytest.mark.parametrize(("size", "fittest"), [(4, 2), (7, 2), (45, 5)])
def test_imtcmo_draws_its_mates_by_the_rules(size, fittest):
    make, half = Maker(size, torch.float64, 0), size // 2
    offsets = make.numbers(2, size).abs()
    mates = imtcmo.choose_mates(offsets, *(make.uniform(size) for _ in range(5)))
    assert mates.guide[:, half:].max() == fittest - 1
    assert torch.equal(mates.guide[:, :half], mates.base[:, :half])
    for run, angles in enumerate(offsets[:, 0].atan2(offsets[:, 1])):
        base, _, first, second = (each[run].tolist() for each in mates)
        assert len(set(base[:half])) + len(set(base[half:])) == size
        for child, (x, a, b) in enumerate(zip(base, first, second, strict=True)):
            nearest = (angles - angles[x]).abs().argsort()[1:11].tolist()
            assert len({x, a, b}) == 3
            assert child >= half or {a, b} <= set(nearest)
