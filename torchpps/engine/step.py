"""One generation, as a pure function from a state to the next. `ask` and `tell` are its halves."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from torchpps.algorithms import rules
from torchpps.engine.program import Program
from torchpps.engine.state import OptimizerState
from torchpps.ops.points import Points
from torchpps.problem.evaluation import Evaluation
from torchpps.problem.evaluator import Candidates, Evaluator, Measurement


class Asked(NamedTuple):
    """What the algorithm's `ask` returned."""

    offspring: Any
    note: Any


class Evaluated(NamedTuple):
    """The offspring with their values.

    Attributes:
        invalid: How many of each run's children gave NaN or an infinite value.
        cost: The evaluations that they took of each run's budget.
        gradients: This and `injected` are handed on to the algorithm's context.
    """

    children: Points
    invalid: Tensor
    cost: int
    gradients: Tensor | None = None
    injected: Tensor | None = None


class Batch(NamedTuple):
    """The points that the function must evaluate, and what turns its answer into children."""

    candidates: Candidates
    finish: Callable[[Candidates, Any], Any]


class Evaluating(Protocol):
    """The way from offspring to children. It has two parts, as a user may do the call between."""

    def prepare(self, state: OptimizerState, asked: Asked) -> Batch: ...

    def call(self, x: Tensor, generation: int) -> Any: ...


def step(program: Program, state: OptimizerState, evaluating: Evaluating) -> OptimizerState:
    asked = ask(program, state)
    candidates, finish = evaluating.prepare(state, asked)
    evaluation = evaluating.call(candidates.x, state.generation)
    return tell(program, state, asked.note, finish(candidates, evaluation))


def ask(program: Program, state: OptimizerState) -> Asked:
    context = program.context(state.clock, state.generation, "ask")
    offspring, note = program.ask(state.runs, context)
    if not program.is_built_in:
        rules.check_offspring(offspring, note, context)
    return Asked(offspring, note)


def tell(
    program: Program, state: OptimizerState, note: Any, evaluated: Evaluated
) -> OptimizerState:
    children, invalid, cost, gradients, injected = evaluated
    context = program.context(state.clock, state.generation, "tell", gradients, injected)
    runs = program.tell(state.runs, note, children, context)
    if not program.is_built_in:
        rules.check_next_state(state.runs, runs)
    return OptimizerState(
        runs,
        state.invalid + invalid,
        program.clocks.after(state.clock, state.generation),
        state.generation + 1,
        state.evaluations + cost,
        state.used_autograd or gradients is not None,
        state.is_replayed,
        state.findings,
    )


class Plain:
    """Evaluates all offspring with one problem's function."""

    def __init__(self, program: Program, evaluator: Evaluator) -> None:
        self.evaluator, self.is_built_in = evaluator, evaluator.is_built_in
        self._weighing = program.config.penalty, program.constraint_scale

    def prepare(self, state: OptimizerState, asked: Asked) -> Batch:
        return Batch(self.decode(asked.offspring, state.generation), self.finish)

    def decode(self, offspring: Tensor, generation: int) -> Candidates:
        return self.evaluator.decode(offspring, generation)

    def call(self, x: Tensor, generation: int) -> Any:
        return self.evaluator.evaluate(x, generation)

    def finish(self, candidates: Candidates, evaluation: Evaluation) -> Evaluated:
        children, invalid = self.evaluator.points(candidates, evaluation, *self._weighing)
        return Evaluated(children, invalid, candidates.x.shape[1], None, candidates.injected)

    def with_graph(self, candidates: Candidates) -> Candidates:
        return self.evaluator.with_graph(candidates)

    def measure(self, candidates: Candidates, evaluation: Evaluation) -> Measurement:
        return self.evaluator.measure(candidates, evaluation, *self._weighing)
