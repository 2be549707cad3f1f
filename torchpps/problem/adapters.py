"""Wrappers that give functions from outside torch the batched torch interface."""

import functools
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpps.problem.evaluation import CONSTRAINT_KINDS, Evaluation


def _to_numpy(x: Tensor) -> np.ndarray:
    return x.detach().cpu().double().numpy()


@dataclass(frozen=True)
class NumpyFunction:
    """A function of a float64 array of shape (points, variables)."""

    function: Callable[[np.ndarray], Any]

    def __call__(self, x: Tensor) -> Any:
        return self.function(_to_numpy(x))


@dataclass(frozen=True)
class PointwiseFunction:
    """A function of one point, called for each in turn or through an executor."""

    function: Callable[[np.ndarray], Any]
    executor: Executor | None

    def __call__(self, x: Tensor) -> Evaluation:
        apply = map if self.executor is None else self.executor.map
        rows = list(apply(functools.partial(_evaluate_point, self.function), _to_numpy(x)))
        parts: dict[str, Any] = {
            name: _stack_rows(name, [row[name] for row in rows])
            for name in ("f", *CONSTRAINT_KINDS)
        }
        return Evaluation(**parts, tolerance=rows[0]["tolerance"])


def _evaluate_point(function: Callable[[np.ndarray], Any], point: np.ndarray) -> dict[str, Any]:
    """As arrays: a tensor that leaves a worker process holds a file open, and files run out."""
    returned = function(point)
    row = returned if isinstance(returned, Evaluation) else Evaluation(returned)
    parts = {name: getattr(row, name) for name in ("f", *CONSTRAINT_KINDS)}
    arrays = {name: None if part is None else _to_numpy(part) for name, part in parts.items()}
    return arrays | {"tolerance": row.tolerance}


def _stack_rows(name: str, rows: list[Any]) -> Tensor | None:
    shapes = {None if row is None else tuple(row.shape) for row in rows}
    if len(shapes) > 1:
        raise ValueError(
            f"{name} differs in shape between points: {sorted(map(str, shapes))}; "
            "return the same values for every point, with NaN where one fails"
        )
    return None if shapes == {None} else torch.from_numpy(np.stack(rows))


@dataclass(frozen=True)
class PymooFunction:
    """The objectives and constraints of a pymoo problem."""

    problem: Any

    def __call__(self, x: np.ndarray) -> Evaluation:
        problem = self.problem
        out = problem.evaluate(self._points(x), return_as_dictionary=True)
        return Evaluation(
            out["F"],
            le=out["G"] if problem.n_ieq_constr else None,
            eq=out["H"] if problem.n_eq_constr else None,
        )

    def _points(self, x: np.ndarray) -> np.ndarray:
        _, _, integers, names = pymoo_variables(self.problem)
        if names is None:
            return x.astype(int) if integers else x
        kinds = [int if index in integers else float for index in range(len(names))]
        return np.array(
            [{name: kind(v) for name, kind, v in zip(names, kinds, row, strict=True)} for row in x]
        )


def pymoo_variables(problem: Any) -> tuple[Any, Any, list[int], list[str] | None]:
    """A pymoo problem's lower and upper bounds, integer indices and variable names."""
    if not all(hasattr(problem, name) for name in ("n_var", "xl", "xu", "evaluate")):
        raise TypeError(f"from_pymoo needs a pymoo problem, got {type(problem).__name__}")
    variables = getattr(problem, "vars", None)
    if not variables:
        if problem.xl is None or problem.xu is None:
            raise ValueError("the pymoo problem has no bounds; set its xl and xu")
        whole = isinstance(problem.vtype, type) and issubclass(problem.vtype, int | np.integer)
        return problem.xl, problem.xu, list(range(len(problem.xl))) if whole else [], None
    for name, variable in variables.items():
        if not hasattr(variable, "bounds"):
            raise TypeError(
                f"pymoo variable {name!r} is a {type(variable).__name__}; make it a Real or Integer"
            )
    lower, upper = zip(*(variable.bounds for variable in variables.values()), strict=True)
    integers = [i for i, variable in enumerate(variables.values()) if variable.vtype is int]
    return lower, upper, integers, list(variables)
