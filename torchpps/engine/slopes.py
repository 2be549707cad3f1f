"""The Jacobian at one point of each run, for an algorithm that can use autograd but needs none."""

import logging

import torch
from torch import Tensor

from torchpps.engine.outcome import flip_maximized, signed_values
from torchpps.engine.space import Space
from torchpps.ops import random
from torchpps.problem.gradients import differentiate
from torchpps.problem.problem import Problem, repair_of, runs_outside_torch

_TRIAL_STEP = 2e-4  # Of each variable's range.
_MISMATCH, _ROUNDING_ULPS = 0.2, 30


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


def slopes_are_true(problem: Problem, space: Space) -> bool:
    """Whether autograd foretells a short step, which it does not after `round` or `detach`.

    It costs a Jacobian and three evaluations. The point is the same for any seeds, so that a run
    does not depend on its batch.
    """
    span, key = space.upper - space.lower, random.seed_keys([0], space.lower.device)
    u_place, u_step = random.uniforms(key, [len(span)] * 2, span.dtype)
    x, step = space.lower + (0.1 + 0.8 * u_place) * span, _TRIAL_STEP * (2 * u_step - 1) * span
    if (slopes := slopes_at(x[None], problem, space)) is None:
        return False
    line = torch.cat([x - step, x, x + step])
    try:
        with torch.no_grad():
            told = problem.evaluate(space.decode(line))
    except Exception:  # As above: a function may rely on the size of its batch.
        return False
    values = signed_values(told, problem.maximize)
    if values.shape[1] != slopes.shape[1]:
        return False
    (before, here, after), kind = values, torch.finfo(span.dtype)
    rise, terms = after - before, slopes[0] * (line[2] - line[0])
    rounding = _ROUNDING_ULPS * kind.eps * here.abs() + kind.tiny**0.5
    slack = _MISMATCH * terms.norm(dim=1) + 2 * (before + after - 2 * here).abs() + rounding
    agrees = (terms.sum(1) - rise).abs() <= slack
    return bool(((agrees & terms.isfinite().all(1)) | ~values.isfinite().all(0)).all())
