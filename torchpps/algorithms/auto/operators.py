"""The variation operators, and the choice of their parents."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.ops import orderings, random
from torchpps.ops.points import take_rows
from torchpps.ops.variation import Box, clip

SOURCES = ("constrained", "pushed", "exploring", "archived")
PUSHED, EXPLORING, ARCHIVED = range(1, 4)
_GUIDE_ENTRANTS = 4
_LEAST_ARCHIVE_TO_MATE = 10
_DECADES_RATIO = 1e3


class Operator(NamedTuple):
    """base + F (first - second) in some variables, then one is mutated.

    Each pair is the range of a log-uniform draw.
    """

    factor: tuple[float, float] | None = None  # F.
    rate: tuple[float, float] = (1.0, 1.0)  # How often a variable moves; 0 stands for just one.
    copies: bool = False  # The first mate is the guide, and the second the base itself.
    mutation_rate: float = 0.0  # A child that is still its base is always mutated.
    mutation: tuple[float, float] = (1e-3, 1.0)  # As a share of the variable's range.
    is_relative: bool = False  # The mutation is a share of the value itself.
    swaps: bool = False  # Two variables exchange their places within their ranges.
    descent: tuple[float, float] | None = None  # The length of a step along a model's gradients.
    from_centre: bool = False  # It starts where the latest model was measured.
    is_random: bool = False
    is_for_orderings: bool = False
    floor: float = 1.0  # Weighs its least share. With 0, it is for the explorers alone.
    explorer_share: float = 0.0


_ANY_RATE = (0.0, 1.0)
OPERATORS = {
    "differential": Operator(factor=(0.3, 0.9), mutation_rate=0.15, explorer_share=0.15),
    "small_differential": Operator(factor=(0.02, 0.3)),
    "sparse": Operator(factor=(0.3, 1.0), rate=_ANY_RATE, explorer_share=0.35),
    "copy": Operator((1.0, 1.0), _ANY_RATE, copies=True, mutation_rate=0.5, mutation=(1e-3, 0.3)),
    "cross": Operator(
        (0.8, 1.2),
        (0.3, 0.6),
        copies=True,
        mutation_rate=0.5,
        mutation=(3e-3, 0.3),
        explorer_share=0.2,
    ),
    # The explorers do not blend, since that would make them converge prematurely.
    "blend": Operator(factor=(0.25, 0.7), copies=True),
    "jump": Operator(mutation=(0.03, 1.0), floor=4),
    "rescale": Operator(mutation=(0.1, 100.0), is_relative=True, floor=0.6),
    "swap": Operator(swaps=True, floor=0.6),
    "descent": Operator(descent=(1e-3, 2.0), floor=0.6),
    "long_line_search": Operator(descent=(0.03, 2.0), from_centre=True, floor=0.6),
    "short_line_search": Operator(descent=(3e-4, 0.03), from_centre=True, floor=0.6),
    "random": Operator(is_random=True, floor=0),
    **dict.fromkeys(orderings.NAMES, Operator(floor=3, explorer_share=0.5, is_for_orderings=True)),
}
FIRST_FOR_ORDERINGS = len(OPERATORS) - len(orderings.NAMES)
# A correction has the operator `STAY`: a descent, which keeps its base, of length 0.
DIFFERENTIAL, STAY, RANDOM = map(list(OPERATORS).index, ("differential", "descent", "random"))


class Traits(NamedTuple):
    """The columns of `tabulate`. A range is the log2 of its start, and its length in doublings."""

    has_factor: Tensor
    factor_start: Tensor
    factor_doublings: Tensor
    rate_start: Tensor
    rate_doublings: Tensor
    copies: Tensor
    mutation_rate: Tensor
    mutation_start: Tensor
    mutation_doublings: Tensor
    is_relative: Tensor
    swaps: Tensor
    descends: Tensor
    descent_start: Tensor
    descent_doublings: Tensor
    from_centre: Tensor
    is_random: Tensor


def tabulate(variables: int) -> Tensor:
    """The `Traits` of each operator, `(operators, traits)`."""

    def in_doublings(limits: tuple[float, float] | None) -> tuple[bool, float, float]:
        low, high = limits or (1, 1)
        return limits is not None, math.log2(low), math.log2(high / low)

    rows = [
        (
            *in_doublings(operator.factor),
            *in_doublings((max(operator.rate[0], 0.5 / variables), operator.rate[1]))[1:],
            *(operator.copies, operator.mutation_rate),
            *in_doublings(operator.mutation)[1:],
            *(operator.is_relative, operator.swaps),
            *in_doublings(operator.descent),
            *(operator.from_centre, operator.is_random),
        )
        for operator in OPERATORS.values()
    ]
    return torch.tensor(rows, dtype=torch.float64, device="cpu")


def traits_of(table: Tensor, operator: Tensor) -> Traits:
    return Traits(*table[operator].unbind(2))


def spans_decades(box: Box) -> Tensor:
    return (box.lower > 0) & (box.upper > _DECADES_RATIO * box.lower)


def rough_exp2(t: Tensor) -> Tensor:
    """2^t at whole numbers, and straight between them: a kernel can match its bits."""
    whole = t.floor()
    return (t - whole + 1) * whole.exp2()


def rough_log2(x: Tensor) -> Tensor:
    """The inverse of `rough_exp2`, for `x` above 0. It reads the bits, as MPS has no `frexp`."""
    integer, places, bias = (
        (torch.int32, 23, 127) if x.dtype == torch.float32 else (torch.int64, 52, 1023)
    )
    is_subnormal = x < 2.0 ** (1 - bias)
    bits = torch.where(is_subnormal, x * 2.0**places, x).view(integer)
    fraction = (bits & ((1 << places) - 1)).to(x.dtype) * 2.0**-places
    exponent = (bits >> places) - places * is_subnormal - (bias - 1)
    return (fraction - 1) + exponent


def choose_parents(
    u: Tensor,
    own: Tensor,
    source: Tensor,
    is_far: Tensor,
    pools: Tensor,
    fitness: Tensor,
    members: Tensor,
) -> Tensor:
    """Each child's base, two mates and guide, `(runs, 4, children)`.

    They index the constrained and the pushed subpopulation, the explorers and the archive.

    Args:
        u: Eight uniforms a child, `(runs, 8, children)`.
        own: Each child's place in a subpopulation.
        source: The population that it is bred from, as an index into `SOURCES`.
        is_far: 1 where its mates may come from anywhere, and 0 where they are neighbours.
        pools: As in `Subproblems`.
        fitness: How good the points of all but the archive are, lower being better.
        members: How many points the archive holds, `(runs, 1)`.
    """
    runs, size, width = len(u), len(pools) // 2, pools.shape[1]
    u_pool, u_first, u_second, u_member = u[:, :4].unbind(1)
    pool = torch.where(is_far == 0, own, size + random.below(u_pool, size))
    start = source % ARCHIVED * size
    places = torch.stack(random.distinct_pair(u_first, u_second, width), 1)
    places = torch.cat([places, random.below(u[:, -_GUIDE_ENTRANTS:], width)], 1)
    met = pools.flatten()[pool[:, None] * width + places] + start[:, None]
    entrants = met[:, 2:]
    winner = fitness.gather(1, entrants.flatten(1)).view(runs, _GUIDE_ENTRANTS, -1).argmin(1)

    # The archive is in the order of the first objective, so a stretch of it is a neighbourhood.
    member = random.below(u_member, members)
    reach = torch.where(is_far == 0, 4 + random.below(u_pool * u_pool, members // 4), members)
    low = (member - reach).clamp(min=0)
    stretch = torch.minimum(member + reach + 1, members) - low
    archived = torch.stack(random.distinct_pair(u_first, u_second, stretch), 1) + low[:, None]
    is_archived = (source == ARCHIVED) & (members > 0)
    mates_there = (is_archived & (members >= _LEAST_ARCHIVE_TO_MATE))[:, None]
    base = torch.where(is_archived, ARCHIVED * size + member, own + start)
    mates = torch.where(mates_there, ARCHIVED * size + archived, met[:, :2])
    return torch.cat([base[:, None], mates, entrants.gather(1, winner[:, None])], 1)


def vary(
    x: Tensor,
    parents: Tensor,
    operator: Tensor,
    in_logs: Tensor,
    table: Tensor,
    u: Tensor,
    coin_key: Tensor,
    box: Box,
    is_integer: Tensor,
) -> Tensor:
    """The children of `parents`, which index `x`. An `operator` that descends keeps its base.

    A child that is `in_logs` mixes the logarithms of the variables that span decades. `u` has
    eight uniforms a child. Whole numbers are rounded up or down at random.
    """
    traits, variables = traits_of(table, operator), x.shape[2]
    u_factor, u_rate, u_fraction, u_site, u_other, *u_mutation = u.unbind(1)
    base, first, second, guide = (take_rows(x, index) for index in parents.unbind(1))
    copies = traits.copies[..., None] > 0
    first, second = guide.where(copies, first), base.where(copies, second)
    factor = rough_exp2(traits.factor_start + u_factor * traits.factor_doublings)
    factor = (traits.has_factor * factor)[..., None]
    shift = factor * (first - second)
    in_logarithms = rough_log2(base) + factor * (rough_log2(first) - rough_log2(second))
    is_geometric = spans_decades(box) & (in_logs[..., None] == 1) & (shift != 0)
    child = torch.where(is_geometric, rough_exp2(in_logarithms), base + shift)

    site, other = (random.below(each, variables)[..., None] for each in (u_site, u_other))
    coins = random.coarse_uniforms(coin_key, 2 * base[0].numel(), x.dtype)
    crossing, rounding = coins.view(len(x), 2, -1, variables).unbind(1)
    odds = 256 * rough_exp2(traits.rate_start + u_rate * traits.rate_doublings)
    child = child.where((crossing < odds[..., None]).scatter(2, site, True), base)
    anywhere = box.lower + box.span * ((crossing + u_fraction[..., None]) / 256)
    child = torch.where(traits.is_random[..., None] > 0, anywhere, child)
    child = _swapped(clip(child, box.lower, box.upper), traits.swaps, site, other, box)
    whole = child.floor()
    child = torch.where(is_integer, whole + (rounding < 256 * (child - whole)), child)
    child = _mutated(child, base, traits, site, box, is_integer, *u_mutation)
    return torch.where(traits.descends[..., None] > 0, base, child)


def _at(values: Tensor, site: Tensor) -> Tensor:
    return values.expand(-1, site.shape[1], -1).gather(2, site)


def _swapped(x: Tensor, swaps: Tensor, one: Tensor, other: Tensor, box: Box) -> Tensor:
    def moved(source: Tensor, target: Tensor) -> Tensor:
        ratio = _at(box.span, target) / _at(box.span, source)
        lower, upper = _at(box.lower, target), _at(box.upper, target)
        there = lower + (_at(x, source) - _at(box.lower, source)) * ratio
        fits = (swaps[..., None] > 0) & there.isfinite()
        return torch.where(fits, clip(there, lower, upper), _at(x, target))

    return x.scatter(2, other, moved(one, other)).scatter(2, one, moved(other, one))


def _mutated(
    x: Tensor,
    base: Tensor,
    traits: Traits,
    site: Tensor,
    box: Box,
    is_integer: Tensor,
    u_rate: Tensor,
    u_size: Tensor,
    u_sign: Tensor,
) -> Tensor:
    value, lower, upper, span, is_whole = (
        _at(each, site)[..., 0] for each in (x, *box, is_integer)
    )
    size = rough_exp2(traits.mutation_start + u_size * traits.mutation_doublings)
    rises = (value <= lower) | ((u_sign < 0.5) & (value < upper))
    is_relative = (traits.is_relative > 0) & (value != 0)
    relative = value.abs() * torch.where(rises == (value > 0), size, size / (1 + size))
    step = torch.where(is_relative, relative, size * span)
    step = torch.where(is_whole, (step + 0.5).floor().clamp(min=1), step)
    mutates = (u_rate < traits.mutation_rate) | (x == base).all(2)
    there = clip(torch.where(rises, value + step, value - step), lower, upper)
    return x.scatter(2, site, torch.where(mutates, there, value)[..., None])
