"""A bounded archive of feasible non-dominated points, thinned for even spacing.

Its members come first, in the order of the first objective. The spare places hold invalid points.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import leaky_relu, pad

from torchpps.kernels import fused, selection
from torchpps.ops import random, scaling
from torchpps.ops.points import (
    Points,
    infinite_unless,
    marked_first,
    sum_rows,
    take,
    take_columns,
    take_from,
)
from torchpps.ops.ranking import first_front, order_keys
from torchpps.ops.variation import power

# A point is dropped if it trails another by a thousand times what it gains on it. Without this,
# far points that hug an axis are never dominated.
_TRADE_OFF_LIMIT = 1e-3
# Where a neighbour is better, the gap to it counts for less, so the laggard of a pair goes first.
_LAG_DISCOUNT = 0.5
_FAR = 1e6


def empty_archive(like: Points, capacity: int) -> Points:
    runs, points, _ = like.x.shape
    spare = take(like, (torch.arange(capacity, device=like.x.device) % points).expand(runs, -1))
    return spare._replace(values=torch.full_like(spare.values, torch.inf))


def member_count(archive: Points) -> Tensor:
    return (archive.violation == 0).sum(1, keepdim=True)


def choose_parents(
    archive: Points, u_member: Tensor, u_reach: Tensor, u_first: Tensor, u_second: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """A member, and two others from a stretch around it whose length is log-uniform."""
    members = member_count(archive)
    member = random.below(u_member, members)
    reach = (4 * power(members.to(u_reach.dtype).clamp(min=4) / 4, u_reach)).long()
    low = (member - reach).clamp(min=0)
    size = torch.minimum(member + reach + 1, members) - low
    first, second = random.distinct_pair(u_first, u_second, size.clamp(min=2))
    return member, low + first, low + second


def update_archive(archive: Points, newcomers: Points) -> Points:
    """The feasible non-dominated points of both, evenly thinned to as many as `archive` has.

    Places that are left over come last, and hold invalid points.
    """
    objectives, points = archive.f.shape[1], archive.x.shape[1] + newcomers.x.shape[1]
    reach = 2 if objectives <= 2 else min(round(0.6 * math.sqrt(points)), 32)
    chosen, values = _choose_members(archive.values, newcomers.values, reach)
    return take_from(archive, newcomers, chosen)._replace(values=values)


@fused(selection.choose_members)
def _choose_members(members: Tensor, newcomers: Tensor, reach: int) -> tuple[Tensor, Tensor]:
    """From the `values` of both: who takes each place, and the places' values."""
    capacity, both = members.shape[2], torch.cat([members, newcomers], dim=2)
    values = both + infinite_unless(1 - both[:, -2].sign())[:, None]
    f, old_f = values[:, :-2], members[:, :-2]
    best = scaling.best(f)
    extent = scaling.positive_or(scaling.worst(f) - best, 1.0)
    extent = scaling.positive_or(scaling.worst(old_f) - scaling.best(old_f), extent)
    scaled = ((f - best) / extent).nan_to_num(nan=torch.inf, posinf=torch.inf)

    order, is_front = first_front(scaled + _TRADE_OFF_LIMIT * sum_rows(scaled)[:, None])
    order = order.gather(1, marked_first(is_front))
    place = torch.arange(order.shape[1], device=order.device)
    found = is_front.sum(1, keepdim=True)
    is_spare = (place - found + 1).clamp(0, 1).to(f.dtype)

    scaled = take_columns(scaled, order).clamp(max=_FAR) + 2 * _FAR * is_spare[:, None]
    burden = torch.maximum(_crowdedness(scaled, reach), is_spare * torch.finfo(torch.float32).max)
    priority = (order_keys(burden.float()) << 16) + place
    is_kept = priority <= priority.kthvalue(capacity, dim=1, keepdim=True).values
    kept = marked_first(is_kept)[:, :capacity]
    chosen = order.gather(1, kept)
    infinite_if_spare = infinite_unless(1 - is_spare.gather(1, kept))
    return chosen, take_columns(values, chosen) + infinite_if_spare[:, None]


def _crowdedness(scaled: Tensor, reach: int) -> Tensor:
    """How closely each point is hemmed in by points that would outlast it.

    Counting only those keeps one member of every cluster, so many points can go in one step.
    Neighbours are sought among the `reach` next on each side in the first objective.
    """
    points = scaled.shape[2]

    def around(values: Tensor, outside: float) -> tuple[Tensor, Tensor]:
        windows = pad(values, (reach, reach), value=outside).unfold(-1, points, 1)
        return windows[..., :reach, :], windows[..., reach + 1 :, :]

    def pressure(before: Tensor, after: Tensor) -> Tensor:
        return (before.amin(1) + 1e-18).reciprocal() + (after.amin(1) + 1e-18).reciprocal()

    before, after = (
        sum_rows(leaky_relu(side - scaled[:, :, None], _LAG_DISCOUNT).square_())
        for side in around(scaled, -_FAR)
    )
    own = pressure(before, after)
    theirs_before, theirs_after = (side - own[:, None] for side in around(own, 0.0))
    # Of two points under equal pressure, the earlier outlasts the later.
    goes_first_before = theirs_before.sign_().clamp_(min=0)
    goes_first_after = theirs_after.sign_().add_(1).clamp_(max=1)
    return pressure(before + _FAR * goes_first_before, after + _FAR * goes_first_after)
