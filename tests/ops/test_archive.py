import math

import pytest
import torch

import torchpps as tp
from tests import plain
from torchpps.ops.archive import empty_archive, member_count, update_archive
from torchpps.ops.points import make_points


def points_of(f, violation=None):
    """One run of points whose variables are their objectives."""
    violation = f.new_zeros(len(f)) if violation is None else violation
    return make_points(f[None], f.T[None], violation[None], violation[None])


def members(archive):
    count = member_count(archive).item()
    assert torch.equal(archive.x[0, :count], archive.f[0].T[:count])
    assert archive.values[0, :, count:].isinf().all()
    return archive.x[0, :count].cpu()


@pytest.mark.parametrize("objectives", [1, 2, 3, 4])
def test_a_roomy_archive_holds_the_feasible_non_dominated_points(device, objectives):
    generator = torch.Generator().manual_seed(objectives)
    batches = torch.randint(0, 9, (4, 60, objectives), generator=generator).float()
    violations = torch.randint(0, 3, (4, 60), generator=generator).float()
    batches[:, 0] = -math.inf
    archive = empty_archive(points_of(batches[0].to(device)), len(batches[0]))
    for f, violation in zip(batches.to(device), violations.to(device), strict=True):
        archive = update_archive(archive, points_of(f, violation))
    met = batches[:, 1:][violations[:, 1:] == 0].tolist()
    expected = {tuple(met[i]) for i in next(plain.fronts(met, range(len(met))))}
    assert sorted(map(tuple, members(archive).tolist())) == sorted(expected)


@pytest.mark.parametrize("unit", [1, 1e6])
def test_thinning_spaces_points_evenly_and_keeps_a_lone_one(device, unit):
    generator = torch.Generator().manual_seed(0)
    units = torch.tensor([unit, 1.0])
    archive = empty_archive(points_of(torch.zeros(50, 2, device=device)), 50)
    for generation in range(100):
        t = torch.rand(50, generator=generator) ** 2
        f = torch.stack([t, 1 - t], 1)
        if generation == 0:
            f[0] = torch.tensor([1.5, -0.5])
        archive = update_archive(archive, points_of((f * units).to(device)))
    *line, lone = (members(archive) / units).tolist()
    assert lone == [1.5, -0.5]
    t = torch.linspace(0, 1, 1000)
    even = math.sqrt(2) / 49 / 4
    assert tp.igd(line, torch.stack([t, 1 - t], 1)) < 1.15 * even


def test_a_far_point_that_hugs_an_axis_is_dropped(device):
    front = torch.tensor([[1e-6, 1], [0.5, 0.5], [1, 0]], device=device)
    archive = update_archive(empty_archive(points_of(front), 2 * len(front)), points_of(front))
    archive = update_archive(archive, points_of(torch.tensor([[0, 50.0]], device=device)))
    assert torch.equal(members(archive), front.cpu())
