import pytest
import torch

from tests.kernels.twins import Maker
from torchpps.ops import random
from torchpps.ops.variation import bounded_mutation, clip, mutation_draws


def plain_mutation(x, lower, upper, u):
    span = upper - lower
    if not span:
        return x
    if u < 0.5:
        return x + span * ((2 * u + (1 - 2 * u) * (1 - (x - lower) / span) ** 21) ** (1 / 21) - 1)
    return x + span * (1 - (2 - 2 * u + (2 * u - 1) * (1 - (upper - x) / span) ** 21) ** (1 / 21))


@pytest.mark.parametrize("variables", [1, 6])
def test_it_follows_debs_formula_and_leaves_the_other_variables(variables):
    make, draws = Maker(3, torch.float64, 4), mutation_draws(50, variables)
    x, box = make.numbers(50, variables), make.box(variables)
    u_site, u_step = make.uniform(draws), make.uniform(draws)
    sites, is_inside = random.sites(u_site, 50 * variables, 1 / variables)
    for run, got in enumerate(bounded_mutation(x, u_site, u_step, box)):
        lower, upper = box.lower[run, 0].tolist(), box.upper[run, 0].tolist()
        expected = clip(x, box.lower, box.upper)[run].flatten().tolist()
        for site, u in zip(sites[run][is_inside[run] > 0], u_step[run].tolist(), strict=False):
            j = site % variables
            expected[site] = plain_mutation(expected[site], lower[j], upper[j], u)
        assert got.flatten().tolist() == pytest.approx(expected, abs=1e-12)
