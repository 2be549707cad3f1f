"""pps-auto: a surrogate while evaluations are few, and evolution after it."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from torch import Tensor

from torchpps.algorithms.auto import evolution
from torchpps.algorithms.auto import surrogate_stage as stage
from torchpps.algorithms.auto.layout import LEAST_SIZE, USUAL_LEAST_SIZE, Layout, working_size
from torchpps.algorithms.auto.memory import VERSION, Memory
from torchpps.algorithms.base import Algorithm
from torchpps.algorithms.config import Config, Design, Task, relative_violation
from torchpps.ops.points import Points, padded, take
from torchpps.ops.ranking import survivors
from torchpps.surrogate.observations import MOST_CONSTRAINTS, MOST_KNOWN
from torchpps.toolkit.context import Context, GradientRequest, State
from torchpps.toolkit.parameters import parameter

_SMALL_BUDGET = 1000  # From here on, a run needs evolution.
_MOST_VARIABLES = 50  # For a run to start with the surrogate unasked.
_SURROGATE_EVALUATIONS = 300  # After these evolution takes over, if it has enough left.
_SURROGATE_GENERATIONS = 100  # Its batches grow with the budget, so that it takes at most these.
# The least budgets that leave evolution enough. With noise, the last generations only measure.
_LEAST_FOR_BOTH, _LEAST_FOR_BOTH_IF_NOISY = 400, 600
# Numbers of variables, and the budgets at which the surrogate is gone. Evolution alone needs some
# 500 evaluations a variable to catch up, but with many variables 300 points show a model little.
_FADED = (4, 20, 40), (2000, 10_000, 2000)
_SECONDS_A_POINT = 0.02  # That the surrogate takes to choose it, roughly.


class Stages(NamedTuple):
    """The layout, or the memory, of a run that starts with the surrogate."""

    surrogate: Any
    evolution: Any  # None if the budget ends before it would take over.


class Modelling(NamedTuple):
    """The phase of a generation that belongs to the surrogate."""

    generation: int
    told: int  # The points that have been evaluated or were known before it.


@dataclass(frozen=True, kw_only=True)
class PPSAuto(Algorithm):
    """The algorithm for a problem of your own: it adapts to the problem, with nothing to set.

    It is free to improve, so its seeded results may change from one release to the next.

    Attributes:
        population: The most points that a run returns. How many search follows the budget.
        batch_size: The points of each run that are evaluated together, after the first ones. By
            default it follows the budget.
        surrogate: Whether Gaussian processes choose the first few hundred points, which takes some
            hundredths of a second each. By default they do with up to 50 variables, and choose
            fewer as the budget grows, and none from 10,000 on.
        autograd: Whether it may differentiate a torch function. With False the function is a
            black box, as it is for the algorithms that do not use gradients.
    """

    name: ClassVar[str] = "pps-auto"
    _without: ClassVar[frozenset[str]] = frozenset()  # Parts left out, by the ablation alone.

    archive: bool = True
    batch_size: int | None = parameter(None, least=1)
    surrogate: bool | None = field(default=None, metadata={"formerly": False})
    autograd: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.archive:
            raise ValueError("pps-auto always returns its archive; remove archive=False")

    def batch_sizes(self, variables: int, evaluations: int) -> tuple[int, int]:
        least = self._design(variables, evaluations).least
        size = self._children(variables, evaluations)
        first = max(least, min(size, evaluations))
        return first + max(evaluations - first, 0) % size, size

    def init(self, first: Points, context: Context) -> tuple[Points, Memory | Stages]:
        if not isinstance(layout := context.layout, Stages):
            return evolution.init(first, context)
        return _selected(stage.init(first, layout.surrogate), None, context)

    def ask(self, state: State, context: Context) -> tuple[Tensor | GradientRequest, Any]:
        if not isinstance(phase := context.phase, Modelling):
            return evolution.ask(*_of_evolution(state, context))
        task = context.layout.surrogate.task
        note = stage.ask(state.memory.surrogate, phase.told, phase.generation, context, task)
        return note.asked, note

    def tell(
        self, state: State, note: Any, children: Points, context: Context
    ) -> tuple[Points, Memory | Stages]:
        if isinstance(phase := context.phase, Modelling):
            memory = stage.tell(state.memory.surrogate, phase.told, note, children, context)
            hands_over = phase.generation + 1 == context.layout.surrogate.generations
            return _selected(memory, None if hands_over else state.memory.evolution, context)
        own, context = _of_evolution(state, context)
        members, later = evolution.tell(own, note, children, context)
        return members, later if own is state else state.memory._replace(evolution=later)

    def diagnostics(self, memory: Memory | Stages) -> dict[str, Tensor]:
        own = memory.evolution if isinstance(memory, Stages) else memory
        return {} if own is None else evolution.diagnostics(own)

    def _modelled(self, variables: int, evaluations: int) -> int:
        """How many points the surrogate chooses before evolution takes over."""
        if self.surrogate is not None:
            return _SURROGATE_EVALUATIONS * self.surrogate
        if (self.batch_size or LEAST_SIZE) < LEAST_SIZE:  # Too few to evolve.
            return _SURROGATE_EVALUATIONS
        if variables > _MOST_VARIABLES:
            return 0
        faded = np.interp(variables, *_FADED)
        return math.ceil(np.interp(evaluations, (faded / 2, faded), (_SURROGATE_EVALUATIONS, 0)))

    def _children(self, variables: int, evaluations: int) -> int:
        has_surrogate = self._modelled(variables, evaluations) > 0
        if self.batch_size is None:
            if has_surrogate and evaluations < _LEAST_FOR_BOTH:
                return math.ceil(evaluations / _SURROGATE_GENERATIONS)
            return working_size(variables, evaluations)
        if self.batch_size < LEAST_SIZE and not (has_surrogate and evaluations < _SMALL_BUDGET):
            raise ValueError(
                f"batch_size={self.batch_size} is too small for evolution, which needs "
                f"{LEAST_SIZE}; raise it, or use the surrogate on a budget under {_SMALL_BUDGET:,}"
            )
        return min(self.batch_size, max(evaluations, LEAST_SIZE))

    def _design(self, variables: int, evaluations: int) -> Design:
        if not (modelled := self._modelled(variables, evaluations)):
            size = self._children(variables, evaluations)
            return Design(max(min(size, evaluations), LEAST_SIZE))
        least = min(2 * variables + 2, max(evaluations // 4, 4), evaluations)
        seconds = _SECONDS_A_POINT * min(modelled, evaluations)
        return Design(least, MOST_KNOWN, is_stratified=True, surrogate_seconds=seconds)

    def _configure(self, task: Task) -> Config:
        task = task._replace(has_autograd=task.has_autograd and self.autograd)
        if not (modelled := self._modelled(task.variables, task.budget)):
            return evolution.configure(task, self.population, self._without)
        later, generations = None, task.generations
        has_room = task.budget >= _SMALL_BUDGET or (
            task.budget >= _LEAST_FOR_BOTH and task.children >= USUAL_LEAST_SIZE
        )
        if has_room and not (task.is_noisy and task.budget < _LEAST_FOR_BOTH_IF_NOISY):
            generations = min(math.ceil(modelled / task.children) + 1, generations)
            # Autograd's check is paid for by evolution, so that needs a generation.
            task = task._replace(has_autograd=task.has_autograd and generations < task.generations)
            later = evolution.configure(task, self.population, self._without)
        config = _staged(stage.Layout(task, generations), later)
        # Only the smaller runs still have the batches that released checkpoints were made with.
        return config._replace(memory_version=VERSION if has_room else stage.VERSION)


def without_surrogate(algorithm: Algorithm) -> Algorithm:
    """For the checks of what runs on a device. Their short runs would never get to evolution."""
    return replace(algorithm, surrogate=False) if isinstance(algorithm, PPSAuto) else algorithm


def _staged(layout: stage.Layout, later: Config | None) -> Config:
    task = layout.task

    def told(generation: int) -> int:
        return task.start_size + (generation - 1) * task.children

    def phase(generation: int) -> Hashable:
        if later and not 0 < generation < layout.generations:
            return later.phase(generation)
        return Modelling(generation, told(generation))

    def estimates(state: State, context: Context) -> Points:
        if later and later.estimates:
            return later.estimates(*_of_evolution(state, context))
        return stage.estimates(state.memory.surrogate, told(layout.generations), context, task)

    def is_on_cpu(phase: Hashable) -> bool:
        return isinstance(phase, Modelling) or bool(later and later.is_eager(phase))

    has_models = task.is_noisy and task.constraints <= MOST_CONSTRAINTS
    return Config(
        Stages(layout, later and later.layout),
        phase=phase,
        is_eager=is_on_cpu,
        penalty=relative_violation,
        update_archive=evolution.updated_archive,
        estimates=estimates if (later.estimates if later else has_models) else None,
        reads_constraints=True,
        requests_gradients=True,
        tries_autograd=bool(later and later.tries_autograd),
        first_shortened=layout.generations,
        scratch=max(stage.scratch(task, told(layout.generations)), later.scratch if later else 0),
    )


def _selected(
    memory: stage.Memory, later: Memory | None, context: Context
) -> tuple[Points, Stages]:
    """The best points so far as the population. Evolution starts anew if `later` is None."""
    layout: Layout | None = context.layout.evolution
    size = context.children if layout else USUAL_LEAST_SIZE
    points = padded(memory.points, max(size, memory.asked.shape[1]))
    members = take(points, survivors(points.f, points.penalty, size, True, False))
    if layout and later is None:
        members, later = evolution.init(members, context._replace(layout=layout))
    return members, Stages(memory, later)


def _of_evolution(state: State, context: Context) -> tuple[State[Memory], Context[Layout]]:
    if not isinstance(context.layout, Stages):
        return state, context
    own = context._replace(layout=context.layout.evolution)
    return state._replace(memory=state.memory.evolution), own
