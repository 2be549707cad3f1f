"""Operators that make children from parents. Each takes the uniform numbers `u` that it needs."""

import math

import torch
from torch import Tensor

from torchpps.ops import random
from torchpps.ops.points import stored

DISTRIBUTION_INDEX = 20


def power(base: Tensor, exponent: Tensor | float) -> Tensor:
    """`base ** exponent`, rounded alike at every position of a tensor."""
    return (base.log() * exponent).exp()


def mutation_draws(points: int, variables: int) -> int:
    """The uniforms that each argument of a mutation needs."""
    return random.site_draws(points * variables, 1 / variables)


def annealed_step(u_sign: Tensor, u_size: Tensor, progress: Tensor) -> Tensor:
    """The heavy-tailed factor of the M2M operators, which shrinks to 0 as the run ends."""
    return (2 * u_sign - 1) * (1 - power(u_size, -power(1 - progress, 0.7)))


def polynomial_step(u: Tensor, index: Tensor | float) -> Tensor:
    """A share of a variable's range. A larger distribution `index` gives smaller steps."""
    centred = 2 * u - 1
    return centred.sign() * (1 - power(1 - centred.abs(), 1 / (index + 1)))


def sparse_rate(u: Tensor, variables: int) -> Tensor:
    """A crossover rate that is log-uniform between one variable and half of them."""
    return (u * math.log(variables / 2)).exp() / variables


def crossover_mask(key: Tensor, rate: Tensor, site: Tensor, variables: int) -> Tensor:
    """1 for each variable with its point's `rate`, to the next 1/256, and always at its `site`."""
    runs, points = rate.shape
    coins = random.coarse_uniforms(key, points * variables, rate.dtype, purpose=1)
    mask = coins.view(runs, points, variables).neg_().add_((256 * rate).ceil()[..., None])
    return mask.clamp_(0, 1).scatter_(2, site[..., None], 1.0)


def nudge_(x: Tensor, site: Tensor, step: Tensor, span: Tensor) -> None:
    """Moves one variable of each point, its `site`, by `step` times its `span`."""
    index = site[..., None]
    x.scatter_add_(2, index, step[..., None] * span.expand_as(x).gather(2, index))


def mutate(x: Tensor, u_site: Tensor, step: Tensor, span: Tensor) -> Tensor:
    """Moves each variable with probability 1/variables by `step` times its `span`."""
    runs, points, variables = x.shape
    site, inside = random.sites(u_site, points * variables, 1 / variables)
    spans = span.expand(runs, 1, variables)[:, 0].gather(1, site % variables)
    flat = stored(x, runs, points * variables)
    return flat.scatter_add(1, site, step * inside * spans).view_as(x)


def polynomial_mutation(
    x: Tensor,
    u_site: Tensor,
    u_step: Tensor,
    lower: Tensor,
    upper: Tensor,
    span: Tensor,
    index: float = DISTRIBUTION_INDEX,
) -> Tensor:
    """Clips `x` to its bounds, mutates it, and clips again."""
    step = polynomial_step(u_step, index)
    mutated = mutate(clip(x, lower, upper), u_site, step, span)
    return mutated.clamp_min_(lower).clamp_max_(upper)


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
    """Two children a pair, joined along the points axis. Each variable crosses half the time."""
    # One uniform's leading bits decide whether to cross, whether to swap, and which side to take.
    crosses, u = _split_bit(u)
    swaps, u = _split_bit(u)
    expands, u = _split_bit(u)
    spread = power(u, (1 - 2 * expands) / (index + 1)) * (1 - 2 * swaps)
    shift = crosses * (spread - 1) * (first - second) * 0.5
    return torch.cat([first + shift, second - shift], dim=1)


def _split_bit(u: Tensor) -> tuple[Tensor, Tensor]:
    doubled = 2 * u
    bit = doubled.floor()
    return bit, doubled - bit
