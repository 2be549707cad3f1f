"""An evaluation in the signs of the search: objectives minimized, inequalities met below 0."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpps.problem.evaluation import Evaluation, signed_constraints


def flip_maximized(f: Tensor, maximize: Sequence[int]) -> Tensor:
    """Turns `(..., objectives)` from the user's signs to all minimized, or back."""
    if not maximize:
        return f
    columns = [-each if i in maximize else each for i, each in enumerate(f.unbind(-1))]
    return torch.stack(columns, -1)


def signed_values(evaluation: Evaluation, maximize: Sequence[int]) -> Tensor:
    """The minimized objectives and then the signed constraints, along the last axis."""
    f = flip_maximized(evaluation.f, maximize)
    return torch.cat([f, signed_constraints(evaluation)], dim=-1)


def checked_violation(evaluation: Evaluation) -> Tensor:
    """Each point's total violation, which is infinite for an invalid point."""
    return evaluation.violation.masked_fill(~evaluation.f.isfinite().all(-1), torch.inf)
