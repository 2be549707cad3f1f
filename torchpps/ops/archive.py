"""A bounded archive of feasible non-dominated points, thinned for even spacing.

Its members come first, in the order of the first objective. The spare places hold invalid points.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import leaky_relu, pad

from torchpps.kernels import fused, selection
from torchpps.ops import random, scaling
from torchpps.ops.points import (
    Points,
    infinite_unless,
    marked_first,
    ordered_sum,
    sum_rows,
    take,
    take_columns,
    take_from,
)
from torchpps.ops.ranking import first_front, order_keys
from torchpps.ops.variation import power

_NEAREST = 1e-8  # The least squared distance, whose inverse to the fourth fits in float32.
_FAR = 1e6
_MOST_FOR_ALL_PAIRS = 2500
_REACH_ON_A_CURVE = 8


class Thinning(NamedTuple):
    reach: int  # Neighbours are this many on each side in the first objective.
    # Where a neighbour is better, the gap to it counts for less, so that the laggard goes first.
    lag_discount: float = 0.5
    # A point is dropped if it gains only this share of what it trails another by. Without this,
    # far points that hug an axis are never dominated.
    trade_off_limit: float = 1e-3
    # No more than this many extents count as trailing, so that a far new region can enter.
    most_traded: float = math.inf
    by_energy: bool = False  # Whether all neighbours count, and not only the nearest two.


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
    return thinned_archive(archive, newcomers, Thinning(_reach(archive, newcomers)))


def even_thinning(archive: Points, newcomers: Points) -> Thinning:
    """It is slower than `update_archive`, and spaces more evenly."""
    objectives, points = archive.f.shape[1], archive.x.shape[1] + newcomers.x.shape[1]
    if objectives <= 2:
        reach, by_energy = _REACH_ON_A_CURVE, True
    elif points <= _MOST_FOR_ALL_PAIRS:
        reach, by_energy = points, True
    else:
        reach, by_energy = _reach(archive, newcomers), False
    # A strong discount bends the spacing, but many objectives need its push to the front.
    discount = 0.9 if objectives <= 3 else 0.5
    # The usual limit would cut the ends off a front that spans decades, such as that of x and 1/x.
    return Thinning(reach, discount, trade_off_limit=1e-6, most_traded=10.0, by_energy=by_energy)


def _reach(archive: Points, newcomers: Points) -> int:
    points = archive.x.shape[1] + newcomers.x.shape[1]
    return 2 if archive.f.shape[1] <= 2 else min(round(0.6 * math.sqrt(points)), 32)


def thinned_archive(archive: Points, newcomers: Points, thinning: Thinning) -> Points:
    chosen, values = _choose_members(archive.values, newcomers.values, thinning)
    return take_from(archive, newcomers, chosen)._replace(values=values)


@fused(selection.choose_members)
def _choose_members(
    members: Tensor, newcomers: Tensor, thinning: Thinning
) -> tuple[Tensor, Tensor]:
    """From the `values` of both: who takes each place, and the places' values."""
    capacity, both = members.shape[2], torch.cat([members, newcomers], dim=2)
    values = both + infinite_unless(1 - both[:, -2].sign())[:, None]
    f, old_f = values[:, :-2], members[:, :-2]
    best = scaling.best(f)
    extent = scaling.positive_or(scaling.worst(f) - best, 1.0)
    extent = scaling.positive_or(scaling.worst(old_f) - scaling.best(old_f), extent)
    scaled = ((f - best) / extent).nan_to_num(nan=torch.inf, posinf=torch.inf)

    traded = sum_rows(scaled.clamp(max=thinning.most_traded))
    order, is_front = first_front(scaled + thinning.trade_off_limit * traded[:, None])
    order = order.gather(1, marked_first(is_front))
    place = torch.arange(order.shape[1], device=order.device)
    found = is_front.sum(1, keepdim=True)
    is_spare = (place - found + 1).clamp(0, 1).to(f.dtype)

    scaled = take_columns(scaled, order).clamp(max=_FAR) + 2 * _FAR * is_spare[:, None]
    if thinning.by_energy:
        burden = _energy(scaled, is_spare == 0, order < capacity, thinning)
    else:
        burden = _crowdedness(scaled, thinning.reach, thinning.lag_discount)
    burden = torch.maximum(burden, is_spare * torch.finfo(torch.float32).max)
    priority = (order_keys(burden.float()) << 16) + place
    is_kept = priority <= priority.kthvalue(capacity, dim=1, keepdim=True).values
    kept = marked_first(is_kept)[:, :capacity]
    chosen = order.gather(1, kept)
    infinite_if_spare = infinite_unless(1 - is_spare.gather(1, kept))
    return chosen, take_columns(values, chosen) + infinite_if_spare[:, None]


def _crowdedness(scaled: Tensor, reach: int, lag_discount: float) -> Tensor:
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
        sum_rows(leaky_relu(side - scaled[:, :, None], lag_discount).square_())
        for side in around(scaled, -_FAR)
    )
    own = pressure(before, after)
    theirs_before, theirs_after = (side - own[:, None] for side in around(own, 0.0))
    # Of two points under equal pressure, the earlier outlasts the later.
    goes_first_before = theirs_before.sign_().clamp_(min=0)
    goes_first_after = theirs_after.sign_().add_(1).clamp_(max=1)
    return pressure(before + _FAR * goes_first_before, after + _FAR * goes_first_after)


def _energy(scaled: Tensor, is_found: Tensor, is_member: Tensor, thinning: Thinning) -> Tensor:
    """Like `_crowdedness`, as the sum of distances to the power -8 over all neighbours.

    Who outlasts whom is judged against the old members alone, and for a newcomer without the one
    that it would replace. So each swap lowers the energy, and the spacing settles.
    """
    points, reach = scaled.shape[2], thinning.reach
    place = torch.arange(points, device=scaled.device)[:, None]
    band = min(2 * reach + 1, points)
    near = (place - reach).clamp(0, points - band) + place[:band, 0]
    leads = (row[:, near] - row[..., None] for row in scaled.unbind(1))
    squares = (leaky_relu(lead, thinning.lag_discount).square_() for lead in leads)
    others = is_found[:, near] & (near != place) & ((near - place).abs() <= reach)
    gaps = functools.reduce(Tensor.add_, squares)
    pressure = (gaps + _NEAREST).reciprocal_().square_().square_().mul_(others)
    of_members = pressure * is_member[:, near]
    nearest = of_members.amax(2, keepdim=True).masked_fill(is_member[..., None], torch.inf)
    own = ordered_sum(of_members.mul_(of_members < nearest))
    theirs = own[:, near, 0]
    outlasts = (theirs < own) | ((theirs == own) & (near < place))
    return ordered_sum(pressure.mul_(outlasts))[..., 0]
