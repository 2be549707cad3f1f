"""`sensitivity`: the checks of its arguments, and its warnings."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

from torchpps import validation
from torchpps.differentiable.sensitivity.derivatives import Derivatives
from torchpps.differentiable.sensitivity.point import Slopes, slopes_at
from torchpps.differentiable.sensitivity.result import Sensitivity, sensitivity_of
from torchpps.differentiable.sensitivity.subproblem import continuous_variables
from torchpps.files.columns import default_objective_names
from torchpps.metrics.indicators import as_array
from torchpps.problem.adapters import named_points
from torchpps.problem.names import index_of
from torchpps.problem.pointwise import PointwiseFunction
from torchpps.problem.problem import (
    Problem,
    describe,
    function_of,
    repair_of,
    require_problem,
    with_pointwise,
)
from torchpps.results.result import Result
from torchpps.results.run import Run, Solutions
from torchpps.user_warnings import warn

# A step of the local search takes time with the cube of this number.
_MOST_VARIABLES = 2000


@validation.suggests_options
def sensitivity(problem: Problem, x: Any, objective: int | str = 0) -> Sensitivity:
    """How the best value of one objective depends on the constraints, parameters and others.

    Each point is first moved onto the front by a local search, with the other objectives held at
    their values, and integers, choices and orderings fixed. The slopes come from the Lagrange
    multipliers there. A warning tells of points that were far from the front, and of slopes that
    are not unique.

    A function outside torch is differentiated by finite differences. That takes some tens of
    gradients a point, each of two calls a variable.

    Args:
        problem: The problem, with the parameters that the points were found for.
        x: Points of the front, `(..., variables)`, or a `Run` or `Designs`. A `Result` stands for
            its merged front.
        objective: The index or name of the objective whose slopes are wanted.
    """
    check_problem(problem)
    points = _points(problem, x)
    flat = points.reshape(-1, problem.variables)
    with _with_persistent_workers(problem) as problem:
        function = _derivatives(problem, flat)
        names = problem.objective_names or default_objective_names(None, function.spec.objectives)
        index = index_of("objective", objective, names)
        slopes = [slopes_at(function, point, index, hold_others=True) for point in flat]
    _warn(slopes)
    return sensitivity_of(slopes, function, points.shape[:-1], index, names)


def check_problem(problem: Problem) -> None:
    require_problem(problem)
    if problem.noisy:
        raise ValueError(
            "sensitivity needs the same values for the same point, but the problem is noisy; "
            "fix its random numbers, and leave out noisy=True"
        )
    if repair_of(problem) is not None:
        raise ValueError(
            "sensitivity follows gradients, which know nothing of the problem's repair; "
            "state what it enforces as constraints"
        )
    if not (count := len(continuous_variables(problem))):
        raise ValueError(
            "sensitivity needs a continuous variable, and the problem has none; compare the "
            "fronts of several instances, from minimize_instances"
        )
    if count > _MOST_VARIABLES:
        raise ValueError(
            f"sensitivity takes at most {_MOST_VARIABLES:,} continuous variables, and the problem "
            f"has {count:,}; hold some fixed by giving them equal bounds"
        )


def _points(problem: Problem, given: Any) -> np.ndarray:
    if isinstance(given, Result | Run):
        _check_parameters(problem, given[0] if isinstance(given, Result) else given)
    if isinstance(given, Result | Run | Solutions):
        given = (given.merged_front() if isinstance(given, Result) else given).x
    if not isinstance(given, Tensor):
        given = named_points("x", given, problem.variable_names)
        if given.dtype.kind not in "iuf":
            raise TypeError("x must be points, such as result.compromise().x, a Run or Designs")
    points = as_array(given)
    if points.shape[-1:] != (problem.variables,):
        raise ValueError(f"x has shape {points.shape}, expected (..., {problem.variables})")
    if not points.size:
        raise ValueError("x has no points; sensitivity needs a feasible point of the front")
    if not np.isfinite(points).all():
        raise ValueError("x must be finite")
    return points


def _check_parameters(problem: Problem, run: Run) -> None:
    settings = run.settings
    ours = describe(problem).get("parameters", {})
    theirs = settings["problem"].get("parameters", {}) if settings else {}
    if other := [name for name in ours if theirs.get(name, ours[name]) != ours[name]]:
        raise ValueError(
            f"the points were found with another value of {other[0]}; pass "
            "problem.with_parameters(**result.parameters), or only their .x to start from them"
        )


def _derivatives(problem: Problem, points: np.ndarray) -> Derivatives:
    """Set up at the first point that has values, since a failed call may return nothing."""
    for point in points.clip(as_array(problem.lower), as_array(problem.upper)):
        function = Derivatives(problem, point)
        if np.isfinite(function.values(np.append(point, function.parameters)[None])).all():
            break
    return function


@contextlib.contextmanager
def _with_persistent_workers(problem: Problem) -> Iterator[Problem]:
    """A pointwise function would otherwise start its workers anew for each gradient."""
    function = function_of(problem)
    if not isinstance(function, PointwiseFunction):
        yield problem
        return
    with function.new_dispatcher() as dispatcher:
        yield with_pointwise(problem, dispatcher=dispatcher)


def _warn(slopes: list[Slopes]) -> None:
    solved = [each for each in slopes if not np.isnan(each.rows).all()]
    counts = {
        "no optimum was found near {}, whose slopes are NaN: the point is far from the front, or "
        "the function is not smooth there": len(slopes) - len(solved),
        "the front is far from {}, so the slopes are those of a better point, which may be only a "
        "local optimum; see .near_front and .x": sum(not each.near_front for each in solved),
        "the slopes are not unique at {}, as at an end or a corner of the front, or with redundant "
        "constraints, and hold for one direction only; see .unique": sum(
            not each.unique for each in solved
        ),
    }
    for message, count in counts.items():
        if count:
            which = f"{count:,} of the {len(slopes):,} points" if len(slopes) > 1 else "the point"
            warn(message.format(which))
