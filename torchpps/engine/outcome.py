"""A generation's evaluation, in the form that the search takes."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.problem.evaluation import Evaluation, signed_constraints, violations
from torchpps.problem.outputs import flat_extras


class Outcome(NamedTuple):
    f: Tensor  # Minimized, (runs, objectives, points).
    misses: Tensor  # This and the next two are (runs, points, columns).
    constraints: Tensor
    extras: Tensor
    evaluated: Tensor  # What `f` and `misses` are differentiated by.
    equality_count: int = 0  # They are the last constraints.
    tolerance: float = 0.0

    def equalities(self) -> tuple[Tensor, Tensor]:
        """Which constraints are equalities, and each one's tolerance: (runs, 1, constraints)."""
        runs, _, count = self.misses.shape
        is_equality = torch.arange(count, device=self.f.device) >= count - self.equality_count
        is_equality = is_equality.repeat(runs, 1, 1)
        return is_equality, is_equality.to(self.f.dtype) * self.tolerance


def outcome_of(
    evaluation: Evaluation, x: Tensor, maximize: Sequence[int], carried: Tensor | None = None
) -> Outcome:
    """For an `evaluation` that is matched to the points `x`. `carried` follows its extras."""
    signed, further = signed_constraints(evaluation), flat_extras(evaluation)
    if carried is not None:
        further.append(carried)
    return Outcome(
        flip_maximized(evaluation.f, maximize).mT,
        violations(evaluation, signed),
        signed.detach(),
        torch.cat(further, dim=-1).detach() if further else x.new_empty((*x.shape[:2], 0)),
        x,
        0 if evaluation.eq is None else evaluation.eq.shape[-1],
        evaluation.tolerance,
    )


def signed_values(evaluation: Evaluation, maximize: Sequence[int]) -> Tensor:
    """The minimized objectives and then the signed constraints, along the last axis."""
    f = flip_maximized(evaluation.f, maximize)
    return torch.cat([f, signed_constraints(evaluation)], dim=-1).detach()


def flip_maximized(f: Tensor, maximize: Sequence[int]) -> Tensor:
    """Turns `(..., objectives)` from the user's signs to all minimized, or back."""
    if not maximize:
        return f
    return torch.stack(
        [-each if i in maximize else each for i, each in enumerate(f.unbind(-1))], -1
    )
