"""A function to optimize, with its bounds."""

import copy
import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchpps.checks import real_number, suggests_options
from torchpps.problem.adapters import (
    NumpyFunction,
    PointwiseFunction,
    PymooFunction,
    pymoo_variables,
)
from torchpps.problem.bounds import as_list, checked_bounds, checked_indices, checked_names
from torchpps.problem.evaluation import Evaluation, Values, matched
from torchpps.problem.gradients import Jacobian, differentiate, no_gradient
from torchpps.problem.module_function import ModuleFunction


class Problem:
    """A function of `x`, shaped `(points, variables)`, that returns an `Evaluation` or just `f`.

    Args:
        function: A torch function, or None to evaluate elsewhere through `Optimizer`.
        lower: Each variable's least value.
        upper: Each variable's greatest value.
        maximize: Indices of the objectives to maximize. The others are minimized.
        integers: Indices of the variables that take whole values.
        name: The problem's name in tables, plots and stored files.
        variable_names: Defaults to x0, x1, ...
        objective_names: Defaults to f1, f2, ...
        front: The true Pareto front, `(points, objectives)`, or a function that computes it.
        reference_point: Where hypervolume is measured from, in the objectives' own signs.
    """

    @suggests_options
    def __init__(
        self,
        function: Callable[[Tensor], Evaluation | Values] | None,
        lower: Values,
        upper: Values,
        *,
        maximize: Sequence[int] = (),
        integers: Sequence[int] = (),
        name: str = "problem",
        variable_names: Sequence[str] | None = None,
        objective_names: Sequence[str] | None = None,
        front: Values | Callable[[], Values] | None = None,
        reference_point: Sequence[float] | None = None,
    ) -> None:
        if function is not None:
            _check_callable(function)
        if not isinstance(name, str) or not name:
            raise TypeError(f"name must be a non-empty string, got {name!r}")
        self.name = name
        self.lower, self.upper, self.variable_names = checked_bounds(lower, upper, variable_names)
        self.objective_names = checked_names("objective_names", objective_names)
        objectives = len(self.objective_names) if self.objective_names else None
        self.maximize = checked_indices("maximize", maximize, objectives)
        self.integers = checked_indices("integers", integers, self.variables)
        for index in self.integers:
            if math.ceil(self.lower[index]) > self.upper[index]:
                raise ValueError(
                    f"variable {index} ({self.variable_names[index]}) is in integers, but no "
                    "whole number lies between its bounds; widen them"
                )
        self.reference_point = (
            None
            if reference_point is None
            else tuple(
                real_number("reference_point", v)
                for v in as_list("reference_point", reference_point)
            )
        )
        self._function = function
        self._front = front
        # Tells apart problems of one name in stored files: a suite's options, a file's digest.
        self._variant = ""

    @classmethod
    def from_numpy(
        cls, function: Callable[[np.ndarray], Any], lower: Values, upper: Values, **options: Any
    ) -> "Problem":
        """A problem whose function takes a numpy array of shape `(points, variables)`."""
        return cls(NumpyFunction(_check_callable(function)), lower, upper, **options)

    @classmethod
    def from_pointwise(
        cls,
        function: Callable[[np.ndarray], Any],
        lower: Values,
        upper: Values,
        *,
        executor: Executor | None = None,
        **options: Any,
    ) -> "Problem":
        """A problem whose function takes one point, as a numpy array, through `executor` if any."""
        if executor is not None and not hasattr(executor, "map"):
            raise TypeError(f"executor must be a concurrent.futures executor, got {executor!r}")
        return cls(PointwiseFunction(_check_callable(function), executor), lower, upper, **options)

    @classmethod
    def from_pymoo(cls, problem: Any, **options: Any) -> "Problem":
        """A pymoo problem of real or integer variables. Its front, often a download, is unused."""
        lower, upper, integers, names = pymoo_variables(problem)
        found = {"name": type(problem).__name__, "integers": integers, "variable_names": names}
        return cls.from_numpy(PymooFunction(problem), lower, upper, **(found | options))

    @classmethod
    def from_module(
        cls,
        module: nn.Module,
        function: Callable[[Any], Evaluation | Values],
        *,
        bound: float = 1.0,
        **options: Any,
    ) -> "Problem":
        """A problem whose variables are the module's trainable parameters, each within ±`bound`.

        `function(model)` scores one candidate: `model` is a copy of the module, in evaluation mode,
        that holds the candidate's parameters. `torch.func.vmap` runs it on the whole population.
        """
        if real_number("bound", bound) <= 0:
            raise ValueError(f"bound must be above 0, got {bound}")
        batched = ModuleFunction(module, _check_callable(function))
        names = batched.variable_names
        found: dict[str, Any] = {"variable_names": names}
        return cls(batched, [-bound] * len(names), [bound] * len(names), **(found | options))

    @property
    def variables(self) -> int:
        """The number of variables."""
        return len(self.lower)

    def evaluate(self, x: Tensor | np.ndarray | Sequence[Any]) -> Evaluation:
        """Evaluate `x`, shaped `(..., variables)`, in its dtype and on its device."""
        if self._function is None:
            raise ValueError(
                f"{self.name} has no function; give it one, or use Optimizer's ask and tell"
            )
        points = _as_points(x)
        if points.shape[-1:] != (self.variables,):
            raise ValueError(f"x has shape {tuple(points.shape)}, expected (..., {self.variables})")
        flat = points.reshape(-1, self.variables)
        # The function gets a copy, which it may change in place.
        evaluation = matched(self._function(flat.clone()), flat, points.shape[:-1])
        check_objective_count(self, evaluation.f.shape[-1])
        return evaluation

    def jacobian(self, x: Tensor | np.ndarray | Sequence[Any]) -> Jacobian:
        """The gradients of `f`, `le`, `ge` and `eq` at `x`, each `(..., rows, variables)` or None.

        It takes one backward pass a row, over all points at once.
        """
        require_torch_function(self, "jacobian")
        return differentiate(self.evaluate, _as_points(x), "jacobian")[1]

    def load_into(self, module: nn.Module, x: Tensor | np.ndarray | Sequence[float]) -> None:
        """Set the module's parameters to one point of a problem made by `from_module`."""
        if not isinstance(self._function, ModuleFunction):
            raise ValueError(f"{self.name} has no module; load_into is for Problem.from_module")
        point = _as_points(x)
        if point.shape != (self.variables,):
            raise ValueError(
                f"x has shape {tuple(point.shape)}, expected ({self.variables},): "
                "choose one point, such as result.compromise().x"
            )
        self._function.load(module, point)

    def pareto_front(self) -> Tensor:
        """The true front, `(points, objectives)`, in float64 on the CPU."""
        if self._front is None:
            raise ValueError(f"{self.name} has no known front; give it one with Problem(front=...)")
        given = self._front() if callable(self._front) else self._front
        front = (
            given.detach().cpu() if isinstance(given, Tensor) else torch.from_numpy(np.array(given))
        )
        if front.ndim != 2 or not len(front) or not front.isfinite().all():
            raise ValueError(
                f"front must be finite and shaped (points, objectives), got {tuple(front.shape)}"
            )
        self._front = front.double()
        return self._front.clone()

    def __repr__(self) -> str:
        return f"Problem({self.name!r}, variables={self.variables})"


def function_of(problem: Problem) -> Callable[[Tensor], Evaluation | Values] | None:
    return problem._function


def with_variant(problem: Problem, variant: str) -> Problem:
    """A copy that stored files tell apart from others of its name."""
    marked = copy.copy(problem)
    marked._variant = variant
    return marked


def with_front(problem: Problem, front: Tensor) -> Problem:
    """A copy that is scored against `front`."""
    scored = copy.copy(problem)
    scored._front = front
    return scored


def known_front(problem: Problem) -> Tensor | None:
    """The problem's true front, if it has one."""
    return None if problem._front is None else problem.pareto_front()


def runs_outside_torch(problem: Problem) -> bool:
    """Whether the function is numpy, pointwise or absent, and so has no gradient."""
    function = problem._function
    return function is None or isinstance(function, NumpyFunction | PointwiseFunction)


def require_torch_function(problem: Problem, user: str) -> None:
    """Refuse, for `user`, a function that is known to have no gradient without calling it."""
    if runs_outside_torch(problem):
        raise no_gradient(user, "its function runs outside torch")


def describe(problem: Problem) -> dict[str, Any]:
    """What stored files record of a problem, as JSON values."""
    return {
        "name": problem.name,
        "variant": problem._variant,
        "lower": problem.lower.tolist(),
        "upper": problem.upper.tolist(),
        "maximize": list(problem.maximize),
        "integers": list(problem.integers),
    }


def check_objective_count(problem: Problem, objectives: int) -> None:
    """Refuse options that disagree with the number of objectives that the function returns."""
    if problem.maximize and problem.maximize[-1] >= objectives:
        raise ValueError(
            f"maximize lists index {problem.maximize[-1]}, but f has {objectives} objectives; "
            "indices start at 0"
        )
    for option in ("objective_names", "reference_point"):
        given = getattr(problem, option)
        if given is not None and len(given) != objectives:
            raise ValueError(f"{option} has {len(given)} values, but f has {objectives} objectives")


def _as_points(x: Tensor | np.ndarray | Sequence[Any]) -> Tensor:
    points = x if isinstance(x, Tensor) else torch.from_numpy(np.array(x))
    return points if points.is_floating_point() else points.to(torch.get_default_dtype())


def _check_callable(function: Any) -> Any:
    if not callable(function):
        raise TypeError(f"function must be callable, got {type(function).__name__}")
    return function
