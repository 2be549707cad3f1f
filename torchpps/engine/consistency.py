"""Notices a function whose values for a point depend on the batch around it, or are noisy.

A sound function pays nothing: the evidence is points that were evaluated anyway. Only where close
points of two generations have values far apart does one small call settle the matter.
"""

import torch
from torch import Tensor

from torchpps.engine.course import Course
from torchpps.engine.outcome import signed_values
from torchpps.problem.evaluation import Evaluation
from torchpps.problem.outputs import OutputSpec

_MOST_POINTS = 300
_FAIR_SAMPLE = 20  # Fewer points understate a range.
_PAIRS = 8
# Across the whole box, a smooth function changes by about its range in one batch.
_STEEP = 15
_ROUNDING = 1e-4


class ConsistencyCheck:
    """Looks at the first run, in the generations that are snapshots."""

    def __init__(self, course: Course) -> None:
        self._course = course
        self._ranges: Tensor | None = None
        self._is_settled = False

    def look(self, x: Tensor, evaluation: Evaluation) -> None:
        """Call this before the generation is told."""
        course = self._course
        if self._is_settled or course.generation not in course.schedule.snapshots:
            return
        values = self._values(evaluation)[0, :_MOST_POINTS].cpu().double()
        if self._ranges is None or self._ranges.shape != values.shape[1:]:
            self._ranges = _ranges(values)
            return
        self._ranges = self._ranges.maximum(_ranges(values))
        if self._is_suspect(x[0, :_MOST_POINTS].detach(), values, self._ranges):
            self._is_settled = True
            self._settle(x.detach(), evaluation, self._ranges)

    def _values(self, evaluation: Evaluation) -> Tensor:
        return signed_values(evaluation, self._course.problem.maximize)

    def _is_suspect(self, x: Tensor, values: Tensor, ranges: Tensor) -> bool:
        space, parents = self._course.search.space, self._course.started().runs.state.population
        earlier = torch.cat([parents.f[0].T, parents.constraints[0]], dim=1)[:_MOST_POINTS]
        if earlier.shape[1] != values.shape[1]:
            return False
        span = (space.upper - space.lower).clamp(min=torch.finfo(x.dtype).tiny)
        here, there = (
            ((space.encode(points) - space.lower) / span).cpu().double()
            for points in (x, space.decode(parents.x[0, :_MOST_POINTS]))
        )
        distance, nearest = torch.cdist(here, there).min(1)
        closest = distance.argsort()[:_PAIRS]
        new, old = values[closest], earlier.cpu().double()[nearest[closest]]
        steepest = _STEEP * ranges * max(1, _FAIR_SAMPLE / len(values))
        allowed = steepest * distance[closest, None] + _ROUNDING * (ranges + old.abs())
        change = (new - old).abs().nan_to_num(posinf=0.0)
        return bool((change > allowed).any())

    def _settle(self, x: Tensor, evaluation: Evaluation, ranges: Tensor) -> None:
        """Evaluates two points of each run again, on their own."""
        problem, spec = self._course.problem, OutputSpec.of(evaluation)
        try:
            with torch.no_grad():
                again = self._values(problem.evaluate(x[:, :2])).cpu().double()
        except Exception:  # A function may rely on the size of its batch, and the run must go on.
            return
        first = self._values(evaluation)[:, :2].cpu().double()
        if again.shape != first.shape:
            return
        change = (again - first).abs().nan_to_num(posinf=0.0)
        is_changed = change > _ROUNDING * (ranges + first.abs())
        if is_changed.any():
            run, point, column = is_changed.nonzero()[0].tolist()
            names = self._course.started().scoring.objective_names
            name = [*names, *(name for _, name in spec.constraints)][column]
            self._course.concerns["consistency"] = (
                f"the function's values depend on the batch or are noisy: {name} of one point "
                f"changed by {change[run, point, column]:.3g} in another call, so look for a sum, "
                "mean or norm that lacks its axis, or pass noisy=True to Problem"
            )


def _ranges(values: Tensor) -> Tensor:
    """Of each column's finite values."""
    is_lost = ~values.isfinite()
    high, low = (values.masked_fill(is_lost, fill) for fill in (-torch.inf, torch.inf))
    return (high.amax(0) - low.amin(0)).clamp(min=0)
