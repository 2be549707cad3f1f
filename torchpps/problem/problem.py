"""A function to optimize, with its bounds."""

import copy
import functools
import itertools
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchpps.files.arrays import plain_array
from torchpps.files.columns import named_rows
from torchpps.interop.pymoo.problem import PymooFunction
from torchpps.problem.adapters import NumpyFunction, PointwiseRepair, named_points
from torchpps.problem.evaluation import Evaluation, Values, matched
from torchpps.problem.gradients import Jacobian, differentiate, no_gradient
from torchpps.problem.linear import checked_linear_constraints
from torchpps.problem.module_function import ModuleFunction
from torchpps.problem.names import checked_indices, checked_names, checked_variable_names
from torchpps.problem.parameters import (
    Parameters,
    as_text,
    check_keywords,
    checked_parameters,
    for_points,
    instance_count,
    with_values,
)
from torchpps.problem.pointwise import PointwiseFunction, checked_workers
from torchpps.problem.variables import (
    check_bounds_of_kinds,
    checked_bounds,
    checked_choices,
    checked_permutations,
)
from torchpps.validation import flag, real_number, suggests_options, unknown_name

_ON_ERROR = ("raise", "invalid")


class Problem:
    """A function of `x`, shaped `(points, variables)`, that returns an `Evaluation` or just `f`.

    Args:
        function: A torch function, or None to evaluate elsewhere through `Optimizer`.
        lower: Each variable's least value.
        upper: Each variable's greatest value.
        maximize: Indices or names of the objectives to maximize. The others are minimized.
        integers: Indices or names of the variables that take whole values.
        log: Indices or names of the variables to search on a logarithmic scale.
        choices: By a variable's index or name, the only values that it takes. Its bounds may be
            None. Unless all are numbers, the function gets the option's position in the list.
        permutations: Groups of variables, by index or name. The n variables of a group together
            hold an ordering of 0 to n - 1. Their bounds are not used, and may be None.
        linear_constraints: Texts such as `"a + b + c = 100"`, `"a / b <= 2"` or `"a <= b <= c"`,
            or scipy's `LinearConstraint`. Only points that meet them are evaluated or suggested.
        repair: Maps points to acceptable ones before they are evaluated. It takes points as the
            function does, and results hold what it returns. It must keep to `linear_constraints`.
        parameters: Given numbers or arrays by name, such as `{"load": 5.0}`. The function is
            called as `function(x, load=...)`, and each has a leading axis of points there, as `x`
            has. A function of one point or one model gets that point's values.
        noisy: The function may give other values for the same point.
        name: The problem's name in tables, plots and stored files.
        variable_names: Defaults to x0, x1, ...
        objective_names: Defaults to f1, f2, ...
        front: The true Pareto front, `(points, objectives)`, or a function that computes it.
        reference_point: Where hypervolume is measured from, in the objectives' own signs.
    """

    @suggests_options
    def __init__(
        self,
        function: Callable[..., Evaluation | Values] | None,
        lower: Values,
        upper: Values,
        *,
        maximize: Sequence[int | str] = (),
        integers: Sequence[int | str] = (),
        log: Sequence[int | str] = (),
        choices: Mapping[Any, Sequence[Any]] | None = None,
        permutations: Sequence[Sequence[int | str]] = (),
        linear_constraints: Any = (),
        repair: Callable[[Any], Any] | None = None,
        parameters: Mapping[str, Any] | None = None,
        noisy: bool = False,
        name: str = "problem",
        variable_names: Sequence[str] | None = None,
        objective_names: Sequence[str] | None = None,
        front: Values | Callable[[], Values] | None = None,
        reference_point: Sequence[float] | None = None,
    ) -> None:
        self._parameters = checked_parameters(parameters)
        if function is not None:
            check_keywords(_check_callable(function), parameters)
        if not isinstance(name, str) or not name:
            raise TypeError(f"name must be a non-empty string, got {name!r}")
        self.name = name
        lower, upper = _as_list("lower", lower), _as_list("upper", upper)
        self.variable_names = names = checked_variable_names(lower, upper, variable_names)
        self.choices = checked_choices(choices, names)
        self.permutations = checked_permutations(permutations, names, self.choices)
        self.lower, self.upper = checked_bounds(
            lower, upper, names, self.choices, self.permutations
        )
        self.objective_names = checked_names("objective_names", objective_names)
        self.maximize = checked_indices("maximize", maximize, self.objective_names or None)
        # A choice or a place in an ordering is searched as such, whatever else is said of it.
        special = set(self.choices).union(*self.permutations)
        self.integers, self.log = (
            tuple(i for i in checked_indices(kind, given, names) if i not in special)
            for kind, given in (("integers", integers), ("log", log))
        )
        check_bounds_of_kinds(self.lower, self.upper, self.variable_names, self.integers, self.log)
        self.linear_constraints = checked_linear_constraints(
            linear_constraints, names, self.lower, self.upper, discrete_variables(self)
        )
        self.noisy = flag("noisy", noisy)
        self.reference_point = (
            None
            if reference_point is None
            else tuple(
                real_number("reference_point", v)
                for v in _as_list("reference_point", reference_point)
            )
        )
        self._function = function
        self._repair = None if repair is None else _check_callable(repair, "repair")
        self._front = front
        # Tells apart problems of one name in stored files: a suite's options, a file's digest.
        self._variant = ""

    @classmethod
    def from_numpy(
        cls, function: Callable[..., Any], lower: Values, upper: Values, **options: Any
    ) -> "Problem":
        """A problem whose function takes a numpy array of shape `(points, variables)`."""
        options = _with_adapted_repair(options, NumpyFunction)
        check_keywords(_check_callable(function), options.get("parameters"))
        return cls(NumpyFunction(function), lower, upper, **options)

    @classmethod
    def from_pointwise(
        cls,
        function: Callable[..., Any],
        lower: Values,
        upper: Values,
        *,
        executor: Executor | None = None,
        on_error: str = "raise",
        workers: int | None = None,
        timeout: float | None = None,
        **options: Any,
    ) -> "Problem":
        """A problem whose function takes one point, as a numpy array.

        `minimize` calls it once for each point, unless it is `noisy`. For a point that fails it
        may return None or NaN.

        Args:
            executor: A `concurrent.futures` executor or a Dask client, to make the calls.
            on_error: With "invalid", a point fails if its call raises or kills its worker.
            workers: The number of worker processes to make the calls, in place of an executor.
            timeout: Seconds after which a call is ended, with the programs that it started. Its
                point is invalid. Without `workers` there is one.
        """
        if executor is not None and not hasattr(executor, "map"):
            raise TypeError(f"executor must be a concurrent.futures executor, got {executor!r}")
        if on_error not in _ON_ERROR:
            raise ValueError(unknown_name("on_error", on_error, _ON_ERROR))
        check_keywords(_check_callable(function), options.get("parameters"))
        each = PointwiseFunction(function, executor, on_error == "invalid")
        problem = cls(each, lower, upper, **_with_adapted_repair(options, PointwiseRepair))
        problem._function = replace(
            each,
            noisy=problem.noisy,
            names=problem.variable_names,
            objective_names=problem.objective_names,
            objectives=likely_objectives(problem),
            parameter_shapes=tuple((k, tuple(v.shape)) for k, v in problem.parameters.items()),
            **checked_workers(executor, workers, timeout),
        )
        return problem

    @classmethod
    def from_pymoo(cls, problem: Any, **options: Any) -> "Problem":
        """A pymoo problem, without its operators, and without its front, which is often a download.

        A `repair` takes a batch as the problem's `evaluate` does.
        """
        function = PymooFunction(problem, options.get("permutations", ()))
        options = _with_adapted_repair(options, lambda f: functools.partial(function.repaired, f))
        found = function.arguments
        if isinstance(options.get("choices"), Mapping):
            names = checked_variable_names(
                found["lower"], found["upper"], (found | options)["variable_names"]
            )
            own = {i: v for i, v in found["choices"].items() if names[i] not in options["choices"]}
            options["choices"] = {**own, **options["choices"]}
        return cls.from_numpy(function, **(found | options))

    @classmethod
    def from_module(
        cls,
        module: nn.Module,
        function: Callable[..., Evaluation | Values],
        *,
        bound: float = 1.0,
        **options: Any,
    ) -> "Problem":
        """A problem whose variables are the module's trainable parameters, each within ±`bound`.

        `function(model)` scores one candidate: `model` is a copy of the module, in evaluation mode,
        that holds the candidate's parameters. `torch.func.vmap` runs it on the whole population.
        With `noisy=True` it may draw random numbers, such as a mini-batch, and all candidates of
        one call get the same ones.
        """
        if real_number("bound", bound) <= 0:
            raise ValueError(f"bound must be above 0, got {bound}")
        check_keywords(_check_callable(function), options.get("parameters"))
        batched = ModuleFunction(module, function)
        names = batched.variable_names
        found: dict[str, Any] = {"variable_names": names}
        problem = cls(batched, [-bound] * len(names), [bound] * len(names), **(found | options))
        batched.noisy, batched.objective_names = problem.noisy, problem.objective_names
        return problem

    @property
    def variables(self) -> int:
        """The number of variables."""
        return len(self.variable_names)

    @property
    def parameters(self) -> dict[str, Tensor]:
        """The parameters' values by name, in float64."""
        return {name: values[0].clone() for name, values in self._parameters.items()}

    def with_parameters(self, /, **values: Any) -> "Problem":
        """The same problem with other values for some parameters, and without a true front."""
        if not values:
            return self
        return with_parameter_tensors(self, with_values(self._parameters, values))

    def evaluate(self, x: Tensor | np.ndarray | Sequence[Any]) -> Evaluation:
        """Evaluate `x`, shaped `(..., variables)`, in its dtype and on its device."""
        if self._function is None:
            raise ValueError(
                f"{self.name} has no function; give it one, or use Optimizer's ask and tell"
            )
        points = _as_points(x, self.variable_names)
        shape, variables = tuple(points.shape), self.variables
        if shape[-1:] != (variables,):
            raise ValueError(f"x has shape {shape}, expected (..., {variables})")
        flat, keywords = points.reshape(-1, variables), {}
        if self._parameters:
            keywords = for_points(with_parameters_like(self, flat)._parameters, len(flat))
        try:
            # The function gets a copy, which it may change in place.
            is_harmless = getattr(self._function, "is_built_in", False) and flat.is_contiguous()
            returned = self._function(flat if is_harmless else flat.clone(), **keywords)
        except RuntimeError as error:
            if not runs_outside_torch(self):
                _refuse_mixed_dtypes(error, flat.dtype)
            raise
        evaluation = matched(returned, flat, shape[:-1], objective_names=self.objective_names)
        check_objective_count(self, evaluation.f.shape[-1])
        return evaluation

    def jacobian(self, x: Tensor | np.ndarray | Sequence[Any]) -> Jacobian:
        """The gradients of `f`, `le`, `ge` and `eq` at `x`, each `(..., rows, variables)` or None.

        It takes one backward pass a row, over all points at once.
        """
        require_torch_function(self, "jacobian")
        return differentiate(self.evaluate, _as_points(x, self.variable_names), "jacobian")[1]

    def load_into(self, module: nn.Module, x: Tensor | np.ndarray | Sequence[float]) -> None:
        """Set the module's parameters to one point of a problem made by `from_module`."""
        if not isinstance(self._function, ModuleFunction):
            raise ValueError(f"{self.name} has no module; load_into is for Problem.from_module")
        point = _as_points(x, self.variable_names)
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
        given = named_rows("front", given, self.objective_names)
        front = (
            given.detach().cpu()
            if isinstance(given, Tensor)
            else torch.from_numpy(plain_array(given).copy())
        )
        if front.ndim != 2 or not len(front) or not front.isfinite().all():
            raise ValueError(
                f"front must be finite and shaped (points, objectives), got {tuple(front.shape)}"
            )
        self._front = front.double()
        return self._front.clone()

    def __fingerprint__(self) -> tuple[str, dict[str, Any]]:
        """Studies store these keys, so they stay as they are when an attribute is renamed."""
        public = (
            *("name", "lower", "upper", "maximize", "integers", "log", "choices", "permutations"),
            *("noisy", "variable_names", "objective_names", "reference_point"),
        )
        # A key that only one of two fingerprints has is not compared, so these share one.
        linear = self.linear_constraints
        variant = self._variant + (f"linear_constraints {linear.as_json()}" if linear else "")
        return "Problem", {name: getattr(self, name) for name in public} | {
            "_function": self._function,
            "_repair": self._repair,
            "_front": self._front,
            "_parameters": self._parameters,
            "_variant": variant,
        }

    def __repr__(self) -> str:
        values = "".join(f", {name}={as_text(v)}" for name, v in self.parameters.items())
        return f"Problem({self.name!r}, variables={self.variables}{values})"


def require_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a Problem, got {type(problem).__name__}; "
            "see get_problem, Problem and Problem.from_pymoo"
        )


def discrete_variables(problem: Problem) -> dict[int, str]:
    """By index, what each variable is that is not a real number, in the words of a message."""
    return (
        dict.fromkeys(problem.integers, "an integer")
        | dict.fromkeys(problem.choices, "a choice")
        | dict.fromkeys(itertools.chain(*problem.permutations), "part of a permutation")
    )


def function_of(problem: Problem) -> Callable[..., Evaluation | Values] | None:
    return problem._function


def repair_of(problem: Problem) -> Callable[[Tensor], Any] | None:
    """The repair, as a function of a tensor `(points, variables)`."""
    return problem._repair


def with_pointwise(problem: Problem, **fields: Any) -> Problem:
    """A copy whose `PointwiseFunction` has these fields, such as a run's record."""
    assert isinstance(problem._function, PointwiseFunction)
    changed = copy.copy(problem)
    changed._function = replace(problem._function, **fields)
    return changed


def parameters_of(problem: Problem) -> Parameters:
    return problem._parameters


def with_parameter_tensors(problem: Problem, parameters: Parameters) -> Problem:
    """A copy with these instances. It has no true front, which held for the other values."""
    changed = copy.copy(problem)
    changed._parameters, changed._front = parameters, None
    return changed


def with_parameters_like(problem: Problem, x: Tensor) -> Problem:
    """With the parameters of a torch function in the dtype and on the device of `x`."""
    if not problem._parameters or runs_outside_torch(problem):
        return problem
    placed = {name: values.to(x.dtype).to(x.device) for name, values in problem._parameters.items()}
    return with_parameter_tensors(problem, placed)


def evaluate_at(problem: Problem, x: Tensor, parameters: Mapping[str, Tensor]) -> Evaluation:
    """Differentiable in `parameters` too, each of which has the leading axes of `x`."""
    count = math.prod(x.shape[:-1])
    own = {name: v.reshape(count, *v.shape[x.ndim - 1 :]) for name, v in parameters.items()}
    return with_parameter_tensors(problem, problem._parameters | own).evaluate(x)


def is_pointwise(problem: Problem) -> bool:
    return isinstance(problem._function, PointwiseFunction)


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


def may_need_gpu(problem: Problem) -> bool:
    """Whether the function is a user's own in torch, which may hold tensors on a GPU."""
    return not (runs_outside_torch(problem) or getattr(problem._function, "is_built_in", False))


def require_torch_function(problem: Problem, needed_by: str) -> None:
    """Refuses a function that is known to have no gradient without calling it."""
    if runs_outside_torch(problem):
        raise no_gradient(needed_by, "its function runs outside torch")


def describe(problem: Problem) -> dict[str, Any]:
    """What stored files record of a problem, as JSON values."""
    where_used = {
        "log": list(problem.log),
        "choices": [[index, list(options)] for index, options in problem.choices.items()],
        "permutations": [list(group) for group in problem.permutations],
        "linear_constraints": problem.linear_constraints and problem.linear_constraints.as_json(),
        "repair": problem._repair is not None,
        "parameters" if instance_count(problem._parameters) == 1 else "instances": {
            name: values.squeeze(0).tolist() for name, values in problem._parameters.items()
        },
    }
    return {
        "name": problem.name,
        "variant": problem._variant,
        "lower": problem.lower.tolist(),
        "upper": problem.upper.tolist(),
        "maximize": list(problem.maximize),
        "integers": list(problem.integers),
    } | {key: value for key, value in where_used.items() if value}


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


def _as_list(argument: str, bound: Any) -> list[Any]:
    values = bound.tolist() if hasattr(bound, "tolist") else bound
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise TypeError(f"{argument} must be a list of numbers, got {bound!r}")
    listed = list(values)
    if not listed:
        raise ValueError(f"{argument} is empty; give it its numbers")
    return listed


def _as_points(x: Tensor | np.ndarray | Sequence[Any], names: Sequence[str]) -> Tensor:
    points = x if isinstance(x, Tensor) else torch.from_numpy(np.array(named_points("x", x, names)))
    return points if points.is_floating_point() else points.to(torch.get_default_dtype())


def likely_objectives(problem: Problem) -> int:
    """As many as the problem's options allow, for a function that has not returned any yet."""
    stated = problem.objective_names or problem.reference_point
    if stated is None and problem._front is not None and not callable(problem._front):
        return problem.pareto_front().shape[1]
    return len(stated) if stated else max([2, *(index + 1 for index in problem.maximize)])


def _with_adapted_repair(options: dict[str, Any], adapt: Callable[[Any], Any]) -> dict[str, Any]:
    if options.get("repair") is None:
        return options
    return options | {"repair": adapt(_check_callable(options["repair"], "repair"))}


def _refuse_mixed_dtypes(error: RuntimeError, dtype: torch.dtype) -> None:
    if all(re.search(rf"\b{kind}", str(error), re.IGNORECASE) for kind in ("float", "double")):
        ours, theirs = ("float32", "float64")[:: 1 if dtype == torch.float32 else -1]
        raise TypeError(
            f"x is {ours}, but the function holds {theirs} tensors ({error}); "
            f'pass dtype="{theirs}", or convert them with .to(x)'
        ) from error


def _check_callable(function: Any, argument: str = "function") -> Any:
    if not callable(function):
        raise TypeError(f"{argument} must be callable, got {type(function).__name__}")
    return function
