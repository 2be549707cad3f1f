"""A problem's values and derivatives as float64 arrays, by autograd or by finite differences.

A point here holds the variables and then the flattened parameters. The rows are the minimized
objectives and then the signed constraints, as in `signed_values`.
"""

import contextlib
import itertools
import math
import time
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchpps.differentiable.geometry import as_row, by_name
from torchpps.engine import devices
from torchpps.metrics.indicators import as_array
from torchpps.problem.evaluation import Evaluation, assembled
from torchpps.problem.gradients import find_gradient, gradient, recording_gradients
from torchpps.problem.linear import LinearConstraints
from torchpps.problem.outputs import OutputSpec
from torchpps.problem.problem import Problem, evaluate_at, runs_outside_torch
from torchpps.problem.signs import signed_values

_ROWS_AT_ONCE = 128
# Steps of finite differences, as shares of a variable's magnitude. Rounded outputs need long ones.
_STEPS = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2)
_GOOD_AGREEMENT, _LEAST_AGREEMENT = 1e-6, 1e-2
# Autograd is checked with these steps, and may be off by this share of the gradient's length.
_CHECK_STEPS, _MISMATCH = np.array([1e-4, 2.7e-4, 7.4e-4]), 1e-3


class NoDerivative(Exception):
    """The function has no finite value or no usable gradient at a point."""


class _InFloat64(TorchFunctionMode):
    """Lets a function that holds float32 tensors, such as a network's weights, run in float64."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        named = {name: _widened(value) for name, value in (kwargs or {}).items()}
        return _widened(func(*_widened(args), **named))


def _widened(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_widened, value))
    return value.double() if isinstance(value, Tensor) and value.dtype == torch.float32 else value


class Derivatives:
    """Finds the dtype, device and way of differentiating that work for the function.

    Args:
        x: A point at which to try them.
        deadline: By `time.monotonic`, after which a call raises `TimeoutError`.
    """

    def __init__(self, problem: Problem, x: np.ndarray, deadline: float = math.inf) -> None:
        self.problem, self._deadline = problem, deadline
        self.parameters = as_array(as_row(problem, problem.parameters))
        unbounded = np.full_like(self.parameters, np.inf)
        self.lower = np.concatenate([as_array(problem.lower), -unbounded])
        self.upper = np.concatenate([as_array(problem.upper), unbounded])
        point = np.concatenate([x, self.parameters])
        self.spec = self._find_placement(point)
        self.has_autograd = not runs_outside_torch(problem) and self._has_graph(point)

    def values(self, points: np.ndarray) -> np.ndarray:
        """The rows at each of `points`, `(points, rows)`."""
        parameters = points[:, self.problem.variables :]
        if self.has_autograd and (parameters != parameters[0]).any():
            # A function that detaches a parameter often reads the first point's value for all.
            return np.concatenate([self.values(point[None]) for point in points])
        with torch.no_grad():
            evaluation = self._evaluate(self._placed(points))
        if evaluation.f.isnan().all():  # Failed calls may not tell what the others return.
            return np.full((len(points), self.spec.objectives + len(self.spec.constraints)), np.nan)
        return as_array(signed_values(evaluation, self.problem.maximize))

    def jacobian(
        self, point: np.ndarray, columns: np.ndarray, magnitudes: np.ndarray, step: float | None
    ) -> np.ndarray:
        """The gradients by those `columns` of `point`: by autograd, or else with this `step`."""
        steps = (step or _STEPS[0]) * magnitudes
        if step is not None:
            return self._differences(point, columns, steps)[0]
        gradients = self._backward(point)[:, columns]
        if np.isfinite(gradients).all():
            return gradients
        # A root or a norm of exactly 0 has no gradient, but it has one right beside that.
        beside = point.copy()
        beside[columns] += 1e-3 * np.where(
            point[columns] + steps > self.upper[columns], -steps, steps
        )
        return self._backward(beside)[:, columns]

    def is_autograd_right(self, point: np.ndarray, direction: np.ndarray) -> bool:
        """False where central differences agree with each other, but not with autograd.

        Autograd misses a term that goes through `detach`. The differences disagree among
        themselves where rounding or a kink makes them the worse of the two.
        """
        if not self.has_autograd:
            return False
        moves = _CHECK_STEPS[:, None] * direction
        try:
            ahead, behind = self.values(point + moves), self.values(point - moves)
            terms = self._backward(point)[:, direction != 0] * direction[direction != 0]
        except (AssertionError, LookupError, RuntimeError, ValueError):
            return True  # The function may refuse other values of its parameters.
        with np.errstate(invalid="ignore"):
            slopes = (ahead - behind) / (2 * _CHECK_STEPS[:, None])
            slack = 3 * np.ptp(slopes, axis=0) + _MISMATCH * np.linalg.norm(terms, axis=1)
            rounding = torch.finfo(self._dtype).eps * abs(ahead[0]) / _CHECK_STEPS[0]
            is_off = abs(slopes[0] - terms.sum(1)) > slack + 10 * rounding
        return not (is_off & slopes.all(0)).any()

    def step(self, point: np.ndarray, columns: np.ndarray, magnitudes: np.ndarray) -> float:
        """The share of `magnitudes` at which finite differences best agree with the next longer."""
        estimates = (self._differences(point, columns, step * magnitudes) for step in _STEPS)
        errors = {}
        for step, ((short, _), (long, changes)) in zip(
            _STEPS, itertools.pairwise(estimates), strict=False
        ):
            sizes = (changes * magnitudes).max(1)
            differences = (abs(short - long) * magnitudes).max(1)
            errors[step] = np.nan_to_num(differences / np.where(sizes == 0, 1, sizes), nan=1).max()
            # Outputs that are rounded do not change at all over a short step.
            if not sizes[: self.spec.objectives].all():
                errors[step] = max(errors[step], _LEAST_AGREEMENT)
            if errors[step] <= _GOOD_AGREEMENT:
                break
        best = min(errors, key=errors.__getitem__)
        if errors[best] > _LEAST_AGREEMENT:
            raise NoDerivative
        return best

    def _differences(
        self, point: np.ndarray, columns: np.ndarray, steps: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Gradients of second order from within the bounds, and the steepest secants."""
        is_low = point[columns] - steps < self.lower[columns]
        is_high = point[columns] + steps > self.upper[columns]
        first = np.where(is_high, -steps, steps)
        second = np.where(is_low | is_high, 2 * first, -first)
        points = np.tile(point, (1 + 2 * len(columns), 1))
        points[np.arange(1, len(points)), np.tile(columns, 2)] += np.concatenate([first, second])
        values = self.values(points)
        with np.errstate(invalid="ignore"):
            near, far = np.split((values[1:] - values[0]).T, 2, axis=1)
            near, far = near / first, far / second
            return (second * near - first * far) / (second - first), np.maximum(abs(near), abs(far))

    def _backward(self, point: np.ndarray) -> np.ndarray:
        """With a copy of the point for each row, one backward pass gives many rows' gradients."""
        rows, gradients = self.spec.objectives + len(self.spec.constraints), []
        with recording_gradients():
            for start in range(0, rows, _ROWS_AT_ONCE):
                copies = self._placed(np.tile(point, (min(_ROWS_AT_ONCE, rows - start), 1)))
                evaluation = self._evaluate(copies.requires_grad_())
                own = signed_values(evaluation, self.problem.maximize).diagonal(start)
                gradients.append(as_array(gradient(own, [copies], "sensitivity")))
        return np.concatenate(gradients)

    def _find_placement(self, point: np.ndarray) -> OutputSpec:
        """Float64 on the CPU, unless the function's own tensors rule that out."""
        errors = []
        ways = ((torch.float64, False), (torch.float64, True), (torch.float32, False))
        for device, (dtype, widens) in itertools.product(("cpu", "auto"), ways):
            self._dtype, self._widens = dtype, widens
            self._device = devices.choose_device(device, dtype)
            try:
                with torch.no_grad():
                    return OutputSpec.of(self._evaluate(self._placed(point[None])))
            except (RuntimeError, TypeError) as error:
                if runs_outside_torch(self.problem):
                    raise
                errors.append(error)
        raise errors[0]

    def _has_graph(self, point: np.ndarray) -> bool:
        """Whether no kind of row is detached, as it is where a torch function calls numpy."""
        with recording_gradients():
            x = self._placed(point[None]).requires_grad_()
            try:
                found = self._evaluate(x)
                parts = found.f, found.le, found.ge, found.eq
                return all(part is None or find_gradient(part, [x]) is not None for part in parts)
            except RuntimeError:
                return False

    def _placed(self, points: np.ndarray) -> Tensor:
        return torch.tensor(points, dtype=self._dtype, device=self._device)

    def _evaluate(self, points: Tensor) -> Evaluation:
        if time.monotonic() > self._deadline:
            raise TimeoutError
        x, row = points.split([self.problem.variables, len(self.parameters)], dim=1)
        parameters = by_name(self.problem, row)
        with _InFloat64() if self._widens else contextlib.nullcontext():
            evaluation = evaluate_at(self.problem, x, parameters)
        linear = self.problem.linear_constraints
        return _with_linear_rows(evaluation, x, linear) if linear else evaluation


def _with_linear_rows(evaluation: Evaluation, x: Tensor, linear: LinearConstraints) -> Evaluation:
    """The linear constraints follow the function's own `le` and `eq`, and so get their prices."""
    spec, values = OutputSpec.of(evaluation), x @ linear.matrix.to(x).T - linear.limits.to(x)
    parts, names = {"f": evaluation.f}, {}
    for kind, is_own in (("le", ~linear.is_equality), ("ge", []), ("eq", linear.is_equality)):
        if own := (*getattr(spec, kind), *itertools.compress(linear.names, is_own)):
            given = [getattr(evaluation, kind)] * bool(getattr(spec, kind))
            parts[kind], names[kind] = torch.cat([*given, values[:, is_own]], dim=1), own
    return assembled(parts, {}, evaluation.tolerance, names)
