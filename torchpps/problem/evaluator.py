"""The only way to a problem's function: decode, repair, call, and sum up the constraints."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchpps.ops import scaling
from torchpps.ops.points import Points, checked_values, unweighted_values
from torchpps.ops.polytope import gradient_mapping
from torchpps.problem.evaluation import (
    DEFAULT_TOLERANCE,
    Evaluation,
    Values,
    assembled,
    matched,
    signed_constraints,
    violations,
)
from torchpps.problem.gradients import detached, evaluate_with_graph, recording_gradients
from torchpps.problem.outputs import OutputSpec, flat_extras, outputs_of
from torchpps.problem.pointwise import KnownCalls, PointwiseFunction
from torchpps.problem.problem import (
    Problem,
    function_of,
    repair_of,
    with_parameters_like,
    with_pointwise,
)
from torchpps.problem.repair import repaired
from torchpps.problem.signs import flip_maximized
from torchpps.problem.space import Space
from torchpps.workers.dispatcher import Dispatcher
from torchpps.workers.record import CallRecord

# From each constraint's violations, their total and a `constraint_scale`. None for the total.
Penalty: TypeAlias = Callable[[Tensor, Tensor, Tensor], Tensor] | None


class Candidates(NamedTuple):
    """Points that await their evaluation, `(runs, points, variables)`."""

    searched: Tensor  # In the coordinates of the search, after any repair.
    x: Tensor  # As the function takes them.
    leaves: tuple[Tensor, ...] = ()  # If `x` has a graph: what each problem's gradient is taken by.
    injected: Tensor | None = None  # Which points took the place of offspring, if any did.


class Measurement(NamedTuple):
    """An evaluation in the terms of `Points`. It keeps the graph of its candidates."""

    f: Tensor
    violation: Tensor
    penalty: Tensor
    constraints: Tensor
    extras: Tensor

    def points(self, candidates: Candidates) -> tuple[Points, Tensor]:
        """The points as an algorithm gets them, and how many of each run's are invalid."""
        values, invalid = checked_values(self.f, self.violation, self.penalty)
        return Points(candidates.searched, values, self.constraints, self.extras), invalid


class Evaluator:
    """Takes points from the search to the function, and the function's values back.

    Attributes:
        needed_by: The algorithm's name, for errors.
        record: Where the calls of a pointwise function are looked up and kept, if anywhere.
        dispatcher: What makes those calls, while a run lasts.
        known: The calls that need not be made.
        seeds: Of the runs, for the record.
    """

    def __init__(self, problem: Problem, space: Space, needed_by: str) -> None:
        self.problem, self.space, self.needed_by = problem, space, needed_by
        self._placed = with_parameters_like(problem, space.lower)
        self._has_repair = repair_of(problem) is not None
        self._may_move = self._has_repair or space.polytope is not None
        function = function_of(problem)
        self._benchmark: Any = function if getattr(function, "is_built_in", False) else None
        self.is_built_in = self._benchmark is not None
        self.record: CallRecord | None = None
        self.dispatcher: Dispatcher | None = None
        self.known: KnownCalls | None = None
        self.seeds: Sequence[int] = ()
        self._no_extras: dict[torch.Size, Tensor] = {}  # Empty, so generations can share them.

    def decode(self, searched: Tensor, generation: int) -> Candidates:
        """The points to evaluate for `searched`."""
        candidates = Candidates(searched, self.space.decode(searched))
        return self.repaired(candidates, generation) if self._may_move else candidates

    def repaired(self, candidates: Candidates, generation: int) -> Candidates:
        """Moved into the linear constraints, and then by the problem's repair."""
        searched, x = candidates.searched, candidates.x
        if not self._may_move or not x.numel():
            return candidates
        # After the first generation the check would make the host wait for an accelerator.
        mended = repaired(self.problem, self.space, x, not generation or x.is_cpu)
        if x is searched and not self._has_repair:
            return candidates._replace(searched=mended, x=mended)
        return candidates._replace(searched=self.space.moved(searched, x, mended), x=mended)

    @contextlib.contextmanager
    def calling(self, record: CallRecord, calls: int, deadline: float) -> Iterator[None]:
        """Opens the record and the workers of a pointwise function, for so many `calls` at once."""
        function = function_of(self.problem)
        assert isinstance(function, PointwiseFunction)
        function.warn_of_idle_workers(calls)
        with record, function.new_dispatcher(record, deadline) as dispatcher:
            self.record, self.dispatcher = record, dispatcher
            yield

    @property
    def is_in_doubt(self) -> bool:
        """Whether the last failures may yet turn out to be an outage."""
        return self.dispatcher is not None and self.dispatcher.is_in_doubt

    def with_graph(self, candidates: Candidates) -> Candidates:
        with recording_gradients():
            x, leaf = self.space.with_graph(candidates.x)
        if (polytope := self.space.polytope) is not None:
            x.register_hook(partial(gradient_mapping, candidates.x, polytope, self.space.confined))
        return candidates._replace(x=x, leaves=(leaf,))

    def evaluate(self, x: Tensor, generation: int) -> Evaluation:
        problem = self._placed
        if self.record is not None:
            problem = with_pointwise(
                problem,
                record=self.record,
                dispatcher=self.dispatcher,
                generation=generation,
                known=self.known,
                seeds=self.seeds,
            )
        if x.requires_grad:
            return evaluate_with_graph(problem.evaluate, x, self.needed_by)
        if self._benchmark is None:  # A user's function may use autograd itself.
            return detached(problem.evaluate(x))
        # A built-in one needs no copy of `x`, and its values need no checks.
        if torch.is_grad_enabled():
            with torch.no_grad():
                return self.evaluate(x, generation)
        runs, points, variables = x.shape
        columns = self._benchmark.columns(x.reshape(runs * points, variables).contiguous())
        parts = {kind: part.view(runs, points, part.shape[1]) for kind, part in columns.items()}
        return assembled(parts, {}, DEFAULT_TOLERANCE, {})

    def match(self, told: Evaluation | Values, x: Tensor) -> Evaluation:
        """What `evaluate` would give, for values that were computed elsewhere."""
        with recording_gradients():
            evaluation = matched(told, x, objective_names=self.problem.objective_names)
        return evaluation if x.requires_grad else detached(evaluation)

    def with_known(
        self, candidates: Candidates, evaluation: Evaluation, known: Sequence[Tensor]
    ) -> tuple[Candidates, Evaluation]:
        """Each run's evaluated points, followed by the `known` x, f, violation and outputs."""
        own = *candidates[:2], evaluation.f, outputs_of(evaluation)
        x, f, _, outputs = (each.to(candidates.x.device) for each in known)
        searched, x, f, outputs = (
            torch.cat([mine, theirs.expand(len(mine), -1, -1)], dim=1)
            for mine, theirs in zip(own, (self.space.encode(x), x, f, outputs), strict=True)
        )
        return Candidates(searched, x), OutputSpec.of(evaluation).evaluation(f, outputs)

    def measure(
        self, candidates: Candidates, evaluation: Evaluation, penalty: Penalty, scale: Tensor
    ) -> Measurement:
        f, signed, extras = self._outputs(candidates, evaluation)
        each, total = violations(evaluation, signed)
        weighed = total if penalty is None else penalty(each, total, scale)
        return Measurement(f.mT, total, weighed, signed, extras)

    def points(
        self, candidates: Candidates, evaluation: Evaluation, penalty: Penalty, scale: Tensor
    ) -> tuple[Points, Tensor]:
        """The `points` of the measurement. With the usual penalty they take a single op."""
        if penalty is not None:
            return self.measure(candidates, evaluation, penalty, scale).points(candidates)
        f, signed, extras = self._outputs(candidates, evaluation)
        equalities = 0 if evaluation.eq is None else evaluation.eq.shape[-1]
        values, invalid = unweighted_values(f, signed, equalities, evaluation.tolerance)
        return Points(candidates.searched, values, signed, extras), invalid

    def _outputs(
        self, candidates: Candidates, evaluation: Evaluation
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The objectives to minimize, the signed constraints and the extras, a row a point."""
        f = flip_maximized(evaluation.f, self.problem.maximize)
        extras: Tensor | None
        if evaluation.extras or self.space.log_count:
            extras = torch.cat(flat_extras(evaluation) + self.space.log_values(candidates.x), -1)
        elif f.shape in self._no_extras:
            extras = self._no_extras[f.shape]
        else:
            with torch.inference_mode(False):
                extras = self._no_extras[f.shape] = f.new_empty(*f.shape[:2], 0)
        return f, signed_constraints(evaluation), extras


def constraint_scale(evaluation: Evaluation) -> Tensor:
    """Each constraint's largest violation in each run, or else 1, `(runs, 1, constraints)`."""
    return scaling.positive_or(scaling.worst(violations(evaluation)[0].mT).mT, 1.0)


def failure(spec: OutputSpec, x: Tensor) -> Evaluation:
    """The evaluation in which every point is invalid, with the graph of `x` if it has one."""
    with recording_gradients():
        return spec.failure(x)
