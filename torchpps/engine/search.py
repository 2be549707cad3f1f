"""Steps all runs through an algorithm. It reads nothing back from the device and keeps no state."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpps.algorithms.base import Algorithm, Context, State
from torchpps.engine import memory
from torchpps.engine.compiling import Steps
from torchpps.engine.schedule import Schedule
from torchpps.engine.space import Space
from torchpps.gradients import no_gradient
from torchpps.ops import random, scaling
from torchpps.ops.archive import empty_archive, update_archive
from torchpps.ops.points import Points, make_points
from torchpps.ops.tree import map_tensors
from torchpps.ops.variation import clip


class Runs(NamedTuple):
    """All that the runs carry from one generation to the next."""

    state: State
    typical_miss: Tensor  # Each constraint's size in the first population, (runs, 1, constraints).
    invalid_evaluations: Tensor


class Proposal(NamedTuple):
    x: Tensor
    note: Any
    context: Context


class Outcome(NamedTuple):
    """A generation's evaluation: `f` is minimized and (runs, objectives, points)."""

    f: Tensor
    misses: Tensor
    evaluated: Tensor  # The tensor that `f` and `misses` were computed from.
    has_equalities: bool = False


class Search:
    def __init__(
        self,
        algorithm: Algorithm,
        space: Space,
        seeds: Sequence[int],
        schedule: Schedule,
        compile: bool,
    ) -> None:
        algorithm = algorithm._for_run(schedule.generations)
        self.algorithm, self.space, self.schedule = algorithm, space, schedule
        self._steps = Steps(algorithm, compile)
        self._keys = random.seed_keys(seeds, space.lower.device)
        # Broadcasting along a short last axis is slow, so the bounds are repeated for each point.
        lower, upper = (
            bound.repeat(algorithm.population, 1) for bound in (space.lower, space.upper)
        )
        self._bounds = lower, upper, upper - lower
        self._layout = None
        self._runs_at_once = len(seeds)
        memory.keep_heap_warm()

    def prepare(self, objectives: int) -> None:
        """Builds what depends on the number of objectives, which the first evaluation reveals."""
        like = self._bounds[0]
        size = memory.Size(len(self._keys), len(like), like.shape[1], objectives, like.dtype)
        self._runs_at_once = memory.runs_at_once(size, like.device)

        def place(constant: Tensor) -> Tensor:
            return constant.to(like.dtype if constant.is_floating_point() else None).to(like.device)

        self._layout = map_tensors(place, self.algorithm._layout(objectives))

    def first_proposal(self, known: Sequence[Tensor]) -> Proposal:
        """Uniform points, led in each run by its `known` ones."""
        context = self._context(0)
        lower, upper, span = self._bounds
        (u,) = random.uniforms(context.key, [lower.numel()], lower.dtype)
        x = lower + u.view(-1, *lower.shape) * span
        for run, points in enumerate(known):
            x[run, : len(points)] = points.to(x.dtype).to(x.device)
        return Proposal(clip(x, lower, upper), None, context)

    def start(self, x: Tensor, outcome: Outcome) -> Runs:
        misses = outcome.misses.detach()
        typical = scaling.positive_or(scaling.worst(misses.mT).mT, 1.0)
        first = self._points(x, outcome.f.detach(), misses, typical)

        def begin(first: Points, context: Context) -> State:
            population, remembered = self.algorithm._init(first, context)
            return State(population, update_archive(empty_archive(first), first), remembered)

        context = self._context(0)._replace(has_equalities=outcome.has_equalities)
        state = self._step_in_parts(begin, first, context)
        # Fresh contiguous tensors look to the compiler like those of every later generation.
        state = map_tensors(lambda part: part.clone(memory_format=torch.contiguous_format), state)
        return Runs(state, typical, _count_invalid(first))

    def propose(self, runs: Runs, generation: int) -> Proposal:
        context = self._context(generation)
        x, note = self._step_in_parts(
            lambda *parts: self._steps.call("_ask", *parts), runs.state, context
        )
        return Proposal(x, note, context)

    def advance(self, runs: Runs, generation: int, proposal: Proposal, outcome: Outcome) -> Runs:
        x, note, context = proposal
        if self.schedule.differentiates(generation):
            note = note, self._gradient(runs, proposal, outcome)
        children = self._points(x, outcome.f.detach(), outcome.misses.detach(), runs.typical_miss)
        state = self._step_in_parts(
            lambda *parts: self._steps.call("_advance", *parts), runs.state, note, children, context
        )
        if generation in self.schedule.snapshots and not self.algorithm.archive:
            # A pushing population forgets feasible points, and a run that is cut short needs them.
            state = state._replace(archive=self.best_so_far(state))
        return Runs(state, runs.typical_miss, runs.invalid_evaluations + _count_invalid(children))

    def best_so_far(self, state: State) -> Points:
        if self.algorithm.archive:
            return state.archive
        return self.in_parts(update_archive, state.archive, state.population)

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
        """`in_parts` for a step whose last argument is the context, where only the key has runs."""
        *batches, context = arguments
        return self.in_parts(
            lambda key, *parts: step(*parts, context._replace(key=key)), context.key, *batches
        )

    def _context(self, generation: int) -> Context:
        generations = self.schedule.generations
        return Context(
            *self._bounds,
            self._layout,
            random.generation_key(self._keys, generation),
            self._bounds[0].new_full((), generation / generations),
            generations,
            self.algorithm._phase(generation, generations),
        )

    def _points(self, x: Tensor, f: Tensor, misses: Tensor, typical: Tensor) -> Points:
        violation = misses.sum(-1)
        return make_points(x, f, violation, self.algorithm._penalty(misses, violation, typical))

    def _gradient(self, runs: Runs, proposal: Proposal, outcome: Outcome) -> Tensor:
        """One backward pass. It leaves the gradients of the function's own parameters alone."""
        with torch.enable_grad():
            misses = outcome.misses
            penalty = self.algorithm._penalty(misses, misses.sum(-1), runs.typical_miss)
            loss = self.algorithm._loss(runs.state, outcome.f, penalty, proposal.context)
            gradient = None
            if outcome.f.requires_grad:
                (gradient,) = torch.autograd.grad(loss.sum(), outcome.evaluated, allow_unused=True)
        if gradient is None:
            raise no_gradient(self.algorithm.name, "its objectives are detached from x")
        return gradient.contiguous()  # Sums along a strided axis round by position.


def _count_invalid(points: Points) -> Tensor:
    return (points.violation == torch.inf).sum(1)
