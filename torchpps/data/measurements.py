"""Known points in the terms of the surrogate, wherever they lie and whatever they lack."""

import numpy as np
import torch
from torch import Tensor

from torchpps.data.points import Known, useful_indices
from torchpps.data.variables import is_outside
from torchpps.ops.points import violations
from torchpps.problem.outputs import OutputSpec
from torchpps.problem.problem import Problem
from torchpps.problem.signs import flip_maximized
from torchpps.problem.space import Space
from torchpps.problem.variables import is_catalogue
from torchpps.results.scoring import Scoring
from torchpps.surrogate.domain import Domain, in_unit_cube
from torchpps.surrogate.model import Measurements
from torchpps.surrogate.observations import MOST_KNOWN

_BELOW_LOG = 0.1  # A logarithmic variable's 0 is put at this share of its lower bound.
_NEARLY_MET = 0.01  # The share of its terms by which a weighed blend may miss a linear constraint.


class Cube:
    """The problem's space as the unit cube, in float64 on the CPU."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.space = problem, Space(problem, torch.float64, torch.device("cpu"))
        self._span = self.space.upper - self.space.lower
        is_fixed = (self._span == 0)[None, None]
        self.domain = Domain(is_fixed, self.space.discrete, self.space.permutations)

    def decode(self, u: Tensor) -> Tensor:
        return self.space.decode(torch.lerp(self.space.lower, self.space.upper, u))

    def encode(self, x: Tensor) -> Tensor:
        """For points `(points, variables)`. One outside the space lies outside the cube."""
        problem, space, near = self.problem, self.space, self.space.nearest(x)
        u = self.domain.snapped(in_unit_cube(space.encode(near[None]), space.lower, self._span))[0]
        if not (is_out := is_outside(x, problem)).any():
            return u
        offset, logs = x - near, list(problem.log)
        ratio = (x / near)[:, logs]
        offset[:, logs] = ratio.where(ratio > 0, _BELOW_LOG).log()
        for index, options in problem.choices.items():
            if is_catalogue(options) and len(options) > 1:  # It is searched by its positions.
                steps = x.new_tensor(np.gradient(options).tolist())
                offset[:, index] /= steps[space.encode(near)[:, index].long()]
        # A variable with equal bounds has no scale but that of its data.
        scale = self._span.where(self._span > 0, offset.abs().amax(0))
        scale[[e.index for e in space.discrete if e.is_unordered and e.least == e.most]] = 1
        return u + (offset / scale).where(is_out, 0.0)


def measurements(known: Known, u: Tensor, spec: OutputSpec, most: int = MOST_KNOWN) -> Measurements:
    """Of the most useful rows that have failed or have any value. `u` are their `Cube`'s points."""
    found, count = known.under(spec, torch.float64), len(spec.constraints)
    f, g = flip_maximized(found.f, known.problem.maximize), spec.signed(found.outputs[:, :count])
    f, g, has_failed = *(v.where(v.isfinite(), torch.nan) for v in (f, g)), known.has_failed
    each, _ = violations(g.nan_to_num(), len(spec.eq), spec.tolerance)
    violation = (each / each.amax(0).clamp(min=1e-300)).sum(1).masked_fill(has_failed, torch.inf)
    if linear := known.problem.linear_constraints:  # A row far outside sets no mark to beat.
        violation = violation + linear.missed(known.x, _NEARLY_MET).any(1)

    rows = (has_failed | torch.cat([f, g], dim=1).isfinite().any(1)).nonzero()[:, 0]
    ranked = found._replace(violation=found.violation.where(known.is_inside, torch.inf)).at(rows)
    scoring = Scoring(("",) * spec.objectives, known.problem.maximize, None, None)
    rows = rows[useful_indices(ranked, most, scoring)]
    return Measurements(u[rows], f[rows], g[rows], violation[rows])
