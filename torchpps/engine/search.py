"""Steps all runs through an algorithm. It reads nothing back from the device and keeps no state."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpps.algorithms import hooks
from torchpps.algorithms.base import Algorithm, Context, State
from torchpps.engine import memory, rules
from torchpps.engine.compiling import Steps
from torchpps.engine.outcome import Outcome
from torchpps.engine.schedule import Schedule
from torchpps.engine.space import Space
from torchpps.ops import random, scaling
from torchpps.ops.points import Points, checked_values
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

    def prepare(self, objectives: int, constraints: int) -> None:
        """Builds what depends on the sizes that the first evaluation reveals."""
        like = self._box[0]
        points = max(self.algorithm.population, self.schedule.children)
        size = memory.Size(len(like), points, like.shape[2], objectives, like.dtype, constraints)
        self._runs_at_once = memory.runs_at_once(size, like.device)

        def place(constant: Tensor) -> Tensor:
            return constant.to(like.dtype if constant.is_floating_point() else None).to(like.device)

        self._layout = map_tensors(place, self.algorithm.layout(objectives))

    def first_proposal(self, known: Sequence[Tensor]) -> Proposal:
        """Uniform points, led in each run by its `known` ones."""
        lower, upper, span, _ = self._box
        runs, _, variables = lower.shape
        (u,) = random.uniforms(self._keys, [self.schedule.first * variables], lower.dtype)
        x = lower + u.view(runs, -1, variables) * span
        for run, points in enumerate(known):
            x[run, : len(points)] = points.to(x.dtype).to(x.device)
        return Proposal(clip(x, lower, upper))

    def start(self, x: Tensor, outcome: Outcome) -> Runs:
        typical = scaling.positive_or(scaling.worst(outcome.misses.detach().mT).mT, 1.0)
        first, invalid = self._points(x, outcome, typical)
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

    def advance(self, runs: Runs, generation: int, proposal: Proposal, outcome: Outcome) -> Runs:
        x, note, context = proposal
        assert context is not None
        context = context._replace(step="tell")
        if self.schedule.differentiates(generation):
            note = self.hooks.with_gradient(note, self._gradient(runs, context, outcome))
        children, invalid = self._points(x, outcome, runs.typical_miss)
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
            self.hooks.phase(generation, generations),
        )

    def _points(self, x: Tensor, outcome: Outcome, typical: Tensor) -> tuple[Points, Tensor]:
        """The evaluated points, and how many of each run are invalid."""
        misses = outcome.misses.detach()
        violation = misses.sum(-1)
        penalty = self.hooks.penalty(misses, violation, typical)
        values, invalid = checked_values(outcome.f.detach(), violation, penalty)
        return Points(x, values, outcome.constraints, outcome.extras), invalid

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
