"""Estimates a Jacobian now and then, and turns each finished one into a linear model."""

import torch
from torch import Tensor

from torchpps.algorithms.auto import clipping, jacobian, models, streams
from torchpps.algorithms.auto.emitters.base import Proposal, Told
from torchpps.algorithms.auto.layout import Decision, Layout, true_box
from torchpps.algorithms.auto.memory import Linearization, Parents, Search
from torchpps.algorithms.auto.operators import PUSHED, Traits
from torchpps.algorithms.auto.streams import Stream
from torchpps.ops import random
from torchpps.ops.points import Points, take
from torchpps.ops.tree import updated_where
from torchpps.toolkit.context import Context

COMPETES = False  # Its points are all but copies of the centre, and would crowd out its neighbours.
_LEAST_SHARE, _SHARE_PER_GAIN = 0.15, 1.5  # Of the estimates that are due, how many are made.
_AT_AN_END = 0.4  # The front grows from its ends.
_AT_A_VIOLATION = 0.5  # Only there does a clipped constraint show its gradient.


def init(members: Points, context: Context[Layout]) -> Linearization:
    task, first = context.layout.task, torch.zeros_like(members.penalty[:, :1], dtype=torch.int64)
    estimate = jacobian.start(take(members, first), task)
    return Linearization(estimate, models.all_alike(_model(estimate, context), task))


def ask(search: Search, own: Linearization, parents: Parents) -> Proposal:
    layout, estimate = search.layout, own.estimate
    if search.phase.jacobian.begins:
        u_on, *u = streams.uniforms(Stream.CENTRE, search.context, [1] * 5)
        is_on = (u_on < _share_of_estimates(search)) | estimate.has_no_model
        skipped = estimate._replace(is_on=is_on)
        estimate = updated_where(is_on, lambda: _begun(search, skipped, parents, *u), skipped)
    if layout.schedule.uses_autograd:
        return Proposal(estimate.centre.x, note=estimate, passes=layout.task.jacobian_cost - 1)
    limits = layout.schedule.points, search.box, search.context.is_integer
    unused = estimate.centre.x.expand(-1, layout.schedule.points, -1)
    x = updated_where(estimate.is_on, lambda: jacobian.perturbations(estimate, *limits), unused)
    return Proposal(x, claim=estimate.is_on.expand(x.shape[:2]), note=estimate)


def tell(search: Search, own: Linearization, told: Told) -> Linearization:
    context, begun = search.context, told.note
    if context.gradients is None:  # Start points may have taken the slots.
        begun = begun._replace(is_on=told.is_own[:, :1])

    def measured() -> Linearization:
        if context.gradients is None:
            estimate = jacobian.with_differences(
                begun, told.children, search.layout.schedule.points
            )
        else:
            estimate = jacobian.with_gradients(begun, told.children, context.gradients[:, 0])
        if not search.phase.jacobian.ends:
            return Linearization(estimate, own.models)
        newest, has_no_model = _model(estimate, context), estimate.has_no_model
        kept = models.with_newest(own.models, newest, has_no_model, search.layout.task)
        return Linearization(estimate._replace(has_no_model=torch.zeros_like(has_no_model)), kept)

    return updated_where(begun.is_on, measured, Linearization(begun, own.models))


def _model(estimate: jacobian.Estimate, context: Context[Layout]) -> models.Models:
    limits = true_box(context), context.is_integer, context.layout.task
    return models.fit(estimate.jacobian, estimate.centre.x, *limits)


def _share_of_estimates(search: Search) -> Tensor | int:
    """Finite differences are expensive, so their frequency follows the models' recent gains."""
    if search.layout.schedule.uses_autograd:
        return 1
    gains = search.memory.breeding.credit.gains
    by_operator = gains[:, Decision.OPERATOR]
    descends = Traits(*search.layout.operator_traits.T).descends
    by_models = (by_operator * descends).sum(1, keepdim=True) + gains[:, Decision.CORRECTS, 1:2]
    share = _SHARE_PER_GAIN * by_models / (by_operator.sum(1, keepdim=True) + 1e-9)
    share = share.clamp(_LEAST_SHARE, 1).masked_fill(search.archive_size == 0, 1)
    return share * (1 - search.memory.allowance.share)


def _begun(
    search: Search, estimate: jacobian.Estimate, parents: Parents, *u: Tensor
) -> jacobian.Estimate:
    """Its centre is of the archive or the pushed subpopulation, or the least violated point."""
    (u_source, u_end, u_place, u_outside), task = u, search.layout.task
    bred, objective = search.memory.breeding, random.below(u_place, task.objectives)

    def place_in(points: Points, count: Tensor | int) -> Tensor:
        end = points.f.argmin(2).gather(1, objective)
        return end.where(u_end < _AT_AN_END, random.below(u_place, count))

    in_pushed = u_source < bred.credit.shares[:, Decision.SOURCE, PUSHED, None]
    in_pushed = in_pushed & ~estimate.has_no_model
    centre = parents.archived + place_in(search.archive, search.archive_size)
    centre = centre.where(
        search.archive_size > 0, search.population.penalty.argmin(1, keepdim=True)
    )
    pushed = parents.pushed + place_in(search.memory.pushed.members, task.children)
    centre = pushed.where(in_pushed, centre)
    if task.constraints:  # The children that await correction are close to the boundary.
        shown = clipping.shown_by(estimate.clipped, bred.last) * (bred.tries > 0)
        most, child = shown.max(1, keepdim=True)
        is_outside = (most > 0) & (u_outside < _AT_A_VIOLATION)
        centre = (parents.last + child).where(is_outside, centre)
        in_pushed = in_pushed & ~is_outside
    first = torch.zeros_like(estimate.next_variable)
    return estimate._replace(
        centre=take(parents.points, centre), in_pushed=in_pushed, next_variable=first
    )
