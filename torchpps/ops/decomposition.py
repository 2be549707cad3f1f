"""MOEA/D's sub-problems: weights, neighbourhoods, and replacement by all children at once."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.ops import random
from torchpps.ops.directions import nearest_neighbours, simplex_weights
from torchpps.ops.points import best_of_groups


class Subproblems(NamedTuple):
    inverse_weights: Tensor  # (objectives, population)
    # Each neighbourhood and then the whole population, shuffled, and each written twice in a row,
    # so that any slice of it is a set of candidates in random order.
    pools: Tensor
    # The rivals' inverse weights for each slice of `pools`: (objectives, slices, neighbours).
    rival_weights: Tensor


class Pool(NamedTuple):
    """The part of `Subproblems.pools` that each child draws on, (runs, population)."""

    first: Tensor
    size: Tensor


def make_subproblems(population: int, objectives: int, neighbours: int) -> Subproblems:
    weights = simplex_weights(population, objectives)
    everyone = torch.arange(population, device="cpu")
    near = nearest_neighbours(weights, neighbours)
    if objectives == 1:  # All weights tie, and a ring keeps every point in some neighbourhood.
        near = (everyone[:, None] + everyone[:neighbours]) % population
    near = near.gather(1, random.mix(near + (everyone[:, None] << 32)).argsort(1))
    pools = torch.cat([near.repeat(1, 2).flatten(), random.mix(everyone).argsort().repeat(2)])
    inverse = 1 / weights.T.clamp(min=1e-6).contiguous()
    return Subproblems(inverse, pools, inverse[:, pools].unfold(1, neighbours, 1))


def choose_pools(subproblems: Subproblems, local_share: float, u: Tensor) -> Pool:
    """Each child's neighbourhood with probability `local_share`, or else the whole population."""
    population, neighbours = u.shape[1], subproblems.rival_weights.shape[2]
    is_local = (u < local_share).long()
    owner = population + is_local * (torch.arange(population, device=u.device) - population)
    return Pool(owner * (2 * neighbours), population + is_local * (neighbours - population))


def choose_pair(
    subproblems: Subproblems, pool: Pool, u_first: Tensor, u_second: Tensor
) -> tuple[Tensor, Tensor]:
    """Two different members of each child's pool."""
    first = pool.first + random.below(u_first, pool.size)
    second = first + 1 + random.below(u_second, pool.size - 1)
    return subproblems.pools.take(first), subproblems.pools.take(second)


def tchebycheff(offsets: Tensor, inverse_weights: Tensor) -> Tensor:
    return (offsets * inverse_weights).amax(1)


def replacements(
    subproblems: Subproblems,
    start: Tensor,
    offsets: Tensor,
    violation: Tensor,
    limit: int,
    heeds_violation: Tensor | None = None,
) -> Tensor:
    """Who holds each sub-problem next, as an index into the incumbents followed by the children.

    A child meets its rivals in turn and claims the first `limit` that it beats, by lower violation
    and then by lower Tchebycheff value. Each incumbent yields to its best claimant.

    Args:
        subproblems: The decomposition.
        start: Where in `subproblems.pools` each child's rivals start, (runs, children).
        offsets: Incumbents' and children's objectives less the ideal point.
        violation: Theirs too, with what is forgiven already at 0.
        limit: The most incumbents that one child replaces.
        heeds_violation: 0 for each meeting that ignores violation, (runs, children, rivals).
    """
    inverse_weights, pools, rival_weights = subproblems
    runs, children = start.shape
    population, rivals = inverse_weights.shape[1], rival_weights.shape[2]
    # Finite values keep the differences below from being NaN.
    offsets = offsets.clamp(max=1e30)
    violation = violation.nan_to_num()
    child_offsets, child_violation = offsets[..., population:], violation[:, population:]

    slices = start.flatten()
    rival = pools.unfold(0, rivals, 1).index_select(0, slices).view(runs, -1)
    held = tchebycheff(offsets[..., :population], inverse_weights)
    offered = None
    for weights, offset in zip(rival_weights, child_offsets.unbind(1), strict=True):
        term = weights.index_select(0, slices).view(runs, children, rivals).mul_(offset[..., None])
        offered = term if offered is None else torch.maximum(offered, term)
    assert offered is not None
    gain = held.gather(1, rival).view_as(offered).sub_(offered).sign_()
    relief = violation.gather(1, rival).view_as(offered).sub_(child_violation[..., None]).sign_()
    if heeds_violation is not None:
        relief.mul_(heeds_violation)
    wins_so_far = gain.add_(relief, alpha=2).clamp_(0, 1).cumsum(2)

    wanted = torch.arange(1, limit + 1, device=start.device, dtype=held.dtype)
    turn = torch.searchsorted(wins_so_far, wanted.expand(runs, children, -1).contiguous())
    met = turn.clamp(max=rivals - 1)
    claimed = rival.view(runs, children, rivals).gather(2, met)
    claimed = (claimed + (turn - met) * (population - claimed)).view(runs, -1)
    claim_violation = child_violation[..., None].expand(-1, -1, limit).reshape(runs, -1)
    claim_value = offered.gather(2, met).view(runs, -1)
    claim = best_of_groups(claimed, population + 1, claim_violation, claim_value)[:, :population]
    incumbent = torch.arange(population, device=start.device)
    return torch.where(claim < children * limit, population + claim // limit, incumbent)
