"""Evaluates members of a noisy problem again, and in the last generations the result's points."""

from typing import NamedTuple

from torch import Tensor

from torchpps.algorithms.auto import noise, regression_step
from torchpps.algorithms.auto.emitters.base import Proposal, Told
from torchpps.algorithms.auto.layout import Layout, phase_in, true_box
from torchpps.algorithms.auto.memory import Parents, Search
from torchpps.ops.points import Points
from torchpps.ops.variation import clip
from torchpps.toolkit.context import Context

COMPETES = False


class Repeats(NamedTuple):
    averages: noise.Averages
    record: regression_step.Record | None


def init(members: Points, context: Context[Layout]) -> Repeats:
    size = context.layout.recorded
    return Repeats(
        noise.start(members), regression_step.empty_record(members, size) if size else None
    )


def ask(search: Search, own: Repeats, parents: Parents) -> Proposal:
    count, context = search.layout.repeats, search.context
    x = search.population.x[:, noise.due(count, context)]
    return Proposal(x, context.children - count, note=search.population)


def tell(search: Search, own: Repeats, told: Told) -> Repeats:
    """The note holds the members as they were before the scheduler gave them their new values."""
    before, after, context = told.note, search.population, search.context
    record = own.record and regression_step.recorded(own.record, told.children, context)
    return Repeats(noise.averaged(own.averages, before, after, context), record)


def candidates(own: Repeats, members: Points, context: Context[Layout]) -> Tensor:
    """The points that the last generations evaluate over and over."""
    layout, box = context.layout, true_box(context)
    x = noise.spaced_averages(own.averages, layout.smoothing)
    if own.record is not None and phase_in(context).regresses:
        draws = layout.task.generations - layout.searching
        x = regression_step.improved(x, own.record, box, draws, context)
    return clip(noise.candidates(own.averages, members, x), box.lower, box.upper)
