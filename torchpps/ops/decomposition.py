"""MOEA/D's sub-problems: weights, neighbourhoods, and replacement by all children at once."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.kernels import breeding, fused, selection
from torchpps.ops import random
from torchpps.ops.directions import nearest_neighbours, simplex_weights
from torchpps.ops.points import best_of_groups, take_rows


class Subproblems(NamedTuple):
    inverse_weights: Tensor  # (objectives, population)
    # A row for each neighbourhood, then as many rows drawn from the whole population; all shuffled.
    pools: Tensor
    pool_weights: Tensor  # The inverse weights of their members, (objectives, pools, neighbours).


def make_subproblems(population: int, objectives: int, neighbours: int) -> Subproblems:
    weights = simplex_weights(population, objectives)
    everyone = torch.arange(population, device="cpu")
    ring = (everyone[:, None] + everyone[:neighbours]) % population
    # With one objective all weights tie, and a ring keeps every point in some neighbourhood.
    near = ring if objectives == 1 else nearest_neighbours(weights, neighbours)
    near = near.gather(1, random.mix(near + (everyone[:, None] << 32)).argsort(1))
    pools = torch.cat([near, random.mix(everyone).argsort()[ring]])
    inverse = 1 / weights.T.clamp(min=1e-6).contiguous()
    return Subproblems(inverse, pools, inverse[:, pools])


def choose_pools(local_share: Tensor | float, u_local: Tensor, u_pool: Tensor) -> Tensor:
    """Each child's own neighbourhood with probability `local_share`, or else a random pool."""
    population = u_local.shape[1]
    own = torch.arange(population, device=u_local.device)
    return torch.where(u_local < local_share, own, population + random.below(u_pool, population))


def choose_pair(
    pools: Tensor, pool: Tensor, u_first: Tensor, u_second: Tensor
) -> tuple[Tensor, Tensor]:
    """Two different members of each child's pool."""
    size = pools.shape[1]
    first, second = random.distinct_pair(u_first, u_second, size)
    members, start = pools.view(1, -1).expand(len(pool), -1), pool * size
    return members.gather(1, start + first), members.gather(1, start + second)


@fused(breeding.differential_in_pools)
def differential_in_pools(
    x: Tensor, pools: Tensor, pool: Tensor, u_first: Tensor, u_second: Tensor
) -> Tensor:
    """Each point plus half the difference of two members of its pool."""
    first, second = choose_pair(pools, pool, u_first, u_second)
    return take_rows(x, first).sub_(take_rows(x, second)).mul_(0.5).add_(x)


def tchebycheff(offsets: Tensor, inverse_weights: Tensor) -> Tensor:
    return (offsets * inverse_weights).amax(1)


@fused(selection.replacements)
def replacements(
    offsets: Tensor,
    violation: Tensor,
    subproblems: Subproblems,
    pool: Tensor,
    u_turn: Tensor,
    limit: int,
    uses_violation: Tensor | None = None,
) -> Tensor:
    """Who holds each sub-problem next, as an index into the incumbents followed by the children.

    A child claims at most `limit` of the rivals that it beats, by lower violation and then by lower
    Tchebycheff value. Each incumbent yields to its best claimant.

    Args:
        offsets: Incumbents' and children's objectives less the ideal point.
        violation: Theirs too, already 0 where it is within epsilon.
        subproblems: The decomposition.
        pool: The pool that holds each child's rivals, (runs, children).
        u_turn: Picks the beaten rival from which a child starts to claim, going round its pool.
        limit: The most incumbents that one child replaces.
        uses_violation: 0 for each meeting that ignores violation, (runs, children, rivals).
    """
    inverse_weights, pools, pool_weights = subproblems
    runs, children = pool.shape
    population, rivals = inverse_weights.shape[1], pools.shape[1]
    # Finite values keep the differences below from being NaN.
    offsets, violation = offsets.clamp(max=1e30), violation.nan_to_num()
    child_offsets, child_violation = (
        offsets[..., population:, None],
        violation[:, population:, None],
    )

    def of_pool(table: Tensor) -> Tensor:
        return table.index_select(0, pool.flatten()).view(runs, children, rivals)

    rival = of_pool(pools)
    offered = of_pool(pool_weights[0]).mul_(child_offsets[:, 0])
    for objective in range(1, len(pool_weights)):
        offered.clamp_min_(of_pool(pool_weights[objective]).mul_(child_offsets[:, objective]))
    held = tchebycheff(offsets[..., :population], inverse_weights)
    gain = held.gather(1, rival.view(runs, -1)).view_as(offered).gt_(offered)
    relief = (
        violation.gather(1, rival.view(runs, -1)).view_as(offered).sub_(child_violation).sign_()
    )
    if uses_violation is not None:
        relief.mul_(uses_violation)
    wins_so_far = gain.add_(relief, alpha=2).clamp_(0, 1).cumsum_(2)

    wins = wins_so_far[..., -1:]
    nth = torch.arange(limit, device=pool.device, dtype=wins.dtype)
    wanted = (u_turn[..., None] * wins).floor() + nth
    wanted = wanted - wins * (wanted >= wins) + 1
    met = torch.searchsorted(wins_so_far, wanted).clamp(max=rivals - 1)
    claimed = rival.gather(2, met).masked_fill(nth >= wins, population).view(runs, -1)
    merits = child_violation.expand_as(met).reshape(runs, -1), offered.gather(2, met).view(runs, -1)
    claim = best_of_groups(claimed, population + 1, *merits)[:, :population]
    incumbent = torch.arange(population, device=pool.device)
    return torch.where(claim < children * limit, population + claim // limit, incumbent)
