"""What pps-auto carries from one generation to the next, beside its population and archive."""

from typing import Any, NamedTuple

from torch import Tensor

from torchpps.algorithms.auto import adaptation, budget, explorers, jacobian, models, push_stage
from torchpps.algorithms.auto.layout import Layout, Phase
from torchpps.algorithms.auto.operators import ARCHIVED, PUSHED
from torchpps.ops.points import Points, join
from torchpps.ops.variation import Box
from torchpps.toolkit.context import Context

# Checkpoints name these fields. After any change to them or to the sizes of a run, raise this.
VERSION = 5


class Breeding(NamedTuple):
    credit: adaptation.Credit
    explorers: explorers.Explorers
    last: Points  # The last children. One that is narrowly infeasible keeps its slot.
    picks: Tensor  # Their option of each decision, (runs, decisions, children).
    tries: Tensor  # Above 0 for those that are corrected next.


class Linearization(NamedTuple):
    estimate: jacobian.Estimate
    models: models.Models


class Memory(NamedTuple):
    """From `breeding` on, each field is an emitter's state, or None if the layout lacks it."""

    pushed: push_stage.Pushed
    fitness: Tensor  # Of both subpopulations and the explorers, lower being better.
    allowance: budget.Allowance
    breeding: Breeding
    probes: Linearization
    differential: Any = None
    strategy: Any = None
    adam: Any = None
    repeats: Any = None


class Search(NamedTuple):
    """All that the parts of a generation may read."""

    archive_size: Tensor  # How many points the archive holds, (runs, 1).
    population: Points
    archive: Points
    memory: Memory
    context: Context[Layout]
    layout: Layout
    phase: Phase
    box: Box


class Parents(NamedTuple):
    """All that may be a parent, as one set of points, and where each kind starts in it."""

    points: Points
    pushed: int
    archived: int
    last: int
    centre: int
    differential: int


def parents_in(search: Search) -> Parents:
    """The `SOURCES` come first, in their order."""
    memory, size = search.memory, search.context.children
    sets = [search.population, memory.pushed.members, memory.breeding.explorers.points]
    sets += [search.archive, memory.breeding.last, memory.probes.estimate.centre]
    sets += [memory.differential.points] if memory.differential else []
    last = ARCHIVED * size + search.archive.x.shape[1]
    return Parents(join(*sets), PUSHED * size, ARCHIVED * size, last, last + size, last + size + 1)
