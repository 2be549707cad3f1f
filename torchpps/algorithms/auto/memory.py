"""What pps-auto carries from one generation to the next, beside its population and archive."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.algorithms.auto import (
    adam,
    adaptation,
    budget,
    cma,
    explorers,
    jacobian,
    models,
    noise,
    push_stage,
    regression_step,
    streams,
)
from torchpps.algorithms.auto.layout import DECISIONS, Layout, has_strategy, iterate_count, true_box
from torchpps.algorithms.auto.operators import ARCHIVED, PUSHED
from torchpps.ops import epsilon
from torchpps.ops.points import Points, join, take
from torchpps.toolkit.context import Context, State

# Checkpoints name these fields. After any change to them or to the sizes of a run, raise this.
VERSION = 4
_MOST_DIFFERENTIAL = 100  # Points in its population.


class LastOffspring(NamedTuple):
    """The last children. One that is narrowly infeasible keeps its place, to be corrected."""

    points: Points
    picks: Tensor  # The option of each decision, (runs, decisions, children).
    tries: Tensor  # Above 0 for those that are corrected next.


class Differential(NamedTuple):
    """The population of differential evolution."""

    points: Points  # The best first.
    first_epsilon: Tensor  # (runs, 1)


class Parents(NamedTuple):
    """All that may be a parent, as one set of points, and where each kind starts in it."""

    points: Points
    pushed: int
    archived: int
    last: int
    centre: int


class Memory(NamedTuple):
    """A part that the task has no use for is None."""

    allowance: budget.Allowance
    pushed: push_stage.Pushed
    explorers: explorers.Explorers
    fitness: Tensor  # Of both subpopulations and the explorers, lower being better.
    credit: adaptation.Credit
    estimate: jacobian.Estimate
    models: models.Models
    last: LastOffspring
    strategy: cma.Strategy | None
    strategy_success: Tensor  # Its recent part in all gains, (runs, 1).
    differential: Differential | None
    iterates: adam.Iterates | None
    averages: noise.Averages | None
    record: regression_step.Record | None


def first_memory(members: Points, context: Context[Layout]) -> Memory:
    """Its structure must not depend on autograd, which may be lost during a run."""
    layout, box, runs = context.layout, true_box(context), len(members.x)
    task, none = layout.task, torch.zeros_like(members.penalty, dtype=torch.int64)
    estimate = jacobian.start(take(members, none[:, :1]), task)
    model = models.fit(estimate.jacobian, estimate.centre.x, box, context.is_integer, task)
    (u,) = streams.uniforms(streams.Stream.SAMPLES, context, [task.variables + task.objectives])
    places = torch.arange(min(task.children, _MOST_DIFFERENTIAL), device=u.device).expand(runs, -1)
    differential = Differential(take(members, places), epsilon.largest_violation(members.penalty))
    return Memory(
        budget.start(members, layout.most_differential),
        push_stage.start(members),
        explorers.start(members, layout.explores),
        members.penalty.repeat(1, ARCHIVED),
        adaptation.first_credit(layout.options, runs),
        estimate,
        models.all_alike(model, task),
        LastOffspring(members, none[:, None].repeat(1, len(DECISIONS), 1), none),
        cma.start(members, box, u) if has_strategy(task) else None,
        torch.zeros_like(members.penalty[:, :1]),
        differential if layout.most_differential else None,
        adam.start(members, iterate_count(task), box) if iterate_count(task) else None,
        noise.start(members) if layout.repeats else None,
        regression_step.empty_record(members, layout.recorded) if layout.recorded else None,
    )


def parents_in(state: State[Memory]) -> Parents:
    """The `SOURCES` in their order, then the last children, then the Jacobian's centre."""
    memory, size = state.memory, state.population.x.shape[1]
    sources = state.population, memory.pushed.members, memory.explorers.points, state.archive
    last = ARCHIVED * size + state.archive.x.shape[1]
    points = join(*sources, memory.last.points, memory.estimate.centre)
    return Parents(points, PUSHED * size, ARCHIVED * size, last, last + size)
