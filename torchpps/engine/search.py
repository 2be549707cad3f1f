"""Steps all runs through an algorithm. It reads nothing back from the device and keeps no state."""

import copy
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpps import kernels
from torchpps.algorithms import hooks
from torchpps.algorithms.base import Algorithm, Context, State, Task
from torchpps.engine import memory, rules
from torchpps.engine.compiling import Steps
from torchpps.engine.outcome import Outcome
from torchpps.engine.schedule import Schedule
from torchpps.engine.space import Space
from torchpps.ops import random, scaling
from torchpps.ops.points import Points, checked_values, padded, sum_columns
from torchpps.ops.tree import map_tensors
from torchpps.ops.variation import clip
from torchpps.problem.gradients import no_gradient

# The fields of a context that come first have runs as their leading axis.
_BATCHED_FIELDS = Context._fields.index("progress")


class Runs(NamedTuple):
    """All that the runs carry from one generation to the next."""

    state: State
    typical_miss: Tensor  # Each constraint's size in the first population, (runs, 1, constraints).
    invalid_evaluations: Tensor
    is_equality: Tensor
    tolerance: Tensor


class Proposal(NamedTuple):
    x: Tensor
    note: Any = None
    context: Context | None = None


class Weighed(NamedTuple):
    """An `Outcome` with its constraints summed up. Each tensor has runs as its leading axis."""

    f: Tensor
    violation: Tensor
    penalty: Tensor
    constraints: Tensor
    extras: Tensor
    gradient: Tensor | None = None


class Search:
    def __init__(
        self,
        algorithm: Algorithm,
        space: Space,
        seeds: Sequence[int],
        schedule: Schedule,
        compile: bool,
    ) -> None:
        algorithm = hooks.Hooks(algorithm).for_run(schedule.generations, schedule.children)
        self.algorithm, self.space, self.schedule = algorithm, space, schedule
        self.hooks, self.steps = hooks.Hooks(algorithm), Steps(algorithm, compile)
        self._is_trusted = hooks.is_built_in(algorithm)
        self._keys = random.seed_keys(seeds, space.lower.device)
        box = space.lower, space.upper, space.upper - space.lower, space.is_integer
        self._box = tuple(each.repeat(len(seeds), 1, 1) for each in box)
        self._layout = None
        self._runs_at_once = len(seeds)
        memory.keep_heap_warm()

    def _prepare(self, outcome: Outcome, has_autograd: bool) -> None:
        """Builds what depends on the sizes that the first evaluation reveals."""
        like, schedule, space = self._box[0], self.schedule, self.space
        sizes = like.shape[2], outcome.f.shape[1], outcome.misses.shape[2], outcome.equality_count
        kinds = space.has_integers, space.has_reals, has_autograd
        self._plan(Task(*sizes, schedule.children, schedule.generations, *kinds))

    def _plan(self, task: Task) -> None:
        like, self._task = self._box[0], task
        has_kernels = like.is_cpu and kernels.are_running() and not self.steps.compiled
        scratch = self.hooks.scratch_numbers(task, has_kernels) * like.dtype.itemsize
        points = max(self.algorithm.population, task.children)
        shape = len(like), points, task.variables, task.objectives
        size = memory.Size(*shape, like.dtype, task.constraints, scratch)
        self._runs_at_once = memory.runs_at_once(size, like.device)

        def place(constant: Tensor) -> Tensor:
            return constant.to(like.dtype if constant.is_floating_point() else None).to(like.device)

        self._layout = map_tensors(place, self.hooks.layout_for(task))

    def first_proposal(self) -> Proposal:
        lower, upper, span, _ = self._box
        runs, _, variables = lower.shape
        (u,) = random.uniforms(self._keys, [self.schedule.first * variables], lower.dtype)
        x = lower + u.view(runs, -1, variables) * span
        return Proposal(clip(x, lower, upper))

    def start(self, x: Tensor, outcome: Outcome, has_autograd: bool) -> Runs:
        self._prepare(outcome, has_autograd)
        typical = scaling.positive_or(scaling.worst(outcome.misses.detach().mT).mT, 1.0)
        first, invalid = _points(x, self._weigh(outcome, typical))
        equalities = outcome.equalities()
        context = self._context(0, "init", *equalities)
        state = self._step_in_parts(
            lambda *parts: hooks.begin(self.algorithm, *parts), first, context
        )
        if not self._is_trusted:
            rules.check_first_state(state, len(x))
        # Fresh contiguous tensors look to the compiler like those of every later generation.
        state = map_tensors(lambda part: part.clone(memory_format=torch.contiguous_format), state)
        return Runs(state, typical, invalid, *equalities)

    def propose(self, runs: Runs, generation: int) -> Proposal:
        context = self._context(generation, "ask", runs.is_equality, runs.tolerance)
        x, note = self._step_in_parts(
            lambda *parts: self.steps.call(hooks.propose, *parts), runs.state, context
        )
        if not self._is_trusted:
            rules.check_proposal(x, note, context, reads_values=context.key.device.type == "cpu")
        return Proposal(x, note, context)

    @property
    def has_autograd(self) -> bool:
        return self._task.has_autograd

    @property
    def shape(self) -> Hashable:
        """Equal for the searches of one algorithm and budget whose runs can be stacked."""
        task = self._task
        sizes = task if self.hooks.reads_constraints else (task.variables, task.objectives)
        return sizes, self.space.lower.dtype

    def with_slopes(
        self,
        runs: Runs,
        generation: int,
        slopes_at: Callable[[Tensor], Tensor | None],
        slopes_are_true: Callable[[], bool],
    ) -> Proposal:
        """`propose`, with the Jacobian that the algorithm may want, and without the last children.

        Where the function has none, or a false one, the search goes on as on a black box.
        """
        x, note, context = proposal = self.propose(runs, generation)
        assert context is not None
        point = self.hooks.to_differentiate(note, context)
        if point is None:
            return proposal
        is_trial = generation == 1 and point.is_cpu  # An accelerator is not read.
        cost, slopes = is_trial * self._task.trial_cost, None
        if not is_trial or slopes_are_true():
            cost, slopes = cost + self._task.jacobian_cost, slopes_at(point)
        if slopes is not None:
            note = self.hooks.with_gradient(note, slopes)
        else:
            self._plan(self._task._replace(has_autograd=False))
            x, note, context = self.propose(runs, generation)
        return Proposal(x[:, :-cost], note, context)

    def advance(self, runs: Runs, generation: int, proposal: Proposal, outcome: Outcome) -> Runs:
        return self.absorb(runs, generation, proposal, self.weigh(runs, generation, outcome))

    def weigh(self, runs: Runs, generation: int, outcome: Outcome) -> Weighed:
        """The part of `advance` that depends on the problem's number of constraints."""
        weighed = self._weigh(outcome, runs.typical_miss)
        if not self.schedule.differentiates(generation):
            return weighed
        context = self._context(generation, "tell", runs.is_equality, runs.tolerance)
        return weighed._replace(gradient=self._gradient(runs, context, outcome))

    def absorb(self, runs: Runs, generation: int, proposal: Proposal, weighed: Weighed) -> Runs:
        x, note, context = proposal
        assert context is not None
        context = context._replace(step="tell")
        if weighed.gradient is not None:
            note = self.hooks.with_gradient(note, weighed.gradient)
        children, invalid = _points(x, weighed)
        if x.shape[1] < context.children:
            children = padded(children, context.children)
        state = self._step_in_parts(
            lambda *parts: self.steps.call(hooks.advance, *parts),
            runs.state,
            note,
            children,
            context,
        )
        if not self._is_trusted:
            rules.check_next_state(runs.state, state)
        if generation in self.schedule.snapshots and not self.algorithm.archive:
            # A pushing population forgets feasible points, and a run that is cut short needs them.
            state = state._replace(archive=self.best_so_far(state))
        return runs._replace(state=state, invalid_evaluations=runs.invalid_evaluations + invalid)

    def phase(self, generation: int) -> Hashable:
        return self.hooks.phase(generation, self.schedule.generations, self._layout)

    def best_so_far(self, state: State) -> Points:
        return self.in_parts(self.hooks.best_so_far, state)

    def in_parts(self, function: Callable[..., Any], *batches: Any) -> Any:
        """`function` of all runs, taken as many at a time as fit in memory."""
        count, size = len(self._keys), self._runs_at_once
        if size >= count:
            return function(*batches)
        parts = [
            function(*map_tensors(lambda whole, start=start: whole[start : start + size], batches))
            for start in range(0, count, size)
        ]
        return map_tensors(lambda *pieces: torch.cat(pieces), *parts)

    def _step_in_parts(self, step: Callable[..., Any], *arguments: Any) -> Any:
        """`in_parts` for a step whose last argument is the context."""
        if self._runs_at_once >= len(self._keys):
            return step(*arguments)
        *batches, context = arguments
        batched, shared = context[:_BATCHED_FIELDS], context[_BATCHED_FIELDS:]
        return self.in_parts(
            lambda own, *parts: step(*parts, Context(*own, *shared)), batched, *batches
        )

    def _context(
        self, generation: int, step: str, is_equality: Tensor, tolerance: Tensor
    ) -> Context:
        generations, (lower, upper, span, is_integer) = self.schedule.generations, self._box
        return Context(
            lower,
            upper,
            span,
            is_integer,
            is_equality,
            tolerance,
            random.generation_key(self._keys, generation),
            lower.new_full((), generation / generations),
            generations,
            self.schedule.children,
            self._layout,
            step,
            self.phase(generation),
        )

    def _weigh(self, outcome: Outcome, typical: Tensor) -> Weighed:
        misses = outcome.misses.detach()
        violation = sum_columns(misses)
        penalty = self.hooks.penalty(misses, violation, typical)
        return Weighed(outcome.f.detach(), violation, penalty, outcome.constraints, outcome.extras)

    def _gradient(self, runs: Runs, context: Context, outcome: Outcome) -> Tensor:
        """One backward pass. It leaves the gradients of the function's own parameters alone."""
        with torch.enable_grad():
            misses = outcome.misses
            penalty = self.hooks.penalty(misses, misses.sum(-1), runs.typical_miss)
            loss = self.hooks.loss(runs.state, outcome.f, penalty, context)
            gradient = None
            if outcome.f.requires_grad:
                (gradient,) = torch.autograd.grad(loss.sum(), outcome.evaluated, allow_unused=True)
        if gradient is None:
            raise no_gradient(self.algorithm.name, "its objectives are detached from x")
        return gradient.contiguous()  # Sums along a strided axis round by position.


def stacked_search(searches: Sequence[Search]) -> Search:
    """The search of all their runs, one after another. Raises if they do not fit in memory."""
    stacked = copy.copy(searches[0])
    stacked._keys, stacked._box = map_tensors(
        lambda *parts: torch.cat(parts), *((each._keys, each._box) for each in searches)
    )
    if len(searches) > 1:
        stacked._plan(max((each._task for each in searches), key=lambda task: task.constraints))
    return stacked


def _points(x: Tensor, weighed: Weighed) -> tuple[Points, Tensor]:
    """The evaluated points, and how many of each run are invalid."""
    values, invalid = checked_values(*weighed[:3])
    return Points(x, values, weighed.constraints, weighed.extras), invalid
