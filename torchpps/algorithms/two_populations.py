"""What CCMO and IMTCMO share: a constrained population and a helper, with the same children."""

from dataclasses import dataclass

from torch import Tensor

from torchpps.algorithms.base import Algorithm
from torchpps.ops import random, variation
from torchpps.ops.points import Points, contenders, take, take_from
from torchpps.ops.strength import select_by_strength
from torchpps.toolkit.context import Context, box_of
from torchpps.toolkit.parameters import parameter

_MUTATION = 1  # The purpose of its random numbers.


@dataclass(frozen=True, kw_only=True)
class TwoPopulations(Algorithm):
    """Both populations are kept fittest first, so a lower index means a better fitness."""

    # The tensor ops hold tables of all pairs among as many as three times this many points.
    population: int = parameter(300, least=4, most=2000)


def halves(first: Points) -> tuple[Points, Points]:
    """The first points of the constrained population, and those of its helper."""
    x, values, constraints, extras = first
    parts = x.chunk(2, 1), values.chunk(2, 2), constraints.chunk(2, 1), extras.chunk(2, 1)
    one, other = zip(*parts, strict=True)
    return Points(*one), Points(*other)


def fittest_first(points: Points, is_unconstrained: bool = False) -> Points:
    violation = _enforced(points.penalty, is_unconstrained)
    return take(points, select_by_strength(points.f, violation, points.x.shape[1]))


def next_population(
    parents: Points, children: Points, is_unconstrained: bool = False, epsilon: Tensor | None = None
) -> Points:
    f, violation = contenders(parents, children)
    chosen = select_by_strength(
        f, _enforced(violation, is_unconstrained), parents.x.shape[1], epsilon
    )
    return take_from(parents, children, chosen)


def _enforced(violation: Tensor, is_unconstrained: bool) -> Tensor:
    return violation.new_zeros(violation.shape) if is_unconstrained else violation


def mutated(children: Tensor, context: Context) -> Tensor:
    sites = variation.mutation_draws(*children.shape[1:])
    u_site, u_step = random.uniforms(context.key, [sites, sites], children.dtype, _MUTATION)
    return variation.bounded_mutation(children, u_site, u_step, box_of(context))
