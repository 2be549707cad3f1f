"""M2M's decomposition: sub-regions of objective space, each with a sub-population of fixed size."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.kernels import breeding, fused, selection
from torchpps.ops import epsilon, random, scaling, variation
from torchpps.ops.directions import unit_directions
from torchpps.ops.points import stored, sum_rows, take_rows
from torchpps.ops.ranking import order_keys, rank, survivors


class Regions(NamedTuple):
    """The sub-regions' directions, and the sub-population that owns each slot of a population."""

    directions: Tensor  # (objectives, regions, 1)
    region: Tensor  # Each of these is (population,).
    first_slot: Tensor
    size: Tensor


class Draws(NamedTuple):
    """The uniforms of `breed_in_regions`: one for each child, for each mutation, or for both."""

    local: Tensor
    mate: Tensor
    bounce: Tensor
    site: Tensor
    sign: Tensor


def make_regions(count: int, objectives: int, population: int) -> Regions:
    """Sub-populations that differ in size by at most one."""
    region = torch.arange(population, device="cpu") * count // population
    sizes = region.bincount()
    directions = unit_directions(count, objectives).T[:, :, None].contiguous()
    return Regions(directions, region, (sizes.cumsum(0) - sizes)[region], sizes[region])


def nearest_direction(offsets: Tensor, directions: Tensor) -> Tensor:
    """The first direction with the largest cosine to each of `offsets`, (runs, points)."""
    count = directions.shape[1]
    # The offset's own length is the same for every direction, so dot products suffice.
    dots = sum_rows(stored(offsets.nan_to_num(posinf=0.0))[:, :, None] * directions)
    # `argmax` across this axis is ten times slower than the two maxima.
    countdown = torch.arange(count, 0, -1, device=dots.device, dtype=dots.dtype)[:, None]
    return count - dots.eq_(dots.amax(1, keepdim=True)).mul_(countdown).amax(1).long()


@fused(selection.reallocate)
def reallocate(
    parents: Tensor,
    children: Tensor,
    ideal: Tensor,
    allowed: Tensor,
    normalize: bool,
    regions: Regions,
    u: Tensor,
) -> Tensor:
    """`select_by_region` from the `values` of both, with `allowed` as epsilon."""
    both = torch.cat([parents, children], dim=2)
    offsets = scaling.offsets(both[:, :-2], parents[:, :-2], ideal, normalize)
    violation = epsilon.relaxed(both[:, -1], allowed)
    return select_by_region(both[:, :-2], offsets, violation, regions, u)


@fused(selection.select_by_region)
def select_by_region(
    f: Tensor, offsets: Tensor, violation: Tensor, regions: Regions, u_refill: Tensor
) -> Tensor:
    """Fills each sub-population with its region's best points, and any gap with random ones."""
    runs, points = violation.shape
    count, population = regions.directions.shape[1], len(regions.region)
    if count == 1:
        return survivors(f, violation, population)
    region = nearest_direction(offsets, regions.directions)
    order = rank(f, order_keys(violation), -(-population // count), region)
    members = region.new_zeros(runs, count).scatter_add_(1, region, torch.ones_like(region))
    ends, owner = members.cumsum(1), regions.region.expand(runs, -1)
    seat = torch.arange(population, device=f.device) - regions.first_slot
    place = (ends - members).gather(1, owner) + seat
    member = order.gather(1, place.clamp(max=points - 1))
    return torch.where(place < ends.gather(1, owner), member, random.below(u_refill, points))


def choose_mates(regions: Regions, local_share: float, u_local: Tensor, u_mate: Tensor) -> Tensor:
    """Another point for each: of its sub-population with `local_share`, or else of any."""
    population = len(regions.region)
    is_local = (u_local < local_share).long()
    first = is_local * regions.first_slot
    size = population + is_local * (regions.size - population)
    mate = first + random.below(u_mate, size - 1)
    return mate + (mate >= torch.arange(population, device=mate.device))


@fused(breeding.breed_in_regions)
def breed_in_regions(
    x: Tensor, regions: Regions, local_share: float, draws: Draws, size: Tensor, box: variation.Box
) -> Tensor:
    """M2M's crossover and mutation. Each of `size` is a uniform to the `annealing_exponent`."""
    points = x.shape[1]
    mates = choose_mates(regions, local_share, draws.local, draws.mate)
    step = (2 * draws.sign - 1) * (1 - size)
    child = take_rows(x, mates).sub_(x).mul_(-step[:, :points, None]).add_(x)
    child = variation.mutate(child, draws.site, 0.25 * step[:, points:], box.span)
    return variation.bounce_back_(child, x, box.lower, box.upper, 0.5 * draws.bounce[:, :, None])
