"""One of our problems as a rival meets it: arrays in and out, evaluated as the engine would."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpps.engine import reporting
from torchpps.engine.outcome import outcome_of
from torchpps.engine.repairing import repaired
from torchpps.engine.space import Space
from torchpps.problem.adapters import to_numpy
from torchpps.problem.outputs import OutputSpec, outputs_of
from torchpps.problem.problem import Problem, known_front, repair_of
from torchpps.results.run import Found
from torchpps.results.scoring import Scoring


class Batch(NamedTuple):
    """Evaluated points, with a row for each."""

    x: np.ndarray  # As the search should keep them, after the problem's repair.
    f: np.ndarray  # Minimized.
    g: np.ndarray  # Met at 0 or below.
    records: np.ndarray  # The violation, infinite if invalid, and the user's x, f and outputs.


class RivalProblem:
    """`spec` and `scoring` are known once something has been evaluated.

    Attributes:
        box: The bounds of the search.
        sizes: The constraints' usual sizes in the first batch with a valid point since it was None.
    """

    spec: OutputSpec
    scoring: Scoring

    def __init__(self, problem: Problem, space: Space) -> None:
        self._problem, self._space, self._is_settled = problem, space, False
        self.box = to_numpy(space.lower), to_numpy(space.upper)
        self.sizes: Tensor | None = None

    def evaluate(self, points: np.ndarray) -> Batch:
        problem, space = self._problem, self._space
        searched = torch.from_numpy(points.clip(*self.box)).to(space.lower.dtype)
        x = space.decode(searched.to(space.lower.device)[None])
        if (repair := repair_of(problem)) is not None:
            given, x = x, repaired(problem, repair, space, x, True)
            points = np.where((x == given)[0].cpu().numpy(), points, to_numpy(space.encode(x)[0]))
        told = problem.evaluate(x)
        outcome = outcome_of(told, x, problem.maximize, None)
        violation = told.violation.masked_fill(~told.f.isfinite().all(-1), math.inf)
        self._learn(OutputSpec.of(told), outcome.constraints, bool(violation.isfinite().any()))
        # pymoo has one fixed tolerance, so an equality reaches it as |value| <= the problem's own.
        is_equality, tolerance = outcome.equalities()
        g = torch.where(is_equality, outcome.constraints.abs() - tolerance, outcome.constraints)
        records = torch.cat([violation[..., None], x, told.f, outputs_of(told)], -1)
        return Batch(points, to_numpy(outcome.f[0].T), to_numpy(g[0]), to_numpy(records[0]))

    def found(self, records: np.ndarray) -> Found:
        widths = [1, self._problem.variables, self.spec.objectives, self.spec.width]
        values = torch.from_numpy(records.reshape(-1, sum(widths))).to(self._space.lower.dtype)
        violation, x, f, outputs = values.split(widths, dim=1)
        return Found(x, f, violation[:, 0], outputs)

    def _learn(self, spec: OutputSpec, constraints: Tensor, has_valid: bool) -> None:
        """Failed points do not show what a function returns, so only valid ones settle that."""
        problem = self._problem
        if not self._is_settled:
            names = problem.objective_names or tuple(f"f{i + 1}" for i in range(spec.objectives))
            stated = problem.reference_point
            point = None if stated is None else problem.lower.new_tensor(stated)
            self.scoring = Scoring(names, problem.maximize, known_front(problem), point)
            self.spec, self._is_settled = spec, has_valid
        elif has_valid and not spec.has_columns_of(self.spec):
            raise ValueError(
                f"the function returned {spec} after {self.spec}; return the same ones every time"
            )
        if has_valid and self.sizes is None:
            self.sizes = reporting.usual_sizes(constraints, 0)[0].cpu()
