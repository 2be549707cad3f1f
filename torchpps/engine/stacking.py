"""Evolves several problems of one shape as one tensor of problems times seeds.

Their runs are stacked, with the constraints padded to one width, and handed back to each problem's
own engine for every snapshot. A run's bits do not depend on its batch, so every problem gets the
numbers that it would get alone.
"""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpps.engine.gradients import WithGradients
from torchpps.engine.optimizer import Engine
from torchpps.engine.program import Program
from torchpps.engine.step import Evaluated, Plain
from torchpps.engine.stepper import Stepper
from torchpps.ops.tree import join_runs, split_runs
from torchpps.problem.evaluation import Evaluation
from torchpps.problem.evaluator import Candidates, Measurement
from torchpps.problem.gradients import recording_gradients
from torchpps.problem.outputs import OutputSpec

Guard = Callable[[int], contextlib.AbstractContextManager[Any]]


class Stack:
    """Engines of one algorithm, with the same seeds and budget, and no start points.

    Whatever belongs to one problem, such as its function, runs within `around` of its index. An
    error there goes to `failures`, and the other problems carry on.
    """

    def __init__(self, engines: Sequence[Engine], around: Guard) -> None:
        self._engines, self._around = engines, around
        self._last: tuple[list[Program], Program, Stepper] | None = None
        self.failures: dict[int, BaseException] = {}

    def run(self, observe: Callable[[int], None]) -> None:
        """`observe` is told the evaluations used, after each generation of any of the problems."""
        while members := self._next_members():
            if len(members) == 1 or not self._step_together(members, observe):
                for index in members:
                    with self._own(index):
                        self._engines[index].advance()
                observe(self._engines[members[0]].evaluations)

    def _next_members(self) -> list[int]:
        """The problem that is furthest behind, and those that can be stacked with it."""
        live = {i: e for i, e in enumerate(self._engines) if not e.done and i not in self.failures}
        behind = min(live.values(), key=lambda each: each.generation, default=None)
        return [index for index, each in live.items() if behind and _key(each) == _key(behind)]

    def _step_together(self, members: list[int], observe: Callable[[int], None]) -> bool:
        """Up to the next snapshot or failure. False if not even one generation could be taken."""
        if not self._engines[members[0]].generation:
            return False
        members, program, stepper = self._stacked(members)
        engines = [self._engines[index] for index in members]
        own = [each.told() for each in engines]
        parts, first = [(each.runs, each.invalid) for each in own], own[0].generation
        runs, invalid = join_runs(parts)
        state = own[0]._replace(runs=runs, invalid=invalid, clock=program.clocks.at(first))
        is_whole = all(each.start.evaluator.is_built_in for each in engines)
        while is_whole or not any(e.batch_dependence.is_due(state.generation) for e in engines):
            try:
                state = stepper.step(state) if is_whole else stepper.step_in_halves(state)
            except Exception:  # Alone, each problem shows whether the error is its own.
                break
            observe(state.evaluations)
            if state.generation - 1 in program.schedule.snapshots or self.failures.keys() & members:
                break
        pieces = split_runs((state.runs, state.invalid), parts) if state.generation > first else ()
        for index, before, (runs, invalid) in zip(members, own, pieces, strict=False):
            with self._own(index):
                engine = self._engines[index]
                clock, findings = engine.program.clocks.at(state.generation), before.findings
                engine.accept(
                    state._replace(runs=runs, invalid=invalid, clock=clock, findings=findings)
                )
        return bool(pieces)

    def _stacked(self, members: list[int]) -> tuple[list[int], Program, Stepper]:
        """As many of them as fit in memory. Their stepper is kept, and with it its graphs."""
        engines = [self._engines[index] for index in members]
        programs = [each.program for each in engines]
        if self._last and list(map(id, programs)) == list(map(id, self._last[0])):
            return members, *self._last[1:]
        try:
            program = Program.stacked(programs)
        except ValueError:
            if len(members) == 1:
                raise
            return self._stacked(members[: len(members) // 2])
        plain = _Stacked(engines, lambda place: self._own(members[place]))
        evaluating = WithGradients(program, plain) if program.config.requests_gradients else plain
        self._last = programs, program, Stepper(program, evaluating)
        return members, *self._last[1:]

    @contextlib.contextmanager
    def _own(self, index: int) -> Iterator[None]:
        try:
            with self._around(index):
                yield
        except (Exception, SystemExit) as error:
            self.failures[index] = error


def _key(engine: Engine) -> Hashable:
    return engine.state and (engine.generation, engine.evaluations, engine.program.shape)


class _Stacked(Plain):
    """Gives each problem's runs to its own function. An evaluation here is a list of theirs."""

    def __init__(self, engines: Sequence[Engine], own: Guard) -> None:
        self._parts = [Plain(each.program, each.start.evaluator) for each in engines]
        self.is_built_in = all(each.is_built_in for each in self._parts)
        self._specs, self._own = [each.program.spec for each in engines], own

    def decode(self, offspring: Tensor, generation: int) -> Candidates:
        pairs = zip(self._parts, self._chunks(offspring), strict=True)
        decoded = [plain.decode(part, generation) for plain, part in pairs]
        if all(each.x is each.searched for each in decoded):  # No problem had anything to decode.
            return Candidates(offspring, offspring)
        return join_runs(decoded)

    def call(self, x: Tensor, generation: int) -> list[Evaluation]:
        evaluations = []
        for place, part in enumerate(self._chunks(x)):
            plain, spec, evaluation = self._parts[place], self._specs[place], None
            assert spec is not None
            # An error in a call with a graph may only mean that the problem has no gradients, and
            # one in a built-in problem that a CUDA graph could not be captured.
            is_shared = x.requires_grad or plain.is_built_in
            with contextlib.nullcontext() if is_shared else self._own(place):
                evaluation = plain.call(part, generation)
            if evaluation is not None and OutputSpec.of(evaluation) != spec:
                raise ValueError("the function has returned other outputs than before")
            # A problem that has failed finishes this generation with invalid points.
            evaluations.append(evaluation or spec.failure(part))
        return evaluations

    def finish(self, candidates: Candidates, evaluation: Any) -> Evaluated:
        children, invalid = self.measure(candidates, evaluation).points(candidates)
        return Evaluated(children, invalid, candidates.x.shape[1])

    def with_graph(self, candidates: Candidates) -> Candidates:
        pairs = zip(self._parts, self._split(candidates), strict=True)
        parts = [plain.with_graph(part) for plain, part in pairs]
        with recording_gradients():
            x = torch.cat([each.x for each in parts])
        return Candidates(candidates.searched, x, tuple(each.leaves[0] for each in parts))

    def measure(self, candidates: Candidates, evaluation: Any) -> Measurement:
        each = zip(self._parts, self._split(candidates), evaluation, strict=True)
        return join_runs([plain.measure(part, told) for plain, part, told in each])

    def _split(self, candidates: Candidates) -> list[Candidates]:
        return list(map(Candidates, self._chunks(candidates.searched), self._chunks(candidates.x)))

    def _chunks(self, x: Tensor) -> Sequence[Tensor]:
        with recording_gradients():
            return x.chunk(len(self._parts))
