"""Differential evolution with a population of its own, which selects slowly and stays diverse.

The move is DE/current-to-pbest/1, with the settings of RDEx (Tao et al., 2026). The violation
counts as one more objective, up to an epsilon that falls to 0.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.algorithms.auto import budget, operators, streams
from torchpps.algorithms.auto.emitters.base import Proposal, Told
from torchpps.algorithms.auto.layout import Decision
from torchpps.algorithms.auto.memory import Parents, Search
from torchpps.algorithms.auto.streams import Stream
from torchpps.kernels import adapting, fused
from torchpps.ops import epsilon, random
from torchpps.ops.points import Points, take, take_from, take_rows
from torchpps.ops.ranking import survivors
from torchpps.ops.schedules import at_progress
from torchpps.ops.variation import clip
from torchpps.toolkit.context import Context

COMPETES = True
_MOST_MEMBERS = 100
_DECAY_EXPONENT = 15.0


class Differential(NamedTuple):
    points: Points  # The best first.
    first_epsilon: Tensor  # (runs, 1)


def init(members: Points, context: Context) -> Differential:
    places = torch.arange(min(context.children, _MOST_MEMBERS), device=members.x.device)
    points = take(members, places.expand(len(members.x), -1))
    return Differential(points, epsilon.largest_violation(members.penalty))


def ask(search: Search, own: Differential, parents: Parents) -> Proposal:
    x, claim, goals = _current_to_best(search, own.points.x, parents.differential)
    return Proposal(x, 0, claim, goals)


@fused(adapting.current_to_best)
def _current_to_best(search: Search, population: Tensor, first: int) -> tuple[Tensor, ...]:
    """The children, their claim and their goals. All are 0 in a slot that it does not claim.

    Among the parents, its `population` starts at `first`.
    """
    context, memory, settings = search.context, search.memory, search.layout.differential_settings
    slots, (runs, size, variables) = context.children, population.shape
    u_start, *u = streams.uniforms(Stream.DIFFERENTIAL, context, [1, *[slots] * 8])
    u_claim, u_project, u_best, u_one, u_other, u_factor, u_rate, u_site = u
    claim = (u_claim < memory.allowance.share) & (memory.allowance.share >= budget.LEAST_SHARE)

    current = (torch.arange(slots, device=claim.device) + random.below(u_start, size)) % size
    elite = (1 - context.progress).clamp(min=2 / size)
    places = torch.cat([u_best * elite, u_one.minimum(u_other), u_one.maximum(u_other)], 1)
    places = torch.cat([current, random.below(places, size)], 1)
    x, best, better, worse = take_rows(population, places).chunk(4, 1)
    factor = settings[0, random.below(u_factor, settings.shape[1]), None]
    rate = settings[1, random.below(u_rate, settings.shape[1]), None]
    coin_key = streams.key(Stream.DIFFERENTIAL_CROSSOVER, context)
    coins = random.coarse_uniforms(coin_key, slots * variables, x.dtype).view(runs, slots, -1)
    crosses = (coins < 256 * rate).scatter_(2, random.below(u_site, variables)[..., None], True)
    x = clip((x + factor * (best - x + better - worse)).where(crosses, x), *search.box[:2])

    # Projected early on, the population would settle in the first feasible basin.
    odds = context.progress * memory.breeding.credit.shares[:, Decision.PROJECTS, 1:2]
    enforces = (u_project < odds) & ~memory.probes.estimate.has_no_model
    goals = first + current, torch.full_like(current, operators.DIFFERENTIAL), enforces
    return x.where(claim[..., None], 0.0), claim, torch.stack(goals, 1) * claim[:, None]


def tell(search: Search, own: Differential, told: Told) -> Differential:
    """Every emitter's children compete, so it does not fall behind while its share is small."""
    context = search.context
    decay = at_progress(context.progress, context.generations, epsilon.decay, 1.0, _DECAY_EXPONENT)
    kept = _survivors(search, own, told.children.values, decay)
    return Differential(take_from(own.points, told.children, kept), own.first_epsilon)


@fused(adapting.select_differential)
def _survivors(search: Search, own: Differential, children: Tensor, decay: Tensor) -> Tensor:
    """While it rests, it selects only in the generations after which its share is set."""
    values, size = torch.cat([own.points.values, children], 2), own.points.x.shape[1]
    objectives = values[:, : -1 if search.layout.task.constraints else -2]
    beyond = epsilon.relaxed(values[:, -1], own.first_epsilon * decay)
    kept = survivors(objectives, beyond, size, ordered=True, may_wait=False)
    selects = (search.memory.allowance.share >= budget.LEAST_SHARE) | search.phase.reallocates
    return kept.where(selects, torch.arange(size, device=kept.device))
