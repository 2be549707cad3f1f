"""Cases whose fronts scipy can solve for, one weighted sum of the objectives at a time."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, LinearConstraint, milp, minimize

import torchpps as tp

from .case import Case


def linear(
    costs: np.ndarray,
    rows: np.ndarray,
    low: ArrayLike,
    high: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    whole: bool = False,
    tolerance: float = 1e-4,
    evaluations: int = 30_000,
) -> Case:
    """Minimize one or two `costs @ x`, with `low <= rows @ x <= high`."""
    count = costs.shape[1]
    low, high = (np.broadcast_to(side, len(rows)).astype(float) for side in (low, high))
    lower, upper = (np.broadcast_to(side, count).tolist() for side in (lower, upper))
    equal = low == high
    capped, floored = ~equal & (high < np.inf), ~equal & (low > -np.inf)

    def function(x: np.ndarray) -> tp.Evaluation:
        y = x @ rows.T
        le, eq = np.hstack([(y - high)[:, capped], (low - y)[:, floored]]), (y - low)[:, equal]
        return tp.Evaluation(
            x @ costs.T, le=le if le.size else None, eq=eq if eq.size else None, tolerance=tolerance
        )

    def solve() -> np.ndarray:
        optimum = partial(
            milp,
            integrality=np.full(count, int(whole)),
            constraints=LinearConstraint(rows, low, high),
            bounds=Bounds(lower, upper),
        )
        weights = [[w, 1 - w] for w in np.linspace(0.001, 0.999, 60)] if len(costs) == 2 else [[1]]
        return np.array([costs @ optimum(w @ costs).x for w in weights])

    problem = tp.Problem.from_numpy(function, lower, upper, integers=range(count) if whole else ())
    return Case(problem, evaluations, solve)


def smooth(
    function: Callable[[np.ndarray], tp.Evaluation],
    lower: ArrayLike,
    upper: ArrayLike,
    start: np.ndarray,
    *,
    units: ArrayLike = (1, 1),
    points: int = 50,
    evaluations: int = 30_000,
) -> Case:
    """Two smooth objectives, which SLSQP weighs in `units`, under `le` and `eq`."""
    problem = tp.Problem.from_numpy(function, lower, upper)

    def solve() -> np.ndarray:
        weights = [np.divide([w, 1 - w], units) for w in np.linspace(0.01, 0.99, points)]
        optima = problem.evaluate(np.array([_local_optimum(problem, w, start) for w in weights]))
        if optima.violation.max() > 1e-6:
            raise RuntimeError("SLSQP ended on an infeasible point; give it another start")
        return optima.f.numpy()

    return Case(problem, evaluations, solve)


def _local_optimum(problem: tp.Problem, weights: np.ndarray, start: np.ndarray) -> np.ndarray:
    step, count = 1e-6, problem.variables
    offsets = step * np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])

    @lru_cache(maxsize=1)
    def around(x: tuple[float, ...]) -> tp.Evaluation:
        return problem.evaluate(x + offsets)

    def value(part: str, sign: int, x: np.ndarray) -> np.ndarray:
        return sign * getattr(around(tuple(x)), part)[0].numpy()

    def jacobian(part: str, sign: int, x: np.ndarray) -> np.ndarray:
        ahead, behind = getattr(around(tuple(x)), part)[1:].split(count)
        return sign * (ahead - behind).numpy().T / (2 * step)

    constraints = [
        {"type": kind, "fun": partial(value, part, -1), "jac": partial(jacobian, part, -1)}
        for part, kind in (("le", "ineq"), ("eq", "eq"))
        if getattr(around(tuple(start)), part) is not None
    ]
    return minimize(
        lambda x: weights @ value("f", 1, x),
        start,
        jac=lambda x: weights @ jacobian("f", 1, x),
        method="SLSQP",
        bounds=Bounds(problem.lower, problem.upper),
        constraints=constraints,
        options={"ftol": 1e-12, "maxiter": 300},
    ).x
