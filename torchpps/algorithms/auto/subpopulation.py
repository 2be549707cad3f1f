"""A subpopulation as in MOEA/D: a point for each weight, which nearby offspring compete for."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.ops import decomposition, lookup, scaling
from torchpps.ops.directions import simplex_weights
from torchpps.ops.points import Points, add_by_group, sum_rows, take_columns, take_from

_FARTHEST = 1e9
# The scale is at least these shares of the members' extent, and of the known front's.
_LEAST_SCALE, _LEAST_KNOWN_SCALE = 0.02, 0.5
_MIXING = 0.02  # Each objective takes on this share of their mean, so no point hugs an axis.
_SHIFT = 0.025  # The outer weights then aim past the front's ends, and draw them out.
_INSET = 0.01
# A child competes at its own place if the member there is this many times as far from the ideal
# point. Such members stretch the scale, so that no child might ever point in their directions.
_FAR_BEHIND = 4
_NEIGHBOURS, _SMOOTHED = 0.15, 0.2  # As shares of the members.


class Weights(NamedTuple):
    subproblems: decomposition.Subproblems
    tree: lookup.WeightTree
    mating_pools: Tensor
    slack: float  # How much worse a point of the front can look by lying between two weights.


class Selection(NamedTuple):
    members: Points
    ideal: Tensor
    fitness: Tensor  # Of each member: its penalty, or if it has none, below 0.
    gain: Tensor  # For each child, the sum of the relative improvements that it made.
    is_promising: Tensor  # Whether a child would be wanted if it were feasible.


def make_weights(size: int, objectives: int) -> Weights:
    # Drawn in from the edges, where a weight of 0 would not care how bad a point is.
    weights = (simplex_weights(size, objectives) + _INSET) / (1 + objectives * _INSET)
    rivals, neighbours = (
        min(4 if objectives < 3 else 10, size),
        min(max(5, round(_NEIGHBOURS * size)), size),
    )
    pools = decomposition.make_subproblems(size, objectives, rivals).pools
    inverse = 1 / weights.T.contiguous()
    spacing = 0 if objectives == 1 else size ** (-1 / (objectives - 1))
    return Weights(
        decomposition.Subproblems(inverse, pools, inverse[:, pools]),
        lookup.make_weight_tree(weights),
        decomposition.make_subproblems(size, objectives, neighbours).pools,
        min(spacing * (2 if objectives == 2 else 1), 0.2),
    )


def select(
    members: Points,
    children: Points,
    known_best: Tensor,
    epsilon: Tensor,
    known_worst: Tensor,
    weights: Weights,
    own: Tensor,
    u_turn: Tensor,
    has_front: Tensor,
) -> Selection:
    """A violation up to `epsilon` counts as 0. `known_best` and `known_worst` bound the scale.

    With one objective there are no directions, and a child competes at its `own` place. Until a
    run `has_front`, members that are far behind stay, or it would collapse in a narrow valley.
    """
    size, objectives = members.x.shape[1], members.f.shape[1]
    offsets, penalty, ideal = _normalized(
        members.values, children.values, known_best, known_worst, epsilon
    )
    home = own
    if objectives > 1:
        towards = lookup.weight_towards(offsets[..., size:], weights.tree)
        distance = sum_rows(offsets)
        is_ahead = distance.gather(1, own) > _FAR_BEHIND * distance[:, size:]
        home = own.where(is_ahead & has_front, towards)
    subproblems, limit = weights.subproblems, min(objectives, 3)
    winners = decomposition.replacements(offsets, penalty, subproblems, home, u_turn, limit)
    credit = _credit(offsets, penalty, subproblems.inverse_weights, home, winners, weights.slack)
    return Selection(take_from(members, children, winners), ideal, *credit)


def _normalized(
    members: Tensor, children: Tensor, known_best: Tensor, known_worst: Tensor, epsilon: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """From the `values` of both: their offsets from the ideal point, penalties, and that point.

    An infeasible child does not move the ideal point, or all directions would collapse into one.
    """
    both, size = torch.cat([members, children], dim=2), members.shape[2]
    f, penalty = both[:, :-2], both[:, -1].where(both[:, -1] > epsilon, 0.0)
    feasible = f[..., size:].where(penalty[:, None, size:] == 0, torch.inf)
    ideal = torch.minimum(known_best, scaling.best(f[..., :size])).minimum(scaling.best(feasible))
    least = _LEAST_SCALE * (scaling.worst(f[..., :size]) - ideal)
    least = least.maximum(_LEAST_KNOWN_SCALE * (known_worst - ideal))
    scale = torch.maximum(scaling.robust_scale(f[..., :size], ideal), least)
    offsets = ((f - ideal) / scale).nan_to_num(nan=_FARTHEST).clamp(0, _FARTHEST)
    return offsets + (_MIXING / f.shape[1] * sum_rows(offsets) + _SHIFT)[:, None], penalty, ideal


def _credit(
    offsets: Tensor, penalty: Tensor, inverse: Tensor, home: Tensor, winners: Tensor, slack: float
) -> tuple[Tensor, Tensor, Tensor]:
    size = winners.shape[1]
    old = decomposition.tchebycheff(offsets[..., :size], inverse)
    new = decomposition.tchebycheff(take_columns(offsets, winners), inverse)
    old_penalty, new_penalty = penalty[:, :size], penalty.gather(1, winners)
    left = torch.where(old_penalty > 0, new_penalty / old_penalty, new / old)
    gain = add_by_group(torch.zeros_like(penalty), winners, (1 - left).where(left < 1, 0.0))
    offered = decomposition.tchebycheff(offsets[..., size:], inverse[:, home].transpose(0, 1))
    is_promising = (offered < old.gather(1, home) * (1 + slack)) | (old_penalty.gather(1, home) > 0)
    return new_penalty.where(new_penalty > 0, -new.reciprocal()), gain[:, size:], is_promising


def smoothing(size: int, objectives: int) -> Tensor:
    """A `(size, size)` matrix whose rows average over neighbouring weights."""
    if not size:
        return torch.empty(0, 0, device="cpu")
    weights = simplex_weights(size, objectives)
    squared = (weights[:, None] - weights).square().sum(2)
    reach = squared.kthvalue(max(round(_SMOOTHED * size), 2), dim=1, keepdim=True).values
    closeness = (1 - squared / (1.01 * reach + 1e-12)).clamp(min=0)
    return closeness / closeness.sum(1, keepdim=True)
