"""Operators that make children from parents. Each takes the uniform numbers `u` that it needs."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.kernels import breeding, fused
from torchpps.ops import random
from torchpps.ops.points import stored, take_rows

DISTRIBUTION_INDEX = 20


class Box(NamedTuple):
    """The bounds and their difference, each (runs, 1, variables)."""

    lower: Tensor
    upper: Tensor
    span: Tensor


class SparseMove(NamedTuple):
    """For each child, (runs, children): base + factor (first - second) in some of its variables."""

    base: Tensor
    first: Tensor
    second: Tensor
    factor: Tensor
    rate: Tensor  # How often a variable moves.
    site: Tensor  # The variable that always does.
    step: Tensor  # A mutation of that variable, as a share of its range.


def power(base: Tensor, exponent: Tensor | float) -> Tensor:
    """`base ** exponent`, rounded alike at every position of a tensor."""
    return (base.log() * exponent).exp_()


def mutation_draws(points: int, variables: int) -> int:
    """The uniforms that each argument of a mutation needs."""
    return random.site_draws(points * variables, 1 / variables)


def annealing_exponent(progress: Tensor) -> Tensor:
    """With this exponent, 1 - u^exponent is the heavy-tailed factor of the M2M operators."""
    return -power(1 - progress, 0.7)


def polynomial_step(u: Tensor, index: Tensor | float) -> Tensor:
    """A share of a variable's range. A larger distribution `index` gives smaller steps."""
    centred = 2 * u - 1
    return centred.sign() * (1 - power(1 - centred.abs(), 1 / (index + 1)))


def sparse_rate(u: Tensor, variables: int) -> Tensor:
    """A crossover rate that is log-uniform between one variable and half of them."""
    return (u * math.log(variables / 2)).exp() / variables


@fused(breeding.sparse_differential)
def sparse_differential(
    x: Tensor, others: Tensor, move: SparseMove, coin_key: Tensor, box: Box
) -> Tensor:
    """The children of `move`, whose indices count through `x` and then `others`."""
    everyone, site = torch.cat([x, others], dim=1), move.site[..., None]
    shift = take_rows(everyone, move.first).sub_(take_rows(everyone, move.second))
    shift.mul_(move.factor[..., None])
    shift.mul_(crossover_mask(coin_key, move.rate, move.site, x.shape[2]))
    shift.scatter_add_(2, site, move.step[..., None] * box.span.expand_as(shift).gather(2, site))
    return clip(shift.add_(take_rows(everyone, move.base)), box.lower, box.upper)


def crossover_mask(key: Tensor, rate: Tensor, site: Tensor, variables: int) -> Tensor:
    """1 for each variable with its point's `rate`, to the next 1/256, and always at its `site`."""
    runs, points = rate.shape
    coins = random.coarse_uniforms(key, points * variables, rate.dtype)
    mask = coins.view(runs, points, variables).neg_().add_((256 * rate).ceil()[..., None])
    return mask.clamp_(0, 1).scatter_(2, site[..., None], 1.0)


def mutate(x: Tensor, u_site: Tensor, step: Tensor, span: Tensor) -> Tensor:
    """Moves each variable with probability 1/variables by `step` times its `span`."""
    runs, points, variables = x.shape
    site, inside = random.sites(u_site, points * variables, 1 / variables)
    spans = span.expand(runs, 1, variables)[:, 0].gather(1, site % variables)
    flat = stored(x, runs, points * variables)
    return flat.scatter_add(1, site, step * inside * spans).view_as(x)


def polynomial_mutation(
    x: Tensor, u_site: Tensor, u_step: Tensor, box: Box, index: float = DISTRIBUTION_INDEX
) -> Tensor:
    """Clips `x` to its bounds, mutates it, and clips again."""
    return mutate_within(x, u_site, polynomial_step(u_step, index), box)


@fused(breeding.mutate_within)
def mutate_within(x: Tensor, u_site: Tensor, step: Tensor, box: Box) -> Tensor:
    mutated = mutate(clip(x, box.lower, box.upper), u_site, step, box.span)
    return mutated.clamp_min_(box.lower).clamp_max_(box.upper)


def clip(x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    return torch.maximum(x, lower).clamp_max_(upper)


def bounce_back_(
    child: Tensor, parent: Tensor, lower: Tensor, upper: Tensor, share: Tensor
) -> Tensor:
    """Puts a variable that left its bounds `share` of the way from that bound to its parent.

    `child` is used up, as a new tensor of this size costs more than the arithmetic.
    """
    clipped = clip(child, lower, upper)
    outside = child.ne_(clipped)
    return clipped.add_(outside.mul_(share).mul_(parent - clipped))


def simulated_binary_crossover(
    first: Tensor, second: Tensor, u: Tensor, index: Tensor | float
) -> Tensor:
    """Two children a pair, joined along the points axis. Each variable crosses half the time.

    One uniform's leading bits decide whether to cross, whether to swap, and which side to take.
    """
    if not isinstance(index, Tensor):
        index = torch.full_like(u[..., :1], index)
    return _crossed(first, second, u, power(*_spread_terms(u, index)))


@fused(breeding.share_first_draw)
def share_first_draw(u: Tensor, shares: Tensor) -> Tensor:
    """Where a pair `shares`, 1 or 0, all its variables get one draw that always crosses."""
    return u * (1 - shares) + u[..., :1].maximum(1 - u[..., :1]) * shares


@fused(breeding.spread_terms)
def _spread_terms(u: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
    expands, base = _split_bit(_split_bit(_split_bit(u)[1])[1])
    return base, (1 - 2 * expands) / (index + 1)


@fused(breeding.crossed)
def _crossed(first: Tensor, second: Tensor, u: Tensor, spread: Tensor) -> Tensor:
    crosses, u = _split_bit(u)
    swaps, _ = _split_bit(u)
    shift = crosses * (spread * (1 - 2 * swaps) - 1) * (first - second) * 0.5
    return torch.cat([first + shift, second - shift], dim=1)


def _split_bit(u: Tensor) -> tuple[Tensor, Tensor]:
    doubled = 2 * u
    bit = doubled.floor()
    return bit, doubled - bit


def bounded_mutation(x: Tensor, u_site: Tensor, u_step: Tensor, box: Box) -> Tensor:
    """Deb's polynomial mutation whose steps shrink towards a bound, and never pass it.

    It clips `x` to its bounds, and moves each variable with probability 1/variables.
    """
    centred = 2 * u_step - 1
    room = _room_to_bound(x, u_site, centred, box)
    size, exponent = centred.abs(), DISTRIBUTION_INDEX + 1
    step = centred.sign() * (1 - power(1 - size + size * power(1 - room, exponent), 1 / exponent))
    return mutate_within(x, u_site, step, box)


@fused(breeding.room_to_bound)
def _room_to_bound(x: Tensor, u_site: Tensor, direction: Tensor, box: Box) -> Tensor:
    """From each variable that mutates to its bound in `direction`, as a share of its range."""
    _, points, variables = x.shape
    site, _ = random.sites(u_site, points * variables, 1 / variables)
    variable = site % variables
    lower, upper, span = (each[:, 0].gather(1, variable) for each in box)
    value = clip(x.flatten(1).gather(1, site), lower, upper)
    room = torch.where(direction < 0, value - lower, upper - value) / span
    return room.nan_to_num().clamp(0, 1)


class Mates(NamedTuple):
    """Indices, (runs, children). A child is base + F (guide - base + first - second)."""

    base: Tensor
    guide: Tensor
    first: Tensor
    second: Tensor


@fused(breeding.guided_differential)
def guided_differential(x: Tensor, mates: Mates, factor: Tensor, rate: Tensor, u: Tensor) -> Tensor:
    """The children of `mates`. A variable moves if its `u` is below its child's crossover `rate`.

    `factor`, which is F, and `rate` are (runs, children), and `u` is (runs, children, variables).
    """
    base, guide, first, second = (take_rows(x, index) for index in mates)
    scale = (rate[..., None] - u).gt_(0).mul_(factor[..., None])
    return guide.sub_(base).add_(first.sub_(second)).mul_(scale).add_(base)
