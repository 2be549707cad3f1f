"""Notices a function whose values for a point depend on the batch around it, or are noisy.

A sound function pays nothing: the evidence is points that were evaluated anyway. Only where close
points of two generations have values far apart does one small call settle the matter. So it
is where instances with different parameters give the same values for their first points.
"""

from collections.abc import Callable, Collection
from functools import partial

import torch
from torch import Tensor

from torchpps.files.columns import default_objective_names
from torchpps.ops.points import Points
from torchpps.problem.evaluation import Evaluation
from torchpps.problem.evaluator import Evaluator
from torchpps.problem.outputs import OutputSpec
from torchpps.problem.parameters import instance_count
from torchpps.problem.problem import is_pointwise, parameters_of, with_parameter_tensors
from torchpps.problem.signs import signed_values

_MOST_POINTS = 300
_FAIR_SAMPLE = 20  # Fewer points understate a range.
_PAIRS, _MOST_CHECKS = 8, 6
# Across the whole box, a smooth function changes by about its range in one batch.
_STEEP = 15
_ROUNDING = 1e-4


class BatchDependenceCheck:
    """Looks at the first run, in a few of the generations that are snapshots.

    Attributes:
        warnings: By topic.
    """

    def __init__(self, evaluator: Evaluator, snapshots: Collection[int]) -> None:
        self._due = set(sorted(snapshots)[:: -(-len(snapshots) // _MOST_CHECKS)])
        problem, self._evaluator = evaluator.problem, evaluator
        self._ranges: Tensor | None = None
        self._is_settled = problem.noisy or is_pointwise(problem) or evaluator.is_built_in
        self.warnings: dict[str, str] = {}

    def is_due(self, generation: int) -> bool:
        return not self._is_settled and generation in self._due

    def check(
        self, parents: Points | None, x: Tensor, evaluation: Evaluation, generation: int
    ) -> None:
        """`parents` are the population before the generation whose points are `x`."""
        values = self._values(evaluation)[0, :_MOST_POINTS].cpu().double()
        if parents is None or self._ranges is None or self._ranges.shape != values.shape[1:]:
            self._ranges = _ranges(values)
            self._check_parameters(x.detach(), evaluation, self._ranges)
            return
        ranges = self._ranges = self._ranges.maximum(_ranges(values))
        if self._is_suspect(x[0, :_MOST_POINTS].detach(), values, ranges, parents):
            self._is_settled = True
            self._evaluate_again(generation, x.detach(), evaluation, ranges)

    def _values(self, evaluation: Evaluation) -> Tensor:
        return signed_values(evaluation, self._evaluator.problem.maximize).detach()

    def _is_suspect(self, x: Tensor, values: Tensor, ranges: Tensor, parents: Points) -> bool:
        space = self._evaluator.space
        earlier = torch.cat([parents.f[0].T, parents.constraints[0]], dim=1)[:_MOST_POINTS]
        if earlier.shape[1] != values.shape[1]:
            return False
        span = (space.upper - space.lower).clamp(min=torch.finfo(x.dtype).tiny)
        here, there = (
            ((space.encode(points) - space.lower) / span).cpu().double()
            for points in (x, space.decode(parents.x[0, :_MOST_POINTS]))
        )
        nearest = torch.addmm(there.square().sum(1), here, there.T, alpha=-2).argmin(1)
        distance = (here - there[nearest]).norm(dim=1)
        closest = distance.argsort()[:_PAIRS]
        new, old = values[closest], earlier.cpu().double()[nearest[closest]]
        steepest = _STEEP * ranges * max(1, _FAIR_SAMPLE / len(values))
        allowed = steepest * distance[closest, None] + _ROUNDING * (ranges + old.abs())
        change = (new - old).abs().nan_to_num(posinf=0.0)
        return bool((change > allowed).any())

    def _check_parameters(self, x: Tensor, evaluation: Evaluation, ranges: Tensor) -> None:
        """Evaluates alone two points of instances on which a parameter seems to have no effect."""
        problem = self._evaluator.problem
        parameters, whole = parameters_of(problem), self._values(evaluation)
        seeds, instances = len(x) // instance_count(parameters), set()
        for values in parameters.values():
            gaps = (values - values[0]).abs().reshape(len(values), -1).sum(1)
            other = int(gaps.argmax())
            is_same = whole[0].isclose(whole[other * seeds], 0, 0, equal_nan=True).all(0)
            # If other parameters differ too, they may explain the outputs that do change.
            differing = sum(not each[0].equal(each[other]) for each in parameters.values())
            if other and (is_same.all() if differing == 1 else is_same.any()):
                instances |= {0, other}
        for index in sorted(instances, reverse=True):
            own = {name: values[index, None] for name, values in parameters.items()}
            alone = partial(
                with_parameter_tensors(problem, own).evaluate, x[index * seeds, None, :2]
            )
            if change := self._change(alone, whole[index * seeds, None, :2], ranges):
                self._is_settled = True
                self.warnings["batch dependence"] = (
                    f"the function's values depend on the batch or are noisy: {change} when "
                    f"instance {index} was evaluated alone. A parameter has a value for each "
                    "point, so look for an index such as k[0], or a sum or mean that lacks its axis"
                )
                return

    def _evaluate_again(
        self, generation: int, x: Tensor, evaluation: Evaluation, ranges: Tensor
    ) -> None:
        """Two points of each run, on their own. It warns if their values change."""
        again = partial(self._evaluator.evaluate, x[:, :2], generation)
        if change := self._change(again, self._values(evaluation)[:, :2], ranges):
            self.warnings["batch dependence"] = (
                f"the function's values depend on the batch or are noisy: {change} in another "
                "call, so look for a sum, mean or norm that lacks its axis, or pass noisy=True to "
                "Problem"
            )

    def _change(self, call: Callable[[], Evaluation], first: Tensor, ranges: Tensor) -> str | None:
        """How the values of another `call` differ from the `first`, if by more than rounding."""
        try:
            with torch.no_grad():
                evaluation = call()
        except Exception:  # A function may rely on the size of its batch, and the run must go on.
            return None
        first, again = first.cpu().double(), self._values(evaluation).cpu().double()
        if again.shape != first.shape:
            return None
        change = (again - first).abs().nan_to_num(posinf=0.0)
        if not (is_changed := change > _ROUNDING * (ranges + first.abs())).any():
            return None
        run, point, column = is_changed.nonzero()[0].tolist()
        constraints = [name for _, name in OutputSpec.of(evaluation).constraints]
        numbered = default_objective_names(None, evaluation.f.shape[-1])
        name = [*(self._evaluator.problem.objective_names or numbered), *constraints][column]
        return f"{name} of one point changed by {change[run, point, column]:.3g}"


def _ranges(values: Tensor) -> Tensor:
    """Of each column's finite values."""
    is_lost = ~values.isfinite()
    high, low = (values.masked_fill(is_lost, fill) for fill in (-torch.inf, torch.inf))
    return (high.amax(0) - low.amin(0)).clamp(min=0)
