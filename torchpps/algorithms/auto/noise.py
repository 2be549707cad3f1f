"""For a noisy function: forgets lucky values, averages the search, and measures the result again.

Selection keeps the luckiest draws. So members are evaluated again now and then, and each weight
keeps a moving average of its members, in which their random errors cancel (Polyak averaging). The
last generations evaluate one set of candidates over and over. Their means had no part in choosing
them, and so are honest.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.ops import points as ops
from torchpps.ops import scaling
from torchpps.ops.archive import empty_archive, update_archive
from torchpps.ops.points import Points
from torchpps.ops.products import product
from torchpps.toolkit.context import Context, generation_of

REPEATS = 0.15  # The share of a generation that evaluates members again.
MEASURING = 0.3  # The share of the generations that measure the candidates.
_MEMORY = 0.2  # The share of the generations so far over which members are averaged.
STANDARD_ERRORS = 2.0  # By which a mean must meet an inequality.
# Noise is strong if values change by this share of the front, or this many points turn infeasible.
_STRONG_CHANGE, _STRONG_TURNING = 0.03, 0.1
_LEAST_MEMBER_SHARE = 0.1
_GOLDEN = 0.618034  # Its multiples spread any share evenly over the places.


class Averages(NamedTuple):
    x: Tensor  # This and the next are moving averages of each weight's members.
    f: Tensor
    level: Tensor  # Of the noise, where 1 is strong: (runs, 1).
    means: Points  # Of each candidate's evaluations.
    squares: Tensor  # The sums of the constraints' squared deviations from their means.
    draws: Tensor  # The number of those evaluations, (runs, 1, 1).


def start(members: Points) -> Averages:
    zero, squares = torch.zeros_like(members.x[:, :1, :1]), torch.zeros_like(members.constraints)
    return Averages(members.x, members.f.nan_to_num(posinf=0.0), zero[:, 0], members, squares, zero)


def due(count: int, context: Context) -> Tensor:
    """The places of the `count` members that are evaluated again in this generation."""
    generation = generation_of(context)
    return (generation * count + torch.arange(count, device=generation.device)) % context.children


def refreshed(members: Points, children: Points, context: Context) -> Points:
    """`members` with those that are `due` replaced by the last `children`, their new values."""
    (runs, size, _), places = members.x.shape, due(context.layout.repeats, context)
    slots = torch.arange(size, device=places.device)
    index = slots.index_copy(0, places, slots[size - len(places) :] + size)
    return ops.take_from(members, children, index.expand(runs, -1))


def averaged(averages: Averages, before: Points, after: Points, context: Context) -> Averages:
    """Given the members `before` and `after` some were `refreshed`."""
    extent = scaling.worst(after.f) - scaling.best(after.f)
    change = ((after.f - before.f).abs() / extent).nan_to_num(0.0, 0.0).amax(1)
    turned = (before.penalty == 0) & (after.penalty > 0)
    level = change / _STRONG_CHANGE + turned.to(change.dtype) / _STRONG_TURNING
    rate = 1 / (1 + _MEMORY * context.generations * context.progress)
    return averages._replace(
        x=averages.x + rate * (after.x - averages.x),
        f=averages.f + rate * (after.f - averages.f).nan_to_num(posinf=0.0),
        level=averages.level + rate * (level.mean(1, keepdim=True) / REPEATS - averages.level),
    )


def spaced_averages(averages: Averages, smoothing: Tensor) -> Tensor:
    """Points that are evenly spaced along the front, from the averages of neighbouring weights."""
    runs, size, _ = averages.x.shape
    smoothing = smoothing.expand(runs, -1, -1)
    x, f = product(smoothing, averages.x), product(smoothing, averages.f.mT)
    x, f = (torch.cat([each, (each[:, 1:] + each[:, :-1]) / 2], dim=1) for each in (x, f))
    pool = ops.make_points(x, f.mT, *[torch.zeros_like(x[..., 0])] * 2)
    return update_archive(empty_archive(pool, size), pool).x


def candidates(averages: Averages, members: Points, denoised: Tensor) -> Tensor:
    """The `denoised` points where the noise is strong, and the members where it is weak.

    An average can fall between two basins or outside the feasible set, so some members always stay.
    """
    order = torch.arange(denoised.shape[1], device=denoised.device).to(denoised.dtype) * _GOLDEN % 1
    is_member = order < (1 - averages.level).clamp(min=_LEAST_MEMBER_SHARE)
    chosen = members.x.where(is_member[..., None], denoised)
    # Once they are being measured they stay, as any repair has left them.
    return averages.means.x.where(averages.draws > 0, chosen)


def measured(averages: Averages, children: Points) -> Averages:
    """With one more evaluation of each candidate (Welford's update). A failure rules it out."""
    count, old = averages.draws + 1, averages.means

    def mean(before: Tensor, new: Tensor) -> Tensor:
        return new.where(count == 1, before + (new - before) / count)

    means = Points(children.x, *map(mean, old[1:], children[1:]))
    deviations = (children.constraints - old.constraints) * (
        children.constraints - means.constraints
    )
    squares = averages.squares + deviations.where(count > 1, 0.0)
    return averages._replace(means=means, squares=squares, draws=count)


def estimates(averages: Averages, context: Context) -> Points:
    """The candidates with their means. An inequality must hold by some standard errors."""
    means, count = averages.means, averages.draws
    error = (averages.squares / (count * (count - 1)).clamp(min=1)).clamp(min=0).sqrt()
    excess = torch.where(
        context.is_equality,
        means.constraints.abs() - context.tolerance,
        means.constraints + STANDARD_ERRORS * error,
    )
    violation = excess.relu().sum(2).where(count[..., 0] > 0, torch.nan)
    return means._replace(values=ops.checked_values(means.f, violation, violation)[0])
