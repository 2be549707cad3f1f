"""The Jacobian at one point of each run, for an algorithm that can use autograd but needs none."""

import logging

import torch
from torch import Tensor

from torchpps.engine.outcome import flip_maximized
from torchpps.engine.space import Space
from torchpps.problem.gradients import differentiate
from torchpps.problem.problem import Problem, repair_of, runs_outside_torch


def may_have_slopes(problem: Problem) -> bool:
    """Autograd sees nothing of a step between whole numbers, or of a repair."""
    is_smooth = not (problem.integers or problem.choices or problem.noisy)
    return is_smooth and not runs_outside_torch(problem) and repair_of(problem) is None


def slopes_at(x: Tensor, problem: Problem, space: Space) -> Tensor | None:
    """For the search's `x`, `(runs, 1, variables)`: `(runs, objectives + constraints, variables)`.

    None if the function cannot be differentiated. A fault of its own shows when it is next called.
    """
    try:
        _, (f, le, ge, eq) = differentiate(
            lambda x: problem.evaluate(space.decode(x)), x[:, 0], "it"
        )
    except Exception as error:
        logging.getLogger("torchpps").info("%s has no autograd: %s", problem.name, error)
        return None
    parts = flip_maximized(f.mT, problem.maximize).mT, le, None if ge is None else -ge, eq
    return torch.cat([part for part in parts if part is not None], dim=1).contiguous()
