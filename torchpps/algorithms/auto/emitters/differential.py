"""Differential evolution with a population of its own, which selects slowly and stays diverse.

The move is DE/current-to-pbest/1, with the settings of RDEx (Tao et al., 2026). The violation
counts as one more objective, up to an epsilon that falls to 0.
"""

from typing import Any

import torch
from torch import Tensor

from torchpps.algorithms.auto import budget, model_steps, operators, streams
from torchpps.algorithms.auto.emitters.base import Emitter, Proposal, Told, with_memory
from torchpps.algorithms.auto.layout import PROJECTS, Layout, phase_in, true_box
from torchpps.algorithms.auto.memory import Memory
from torchpps.algorithms.auto.streams import Stream
from torchpps.kernels import adapting, fused
from torchpps.ops import epsilon, random
from torchpps.ops.eager import is_eager_on_cpu
from torchpps.ops.points import take, take_from, take_rows
from torchpps.ops.ranking import survivors
from torchpps.ops.schedules import at_progress
from torchpps.ops.variation import Box, clip
from torchpps.toolkit.context import Context, State

_DECAY_EXPONENT = 15.0


class Differential(Emitter):
    def is_due(self, context: Context[Layout]) -> bool:
        return context.layout.most_differential > 0

    def ask(self, state: State[Memory], context: Context[Layout]) -> Proposal:
        memory, slots = state.memory, context.children
        assert memory.differential is not None
        points, share = memory.differential.points, memory.allowance.share
        is_active = share >= budget.LEAST_SHARE
        if is_eager_on_cpu(share) and not is_active.any():
            return Proposal(points.x[:, :0])
        counts = [1, slots, slots, 6 * slots]
        u_start, u_claim, u_project, u = streams.uniforms(Stream.DIFFERENTIAL, context, counts)
        size = points.x.shape[1]
        in_turn = (torch.arange(slots, device=u.device) + random.below(u_start, size)) % size
        current = take(points, in_turn)
        elite = (1 - context.progress).clamp(min=2 / size)
        draws = u.view(len(u), -1, slots), streams.key(Stream.DIFFERENTIAL_CROSSOVER, context)
        x = current_to_best(
            current.x,
            points.x,
            elite,
            context.layout.differential_settings,
            *draws,
            true_box(context),
        )
        claim = (u_claim < share) & is_active
        if context.layout.projects and phase_in(context).jacobian.has_models:
            # Projected early on, the population would settle in the first feasible basin.
            odds = context.progress * memory.credit.shares[:, PROJECTS, 1:2]
            enforces = (u_project < odds) & claim & ~memory.estimate.is_first
            operator = torch.full_like(in_turn, operators.DIFFERENTIAL)
            goals = model_steps.Goals(operator, enforces, torch.zeros_like(enforces))
            x = model_steps.apply(x, current, goals, memory, context)
        return Proposal(x, claim=claim)

    def tell(
        self, state: State[Memory], note: Any, told: Told, context: Context[Layout]
    ) -> State[Memory]:
        """Every emitter's children compete, so it does not fall behind while its share is small."""
        own, schedule = state.memory.differential, (epsilon.decay, 1.0, _DECAY_EXPONENT)
        assert own is not None
        values = torch.cat([own.points.values, told.children.values], 2)
        allowed = own.first_epsilon * at_progress(context.progress, context.generations, *schedule)
        objectives = values[:, : -1 if context.layout.task.constraints else -2]
        beyond, size = epsilon.relaxed(values[:, -1], allowed), own.points.x.shape[1]
        kept = survivors(objectives, beyond, size, ordered=True, may_wait=False)
        points = take_from(own.points, told.children, kept)
        return with_memory(state, differential=own._replace(points=points))


@fused(adapting.current_to_best)
def current_to_best(
    x: Tensor,
    population: Tensor,
    elite: Tensor,
    settings: Tensor,
    u: Tensor,
    coin_key: Tensor,
    box: Box,
) -> Tensor:
    """A child of each point `x`, from six uniforms each. The `population` is kept best first.

    The guide is among its `elite` share. `settings` has a row of values for F, and one for CR.
    """
    (runs, slots, variables), size = x.shape, population.shape[1]
    u_best, u_one, u_other, u_factor, u_rate, u_site = u.unbind(1)
    places = torch.cat([u_best * elite, u_one.minimum(u_other), u_one.maximum(u_other)], 1)
    best, better, worse = take_rows(population, random.below(places, size)).chunk(3, 1)
    factor = settings[0, random.below(u_factor, settings.shape[1]), None]
    rate = settings[1, random.below(u_rate, settings.shape[1]), None]
    coins = random.coarse_uniforms(coin_key, slots * variables, x.dtype).view(runs, slots, -1)
    crosses = (coins < 256 * rate).scatter_(2, random.below(u_site, variables)[..., None], True)
    moved = x + factor * (best - x + better - worse)
    return clip(moved.where(crosses, x), box.lower, box.upper)
