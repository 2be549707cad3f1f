"""Answers an algorithm's requests for gradients, and checks that autograd's are true."""

import logging
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpps.algorithms import description
from torchpps.engine.devices import is_mismatch
from torchpps.engine.program import Program
from torchpps.engine.state import OptimizerState
from torchpps.engine.step import Asked, Batch, Evaluated, Plain
from torchpps.ops import random
from torchpps.ops.points import Points, join, padded
from torchpps.ops.tree import map_tensors
from torchpps.problem.evaluator import Candidates, Evaluator, Measurement
from torchpps.problem.gradients import (
    gradient,
    jacobian,
    jacobian_at_once,
    no_gradient,
    recording_gradients,
)
from torchpps.problem.initial_design import within_constraints
from torchpps.problem.parameters import shared_by_instances
from torchpps.problem.problem import Problem, repair_of, runs_outside_torch
from torchpps.problem.signs import signed_values
from torchpps.toolkit.context import GradientRequest

_CHECK_STEP = 2e-4  # Of each variable's range.
_MISMATCH, _ROUNDING_ULPS = 0.2, 30


class AutogradFailed(Exception):
    """The search can go on without it, but has spent `cost` evaluations on the attempt."""

    def __init__(self, cost: int) -> None:
        self.cost = cost


class WithGradients:
    """Wraps a plain evaluation. Backward passes are paid for by leaving out the last children."""

    def __init__(self, program: Program, plain: Plain) -> None:
        self._program, self._plain, self.call = program, plain, plain.call

    def prepare(self, state: OptimizerState, asked: Asked) -> Batch:
        x, plain = asked.offspring, self._plain
        request = x if isinstance(x, GradientRequest) else GradientRequest(x, 0)
        asked, x = Asked(request, asked.note), request.x
        count, passes, evaluated = self._costs(state, request)
        if not count and evaluated == x.shape[1]:
            return plain.prepare(state, Asked(x, asked.note))
        # If only some are differentiated, the engine does that, so the caller's need no graph.
        first = count if count < evaluated else 0
        leading = self._leading(state, asked, x[:, :first], passes) if first else None
        candidates, finish = plain.prepare(state, Asked(x[:, first:evaluated], asked.note))
        if count == evaluated:
            candidates, finish = plain.with_graph(candidates), partial(self._answer, state, asked)
        return Batch(candidates, partial(_joined, leading, finish, x.shape[1], evaluated + passes))

    def _costs(self, state: OptimizerState, request: GradientRequest) -> tuple[int, int, int]:
        """The children to differentiate, their backward passes, and the children that then fit."""
        program, size = self._program, request.x.shape[1]
        if state.generation < program.config.first_shortened:
            return 0, 0, size
        count = size if request.count is None else request.count
        passes = count * (1 if request.loss else program.task.jacobian_cost - 1)
        allowance = program.schedule.evaluations(state.generation + 1) - state.evaluations
        if count + passes > allowance:
            raise ValueError(
                f"ask requested gradients that cost {count + passes} evaluations, and a generation "
                f"has {allowance}; differentiate fewer children, or raise the second of batch_sizes"
            )
        return count, passes, min(size, allowance - passes)

    def _leading(self, state: OptimizerState, asked: Asked, x: Tensor, passes: int) -> Evaluated:
        candidates = self._plain.with_graph(self._plain.decode(x, state.generation))
        try:
            return self._answer(state, asked, candidates, self.call(candidates.x, state.generation))
        except Exception as error:
            if not self._program.config.tries_autograd or is_mismatch(error):
                raise
            _log_failure(error)
            raise AutogradFailed(x.shape[1] + passes) from error

    def _answer(
        self, state: OptimizerState, asked: Asked, candidates: Candidates, evaluation: Any
    ) -> Evaluated:
        with recording_gradients():
            measurement = self._plain.measure(candidates, evaluation)
            found = self._gradients(state, asked, candidates, measurement)
        children, invalid = map_tensors(Tensor.detach, measurement).points(candidates)
        return Evaluated(children, invalid, 0, found, candidates.injected)

    def _gradients(
        self, state: OptimizerState, asked: Asked, candidates: Candidates, measured: Measurement
    ) -> Tensor:
        f, violation, penalty, constraints, extras = measured
        program, loss, leaves = self._program, asked.offspring.loss, candidates.leaves
        needed_by = description.name_of(program.algorithm)
        if not f.requires_grad:
            raise no_gradient(needed_by, "its objectives are detached from x")
        if loss is None:
            rows = torch.cat([f.mT, constraints], dim=2)
            # Only the built-in problems are known to allow a batched backward pass. The other
            # algorithms keep the loop for their released bits, and accelerators for their graphs.
            if self._plain.is_built_in and program.config.tries_autograd and rows.is_cpu:
                return jacobian_at_once(rows, leaves)
            return jacobian(rows, leaves, needed_by)
        context = program.context(state.clock, state.generation, "ask")
        given = state.runs, asked.note, candidates.searched, context
        if not program.is_built_in:
            # The steps run in inference mode, whose tensors autograd refuses to save.
            given = map_tensors(torch.clone, given)
        runs, note, x, context = given
        values = torch.cat([f, violation[:, None], penalty[:, None]], dim=1)
        losses = loss(runs, note, Points(x, values, constraints, extras), context)
        if not isinstance(losses, Tensor) or losses.shape != violation.shape:
            raise ValueError(
                "the loss of a GradientRequest must give a tensor of shape "
                f"{tuple(violation.shape)}: one number for each run and differentiated child"
            )
        return gradient(losses, leaves, needed_by)


def _joined(
    leading: Evaluated | None,
    finish: Any,
    size: int,
    cost: int,
    candidates: Candidates,
    evaluation: Any,
) -> Evaluated:
    """The `leading` children, the candidates, and invalid points for those that did not fit."""
    children, invalid, _, found, injected = finish(candidates, evaluation)
    first = 0
    if leading is not None:
        children, invalid = join(leading.children, children), leading.invalid + invalid
        found, first = leading.gradients, leading.children.x.shape[1]
    if injected is not None:
        injected = pad(injected, (first, size - children.x.shape[1]))
    if children.x.shape[1] < size:
        children = padded(children, size)
    return Evaluated(children, invalid, cost, found, injected)


def may_have_autograd(problem: Problem) -> bool:
    """Autograd sees nothing of a step between whole numbers, or of a repair."""
    is_smooth = not (problem.integers or problem.choices or problem.permutations or problem.noisy)
    return is_smooth and not runs_outside_torch(problem) and repair_of(problem) is None


def _log_failure(error: Exception) -> None:
    """A fault of the function's own is raised when it is next called without a graph."""
    logging.getLogger("torchpps").info("the search goes on without autograd: %s", error)


def autograd_is_true(evaluator: Evaluator, instances: int = 1) -> bool:
    """Whether it predicts a central difference, which it does not after `round` or `detach`.

    The point is the same for any seeds, so that a run does not depend on its batch.
    """
    space, maximize = evaluator.space, evaluator.problem.maximize
    span, key = space.upper - space.lower, random.seed_keys([0], space.lower.device)
    u_place, u_step = random.uniforms(key, [len(span)] * 2, span.dtype)
    x, step = space.lower + (0.1 + 0.8 * u_place) * span, _CHECK_STEP * (2 * u_step - 1) * span
    x = within_constraints(space, x[None], key)[0]
    line = evaluator.decode(torch.cat([x - step, x, x + step])[None], 0).searched[0]
    try:
        centre = evaluator.with_graph(evaluator.decode(x.repeat(instances, 1, 1), 0))
        with recording_gradients():
            rows = signed_values(evaluator.evaluate(centre.x, 0), maximize)
            terms = jacobian(rows, centre.leaves, evaluator.needed_by)[:, 0] * (line[2] - line[0])
        with torch.no_grad():
            evaluation = evaluator.evaluate(evaluator.decode(line.repeat(instances, 1, 1), 0).x, 0)
            before, here, after = values = signed_values(evaluation, maximize).transpose(0, 1)
        error = (terms.sum(2) - (after - before)).abs()
    except Exception as failure:  # A function may also rely on the size of its batch.
        _log_failure(failure)
        return False
    kind = torch.finfo(span.dtype)
    rounding = _ROUNDING_ULPS * kind.eps * here.abs() + kind.tiny**0.5
    slack = _MISMATCH * terms.norm(dim=2) + 2 * (before + after - 2 * here).abs() + rounding
    agrees = (error <= slack) & terms.isfinite().all(2)
    return shared_by_instances(agrees | ~values.isfinite().all(0), instances)
