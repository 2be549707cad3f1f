"""The parts of a learned Pareto set, and how they answer queries together."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.differentiable.pareto_set import feasibility
from torchpps.differentiable.pareto_set.archive import Archive
from torchpps.differentiable.pareto_set.experts import Experts, features_of
from torchpps.differentiable.pareto_set.feasibility import Projected
from torchpps.differentiable.pareto_set.scalarizing import achievement
from torchpps.differentiable.pareto_set.scaling import ObjectiveScale, ParameterScale, ScaledProblem
from torchpps.problem.gradients import recording_gradients
from torchpps.problem.signs import flip_maximized

# The most designs that are projected together, which bounds the memory of their Jacobians.
_CANDIDATES_AT_ONCE = 1 << 14
# An archived design does not follow the preference smoothly, so it must be better by this much.
_ARCHIVE_PENALTY = 0.01
# A local expert that is this much worse than the global one and the archive is not projected.
_PROJECTION_CUTOFF = 0.03


class Candidates(NamedTuple):
    """Each expert's answer to each query and then the archive's: `(experts + 1, queries)`."""

    start: Tensor  # Standardized, and not yet projected.
    end: Projected
    value: Tensor  # The achievement function's; infinite where infeasible.

    def best(self) -> tuple[Tensor, Projected]:
        """`start` and `end` of each query's best feasible design, or else its least violated."""
        least, expert = self.value.min(0)
        expert = torch.where(least < torch.inf, expert, self.end.violation.argmin(0))
        index = expert, torch.arange(len(expert), device=expert.device)
        return self.start[index], Projected(*(values[index] for values in self.end))


@dataclass
class Mixture:
    """The experts and the archive each propose a design, and the best feasible one is taken.

    A query is a row of weights with a row of parameters.
    """

    scaled: ScaledProblem
    inputs: ParameterScale
    objectives: ObjectiveScale
    archive: Archive
    experts: Experts

    def candidates(self, weights: Tensor, rows: Tensor) -> Candidates:
        scaled, inputs = self.scaled, self.inputs(rows)
        proposed = self.experts(features_of(weights, inputs))
        weights, inputs = weights.detach(), inputs.detach()
        start = torch.cat([proposed, scaled.encode(self.archive(weights, inputs))[None]])
        ideal, ranges = self.objectives(inputs)

        def value_of(f: Tensor) -> Tensor:
            shortfall = (flip_maximized(f, scaled.problem.maximize) - ideal) / ranges
            return achievement(shortfall, weights).nan_to_num(torch.finfo(f.dtype).max)

        # The projection needs the problem's gradients even where the caller has switched them off.
        with recording_gradients():
            u, rows = scaled.clip(start.detach().nan_to_num()), rows.detach().clone()
            is_wanted = torch.ones_like(u[..., 0], dtype=torch.bool)
            if len(self.experts) > 1:
                f = scaled.evaluate(u.flatten(0, 1), rows.repeat(len(u), 1)).f.detach()
                value = value_of(f.unflatten(0, u.shape[:2]))
                is_wanted = value <= value[0].maximum(value[-1]) + _PROJECTION_CUTOFF
            end = feasibility.project(scaled, u, rows, is_wanted)
        value = value_of(end.f).masked_fill(end.violation > 0, torch.inf)
        value[-1] += _ARCHIVE_PENALTY
        return Candidates(start, end, value)

    def designs(self, weights: Tensor, rows: Tensor) -> Tensor:
        scaled = self.scaled
        if not len(weights):
            return weights.new_zeros(0, scaled.problem.variables)
        parts, size = [], _CANDIDATES_AT_ONCE // (len(self.experts) + 1)
        for some_weights, some_rows in zip(weights.split(size), rows.split(size), strict=True):
            start, end = self.candidates(some_weights, some_rows).best()
            if start.requires_grad:
                parts.append(feasibility.with_gradient(scaled, start, end, some_rows))
            else:
                parts.append(end.u)
        return scaled.decode(torch.cat(parts))
