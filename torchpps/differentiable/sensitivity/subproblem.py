"""The epsilon-constraint problem at a point: the best of one objective, with the others held."""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from torchpps.differentiable.sensitivity.derivatives import Derivatives, NoDerivative
from torchpps.problem.problem import Problem, discrete_variables

# Distances are in units of the variables' scales.
_ROUNDING = 1e-4  # A constraint that is broken by less than this counts as just met.
_PROBE = 1e-2  # How far from a point its gradients are taken again, to find their usual size.
_STALLED, _STALLED_STEPS = 1e-5, 8  # SLSQP is stopped if it moves less in this many steps.
_INVALID = 1e6  # What SLSQP is told of every row where the function has no finite values.


class _Stalled(Exception):
    pass


class Linearization(NamedTuple):
    """The rows at a point, as functions of the continuous variables divided by `scales`."""

    point: np.ndarray
    scales: np.ndarray
    values: np.ndarray
    gradients: np.ndarray
    sizes: np.ndarray  # Of each row's gradient. Dividing by it takes the row's unit away.


def continuous_variables(problem: Problem) -> np.ndarray:
    is_free = np.asarray(problem.lower < problem.upper)
    is_free[list(discrete_variables(problem))] = False
    return np.flatnonzero(is_free)


class Subproblem:
    """Minimizes the row `objective`, with each other row at most, or exactly at, its limit.

    Unless `hold_others` is set, the other objectives are free.
    """

    def __init__(
        self, function: Derivatives, x: np.ndarray, objective: int, hold_others: bool
    ) -> None:
        self.function, self.objective = function, objective
        self.free = continuous_variables(function.problem)
        self.lower, self.upper = function.lower[self.free], function.upper[self.free]
        point = np.concatenate([x, function.parameters])
        self._parameters = np.arange(len(x), len(point))
        self._step, self._parameter_step = self._steps(point)
        self.start = self.linearize(point)

        spec, values = function.spec, self.start.values
        rows = np.arange(len(values))
        self.is_objective = rows < spec.objectives
        self.is_equality = rows >= len(rows) - len(spec.eq)
        is_limited = (rows != objective) & (hold_others | ~self.is_objective)
        self.is_inequality = is_limited & ~self.is_equality
        # An equality stays where its tolerance let it be, or the held values could be out of reach.
        allowed = np.where(self.is_equality, values.clip(-spec.tolerance, spec.tolerance), 0)
        is_rounded = abs(values - allowed) <= _ROUNDING * self.start.sizes
        stays = self.is_objective | (is_rounded & (self.is_equality | (values > 0)))
        self.limits = np.where(stays, values, allowed)

    def excess(self, local: Linearization) -> np.ndarray:
        """How far each row is above its limit, as a distance."""
        return (local.values - self.limits) / local.sizes

    def violation(self, local: Linearization) -> float:
        excess = self.excess(local)
        return max(
            excess[self.is_inequality].max(initial=0), abs(excess[self.is_equality]).max(initial=0)
        )

    def moved(self, point: np.ndarray, move: np.ndarray) -> np.ndarray:
        point = point.copy()
        point[self.free] = (point[self.free] + move).clip(self.lower, self.upper)
        return point

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        return self.function.jacobian(point, self.free, self._magnitudes(point), self._step)

    def by_parameters(self, point: np.ndarray) -> np.ndarray:
        if not len(self._parameters):
            return np.empty((len(self.limits), 0))
        sizes = _magnitudes_of(self.function.parameters)
        return self.function.jacobian(point, self._parameters, sizes, self._parameter_step)

    def linearize(self, point: np.ndarray) -> Linearization:
        values = self.function.values(point[None])[0]
        if not np.isfinite(values).all() or not np.isfinite(jacobian := self.jacobian(point)).all():
            raise NoDerivative
        scales = self._scales(point, values, jacobian)
        x = point[self.free]
        is_inside = np.minimum(x - self.lower, self.upper - x) > _ROUNDING * scales

        def size(gradients: np.ndarray) -> np.ndarray:
            # A variable on a bound counts less, or a steep slope there would dwarf the free ones.
            return (abs(gradients) * scales * np.where(is_inside, 1, 1e-2)).max(1)

        # At a row's own minimum its gradient vanishes, and one nearby gives the size.
        move = _PROBE * scales * np.cos(1 + np.arange(len(x)) ** 2)
        probes = np.stack([self.moved(point, move), self.moved(point, -move)])
        nearby = np.fmin(*(size(self.jacobian(probe)) for probe in probes))
        sizes = np.fmax(size(jacobian), nearby)
        if not sizes.all() and (self.function.values(probes) != values).all(0)[sizes == 0].any():
            raise NoDerivative  # The row moves in steps, or is detached.
        return Linearization(point, scales, values, jacobian * scales, np.where(sizes, sizes, 1))

    def solve(self, local: Linearization, first_step: float) -> np.ndarray:
        """The point that SLSQP reaches from `local`."""

        @_caching_last_call
        def values(move: np.ndarray) -> np.ndarray:
            found = self.function.values(self.moved(local.point, move * local.scales)[None])[0]
            excess = (found - self.limits) / local.sizes
            return excess if np.isfinite(found).all() else np.full_like(found, _INVALID)

        @_caching_last_call
        def gradients(move: np.ndarray) -> np.ndarray:
            found = self.jacobian(self.moved(local.point, move * local.scales))
            return np.nan_to_num(found * local.scales / local.sizes[:, None], posinf=0, neginf=0)

        def constraint(kind: str, rows: np.ndarray) -> dict[str, object]:
            return {
                "type": kind,
                "fun": lambda v: -values(v)[rows],
                "jac": lambda v: -gradients(v)[rows],
            }

        equalities = np.flatnonzero(self.is_equality)
        normals = (local.gradients / local.sizes[:, None])[equalities]
        kinds = {
            "ineq": np.flatnonzero(self.is_inequality),
            "eq": equalities[_independent(normals)],
        }
        x = local.point[self.free]
        path = [np.zeros_like(x)]

        def stop_if_stalled(move: np.ndarray) -> None:
            path.append(move.copy())
            # Rounded values would keep SLSQP going without progress.
            if (
                len(path) > _STALLED_STEPS
                and np.ptp(path[-_STALLED_STEPS:], axis=0).max() < _STALLED
            ):
                raise _Stalled

        with warnings.catch_warnings(), contextlib.suppress(_Stalled):
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            found = scipy.optimize.minimize(
                lambda move: first_step * values(move)[self.objective],
                path[0],
                jac=lambda move: first_step * gradients(move)[self.objective],
                method="SLSQP",
                bounds=np.stack([self.lower - x, self.upper - x], 1) / local.scales[:, None],
                constraints=[constraint(kind, rows) for kind, rows in kinds.items() if len(rows)],
                callback=stop_if_stalled,
                options={"ftol": 1e-14, "maxiter": 200},
            )
            path.append(found.x)
        if not np.isfinite(path[-1]).all() or (values(path[-1]) == _INVALID).all():
            return local.point
        return self.moved(local.point, path[-1] * local.scales)

    def _steps(self, point: np.ndarray) -> tuple[float | None, float | None]:
        """Of finite differences by the variables and by the parameters, or None for autograd."""
        function, magnitudes = self.function, self._magnitudes(point)
        # Checked beside the point, since an optimum often lies on a kink or on a bound.
        beside, margin = point.copy(), _PROBE * magnitudes
        moved = point[self.free] + margin * _irregular(len(margin))
        beside[self.free] = moved.clip(self.lower + margin / 2, self.upper - margin / 2)

        def is_right(columns: np.ndarray, sizes: np.ndarray) -> bool:
            direction = np.zeros_like(point)
            direction[columns] = sizes * _irregular(len(columns))
            return not len(columns) or function.is_autograd_right(beside, direction)

        if not is_right(self.free, magnitudes):
            step = function.step(point, self.free, magnitudes)
            return step, step
        # Each on its own, or a parameter with a large effect would hide the others.
        sizes = _magnitudes_of(function.parameters)
        ends = np.cumsum([each.numel() for each in function.problem.parameters.values()], dtype=int)
        groups = zip(np.split(self._parameters, ends), np.split(sizes, ends), strict=True)
        if all(is_right(*group) for group in groups):
            return None, None
        return None, function.step(point, self._parameters, sizes)

    def _spans(self, point: np.ndarray) -> np.ndarray:
        """The variables' ranges. That of one on a logarithmic scale shrinks with its value."""
        spans, log = self.upper - self.lower, np.isin(self.free, self.function.problem.log)
        ratios = self.upper[log] / self.lower[log]
        spans[log] = np.minimum(spans[log], point[self.free][log] * np.log(ratios))
        return spans

    def _magnitudes(self, point: np.ndarray) -> np.ndarray:
        spans = self._spans(point)
        return abs(point[self.free]).clip(0.1 * np.minimum(spans, 1), spans)

    def _scales(self, point: np.ndarray, values: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """Each variable's range, or less where bounds are far wider than the values call for.

        It is the step that changes an objective by about its own size. For a variable that no
        objective depends on, the constraints decide.
        """
        magnitudes, slopes = self._magnitudes(point), abs(jacobian)
        changes = np.maximum(abs(values), (slopes * magnitudes).max(1))
        steps = changes[:, None] / np.where(slopes > 0, slopes, np.inf)
        by_objectives = steps[: self.function.spec.objectives].max(0)
        scales = np.where(by_objectives > 0, by_objectives, steps.max(0))
        return np.where(scales > 0, scales, magnitudes).clip(magnitudes, self._spans(point))


def _magnitudes_of(parameters: np.ndarray) -> np.ndarray:
    return np.where(parameters, abs(parameters), 1)


def _irregular(count: int) -> np.ndarray:
    """Fixed numbers of both signs, from 0.5 to 1 in size, that no symmetry of a problem shares."""
    waves = np.cos(1 + np.arange(count) ** 2)
    return (np.sign(waves) + waves) / 2


def _independent(normals: np.ndarray) -> np.ndarray:
    """The indices of rows that imply the others, since SLSQP fails on redundant equalities."""
    if not len(normals):
        return np.empty(0, dtype=int)
    triangle, order = scipy.linalg.qr(normals.T, mode="r", pivoting=True)
    return order[: (abs(triangle.diagonal()) > 1e-6).sum()]


def _caching_last_call(
    function: Callable[[np.ndarray], np.ndarray],
) -> Callable[[np.ndarray], np.ndarray]:
    """SLSQP asks for the objective and the constraints in turn, and one call gives them all."""
    cached = functools.lru_cache(maxsize=1)(lambda key: function(np.frombuffer(key)))
    return lambda move: cached(move.tobytes())
