import math

import pytest
import torch
from scipy import stats

from tests import plain
from torchpps.ops import allocation, directions, random, variation


def draw(device, *counts, seeds=(0,), generation=0):
    key = random.generation_key(random.seed_keys(seeds, device), generation)
    return random.uniforms(key, counts, torch.float32)


def test_mix_is_splitmix64(device):
    counters = [1, 2, 3, -1, 2**62, -(2**63)]
    got = [word % 2**64 for word in random.mix(torch.tensor(counters, device=device)).tolist()]
    assert got == [plain.splitmix64(counter) for counter in counters]
    assert got[0] == 0xE220A8397B1DCDAF


def test_streams_are_uniform_and_unrelated(device):
    (u,) = draw(device, 20_000, seeds=[0, 1, -1, 2**64])
    (later,) = draw(device, 20_000, generation=1)
    rows = torch.cat([u, later, u[:1].roll(1)]).cpu()
    assert 0 < rows.min() < rows.max() < 1
    assert all(stats.kstest(row, "uniform").pvalue > 1e-3 for row in rows)
    assert (torch.corrcoef(rows) - torch.eye(len(rows))).abs().max() < 0.03


@pytest.mark.parametrize("variables", [1, 2, 30])
def test_each_variable_mutates_independently_once_in_n(device, variables):
    points = 30_000
    (u,) = draw(device, variation.mutation_draws(points, variables))
    x = torch.zeros(1, points, variables, device=device)
    span = torch.arange(1.0, variables + 1, device=device)
    hits = (variation.mutate(x, u, torch.ones_like(u), span) / span)[0].cpu()
    assert set(hits.unique().tolist()) <= {0, 1}
    assert hits.mean(0).tolist() == pytest.approx([1 / variables] * variables, rel=0.12)
    untouched = (hits.sum(1) == 0).float().mean()
    assert untouched == pytest.approx((1 - 1 / variables) ** variables, abs=0.01)


def test_annealed_step_follows_its_formula(device):
    u, v = draw(device, 50, 50)
    got = (
        (2 * u - 1)
        * (1 - variation.power(v, variation.annealing_exponent(torch.tensor(0.3, device=device))))
    )[0].tolist()
    pairs = zip(u[0].tolist(), v[0].tolist(), strict=True)
    expected = [(2 * a - 1) * (1 - b ** -(0.7**0.7)) for a, b in pairs]
    assert got == pytest.approx(expected, rel=1e-4, abs=1e-6)


def test_bounce_back_moves_only_what_left_the_bounds(device):
    def row(*values):
        return torch.tensor([[values]], device=device)

    got = variation.bounce_back_(
        row(-3.0, 0.0, 1.5, 9.0), row(1.0, 1.0, 1.0, 0.4), row(0.0), row(2.0), row(*[0.25] * 4)
    )
    assert got.flatten().tolist() == pytest.approx([0.25, 0, 1.5, 2 - 0.25 * 1.6])


def test_polynomial_mutation_follows_its_formula(device):
    u_site, u = draw(device, 40, 40)
    x, one = torch.full((1, 40, 1), 0.9, device=device), torch.ones(1, 1, 1, device=device)
    got = (
        variation.polynomial_mutation(x, u_site, u, variation.Box(-one, one, 2 * one))
        .flatten()
        .tolist()
    )
    steps = [
        (2 * r) ** (1 / 21) - 1 if r < 0.5 else 1 - (2 - 2 * r) ** (1 / 21) for r in u[0].tolist()
    ]
    assert got == pytest.approx([min(0.9 + 2 * step, 1) for step in steps], abs=1e-5)


def test_sbx_keeps_the_mean_and_has_debs_spread(device):
    (u,) = draw(device, 20_000)
    ones = torch.ones(1, 20_000, 1, device=device)
    first, second = (
        variation.simulated_binary_crossover(ones, -ones, u[..., None], 20).cpu().chunk(2, 1)
    )
    assert torch.allclose(first, -second, atol=1e-6)
    crossed = first[first != 1]
    assert len(crossed) / 20_000 == pytest.approx(0.5, abs=0.02)
    assert (crossed < 0).float().mean() == pytest.approx(0.5, abs=0.02)
    uniform = [0.5 * b**21 if b <= 1 else 1 - 0.5 * b**-21 for b in crossed.abs().tolist()]
    assert stats.kstest(uniform, "uniform").pvalue > 1e-3


def test_mates_are_others_and_local_as_often_as_asked(device):
    regions = allocation.Regions(*(t.to(device) for t in allocation.make_regions(10, 2, 305)))
    mates = allocation.choose_mates(regions, 0.3, *draw(device, 305, 305, seeds=range(50)))
    assert (mates != torch.arange(305, device=device)).all()
    assert (mates.min(), mates.max()) == (0, 304)
    local = (regions.region[mates] == regions.region).float().mean().item()
    assert local == pytest.approx(0.3 + 0.7 * 29.5 / 304, abs=0.02)


@pytest.mark.parametrize(("count", "objectives"), [(2, 2), (300, 2), (15, 3), (100, 3), (50, 8)])
def test_weights_are_distinct_and_reach_every_axis(count, objectives):
    weights = directions.simplex_weights(count, objectives)
    assert weights.unique(dim=0).shape == (count, objectives)
    assert weights.sum(1).tolist() == pytest.approx([1] * count)
    assert weights.amax(0).tolist() == [1] * objectives


def test_two_objective_directions_have_even_angles():
    angles = [
        math.degrees(math.atan2(*each)) for each in directions.unit_directions(10, 2).tolist()
    ]
    assert angles == pytest.approx(list(range(0, 91, 10)))
