"""Tells when no run's front has improved for the latter half of the time."""

import numpy as np

from torchpps.engine.course import Course
from torchpps.metrics.indicators import as_array, igd_plus

_FIRST_LOOK, _LOOKS_A_DOUBLING = 32, 3
_GAIN = 1e-4  # As a share of the front's extent.
_CHURN = 0.25  # A bounded front swaps points for others as good, so some gain is only chance.
_LEAST_EXTENT = 1e-2  # Of an objective's size, for a front that is one point.
_LEAST_SIZE = 1e-12  # Of the largest that it has had, for an objective that tends to 0.


class Convergence:
    """Looks at ever longer intervals, so it costs next to nothing."""

    def __init__(self, course: Course) -> None:
        self._course, self._due = course, _FIRST_LOOK
        self._fronts: list[list[np.ndarray]] = []
        self._sizes: np.ndarray | float = 0.0

    def is_reached(self) -> bool:
        course = self._course
        if course.generation < self._due:
            return False
        self._due = round(course.generation * 2 ** (1 / _LOOKS_A_DOUBLING))
        state = course.started().runs.state
        best = course.search.best_so_far(state)
        pairs = zip(as_array(best.f.mT), as_array(best.violation), strict=True)
        now = [f[violation == 0] for f, violation in pairs]
        self._sizes = np.maximum(self._sizes, [np.abs(f).max(axis=0, initial=0) for f in now])
        self._fronts = [*self._fronts[-_LOOKS_A_DOUBLING:], now]
        if len(self._fronts) <= _LOOKS_A_DOUBLING or not course.heeds_constraints():
            return False
        return all(map(_has_settled, self._fronts[0], now, np.asarray(self._sizes)))


def _has_settled(old: np.ndarray, new: np.ndarray, size: np.ndarray) -> bool:
    if not (len(old) and len(new)):
        return False
    unit = np.maximum(np.ptp(new, axis=0), _LEAST_EXTENT * np.abs(new).max(axis=0))
    unit = np.maximum(unit, _LEAST_SIZE * size)
    old, new = (f / np.where(unit > 0, unit, 1) for f in (old, new))
    return igd_plus(old, new) <= _GAIN + (1 + _CHURN) * igd_plus(new, old)
