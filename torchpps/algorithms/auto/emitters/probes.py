"""Estimates a Jacobian now and then, and turns each finished one into a linear model."""

import torch
from torch import Tensor

from torchpps.algorithms.auto import clipping, jacobian, models, streams
from torchpps.algorithms.auto.emitters.base import Emitter, Proposal, Told, with_memory
from torchpps.algorithms.auto.layout import CORRECTS, OPERATOR, SOURCE, Layout, phase_in, true_box
from torchpps.algorithms.auto.memory import Memory, Parents, parents_in
from torchpps.algorithms.auto.operators import PUSHED
from torchpps.algorithms.auto.streams import Stream
from torchpps.ops import random
from torchpps.ops.archive import member_count
from torchpps.ops.points import Points, take
from torchpps.toolkit.context import Context, State

_LEAST_SHARE, _SHARE_PER_GAIN = 0.15, 1.5  # Of the estimates that are due, how many are made.
_AT_AN_END = 0.4  # The front grows from its ends.
_AT_A_VIOLATION = 0.5  # Only there does a clipped constraint show its gradient.


class Probes(Emitter):
    """Its points are all but copies of the centre, and would crowd out the centre's neighbours."""

    competes = False

    def is_due(self, context: Context[Layout]) -> bool:
        return phase_in(context).jacobian.measures

    def ask(self, state: State[Memory], context: Context[Layout]) -> Proposal:
        layout, estimate = context.layout, state.memory.estimate
        if phase_in(context).jacobian.begins:
            estimate = _next_estimate(state, parents_in(state), context)
        if layout.schedule.uses_autograd:
            return Proposal(estimate.centre.x, note=estimate, passes=layout.task.jacobian_cost - 1)
        limits = true_box(context), context.is_integer
        x = jacobian.perturbations(estimate, layout.schedule.points, *limits)
        return Proposal(x, claim=estimate.is_on.expand(x.shape[:2]), note=estimate)

    def tell(
        self, state: State[Memory], note: jacobian.Estimate, told: Told, context: Context[Layout]
    ) -> State[Memory]:
        layout, children = context.layout, told.children
        if context.gradients is not None:
            estimate = jacobian.with_gradients(note, children, context.gradients[:, 0])
        else:  # Start points may have taken the slots.
            estimate = note._replace(is_on=told.is_own[:, :1])
            estimate = jacobian.with_differences(estimate, children, layout.schedule.points)
        if not phase_in(context).jacobian.ends:
            return with_memory(state, estimate=estimate)
        limits = true_box(context), context.is_integer, layout.task
        newest = models.fit(estimate.jacobian, estimate.centre.x, *limits)
        kept = models.with_newest(state.memory.models, newest, estimate.is_on, estimate.is_first)
        estimate = estimate._replace(is_first=estimate.is_first & ~estimate.is_on)
        return with_memory(state, models=kept, estimate=estimate)


def _next_estimate(
    state: State[Memory], pool: Parents, context: Context[Layout]
) -> jacobian.Estimate:
    """Its centre is of the archive or the pushed subpopulation, or the least violated point."""
    layout, memory, size, everyone = context.layout, state.memory, context.children, pool.points
    u_on, u_source, u_end, u_place, u_outside = streams.uniforms(Stream.CENTRE, context, [1] * 5)
    objective, archived = random.below(u_place, layout.task.objectives), member_count(state.archive)

    def place_in(points: Points, count: Tensor | int) -> Tensor:
        end = points.f.argmin(2).gather(1, objective)
        return end.where(u_end < _AT_AN_END, random.below(u_place, count))

    estimate, gains = memory.estimate, memory.credit.gains
    in_pushed = (u_source < memory.credit.shares[:, SOURCE, PUSHED, None]) & ~estimate.is_first
    least_violated = state.population.penalty.argmin(1, keepdim=True)
    centre = (pool.archived + place_in(state.archive, archived)).where(archived > 0, least_violated)
    centre = (pool.pushed + place_in(memory.pushed.members, size)).where(in_pushed, centre)
    if layout.task.constraints:  # The children that await correction are close to the boundary.
        shown = clipping.shown_by(estimate.clipped, memory.last.points) * (memory.last.tries > 0)
        most, child = shown.max(1, keepdim=True)
        is_outside = (most > 0) & (u_outside < _AT_A_VIOLATION)
        centre = (pool.last + child).where(is_outside, centre)
        in_pushed = in_pushed & ~is_outside
    if layout.schedule.uses_autograd:
        always = torch.ones_like(in_pushed)
        return jacobian.begun(estimate, take(everyone, centre), in_pushed, always)

    # Finite differences are expensive, so their frequency follows the models' recent gains.
    by_descents = (gains[:, OPERATOR] * layout.descends).sum(1, keepdim=True)
    total = gains[:, OPERATOR].sum(1, keepdim=True) + 1e-9
    share = _SHARE_PER_GAIN * (by_descents + gains[:, CORRECTS, 1:2]) / total
    is_on = u_on < share.clamp(_LEAST_SHARE, 1).masked_fill(archived == 0, 1) * (
        1 - memory.allowance.share
    )
    is_on = is_on | estimate.is_first
    return jacobian.begun(estimate, take(everyone, centre), in_pushed, is_on)
