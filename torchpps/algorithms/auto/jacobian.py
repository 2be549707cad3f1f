"""Estimates the Jacobian at one point now and then, by autograd or by finite differences."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.algorithms.auto.models import step_units
from torchpps.algorithms.config import Task
from torchpps.ops.points import Points
from torchpps.ops.variation import Box, clip

_DIFFERENCE_STEP = {torch.float32: 5e-4, torch.float64: 1e-5}
_LEAST_STEP_ULPS = 200
_MOST_SHARE = 0.3  # Of the budget, for finite differences.
_MOST_ESTIMATES = 300  # More than this many in a run cost more time than they gain.
_LEAST_CYCLE, _MOST_CYCLE_FOR_TIME = 2, 8


class Schedule(NamedTuple):
    """Every `cycle` generations an estimate begins, which takes `length` of them; 0 for never."""

    cycle: int
    length: int
    points: int  # The first children of each of those generations, which serve the estimate.
    uses_autograd: bool = False


class Phase(NamedTuple):
    has_models: bool
    begins: bool
    measures: bool
    ends: bool


class Estimate(NamedTuple):
    """The flags and the counter are `(runs, 1)`."""

    centre: Points
    in_pushed: Tensor  # Whether the centre is of the pushed subpopulation.
    is_on: Tensor  # A run skips the estimates that do not seem to pay.
    is_first: Tensor  # Whether the run has finished none yet.
    next_variable: Tensor
    jacobian: Tensor  # (runs, objectives + constraints, variables)


def make_schedule(task: Task) -> Schedule:
    cycle = min(max(round(task.generations / _MOST_ESTIMATES), _LEAST_CYCLE), _MOST_CYCLE_FOR_TIME)
    fits = task.jacobian_cost + task.gradient_check_cost < task.children and task.generations > 1
    if task.has_autograd and fits and 2 * task.jacobian_cost <= task.variables:
        return Schedule(cycle, 1, 1, uses_autograd=True)
    if task.variables > _MOST_SHARE * task.children * task.generations:
        return Schedule(1, 0, 0)
    length = -(-task.variables // (task.children - task.children // 8))
    cycle = max(cycle, length, round(task.variables / task.children / _MOST_SHARE))
    return Schedule(cycle, length, -(-task.variables // length))


def phase_of(schedule: Schedule, generation: int) -> Phase:
    place, length = (generation - 1) % schedule.cycle, schedule.length
    measures = place < length
    return Phase(generation > length > 0, measures and not place, measures, place == length - 1)


def start(centre: Points, task: Task) -> Estimate:
    zero = torch.zeros_like(centre.penalty, dtype=torch.int64)
    jacobian = centre.x.new_zeros(len(zero), task.objectives + task.constraints, task.variables)
    return Estimate(centre, zero != 0, zero != 0, zero == 0, zero, jacobian)


def begun(estimate: Estimate, centre: Points, in_pushed: Tensor, is_on: Tensor) -> Estimate:
    """A run that skips this estimate keeps the centre of its last."""
    parts = zip(centre, estimate.centre, strict=True)
    return estimate._replace(
        centre=Points(*(new.where(is_on[..., None], old) for new, old in parts)),
        in_pushed=in_pushed.where(is_on, estimate.in_pushed),
        is_on=is_on,
        next_variable=torch.zeros_like(estimate.next_variable),
    )


def with_perturbations(
    x: Tensor, estimate: Estimate, count: int, box: Box, is_integer: Tensor
) -> Tensor:
    """`x` led by `count` copies of the centre, each moved a little in another variable."""
    centre, variables = estimate.centre.x, _due(estimate, count)
    step = step_units(centre, box, is_integer) * _DIFFERENCE_STEP[x.dtype]
    step = step.maximum(_LEAST_STEP_ULPS * torch.finfo(x.dtype).eps * centre.abs())
    step = step.masked_fill(is_integer, 1)
    there = torch.where(box.upper - centre >= centre - box.lower, centre + step, centre - step)
    there = clip(there, box.lower, box.upper).mT.gather(1, variables)
    moved = centre.expand(-1, count, -1).scatter(2, variables, there)
    return torch.cat([moved.where(estimate.is_on[..., None], x[:, :count]), x[:, count:]], dim=1)


def with_differences(estimate: Estimate, children: Points, count: int) -> Estimate:
    """With the columns that the first `count` children, which are perturbations, have measured."""
    centre, variables = estimate.centre, _due(estimate, count)
    steps = (children.x[:, :count] - centre.x).gather(2, variables)
    constraints = (children.constraints[:, :count] - centre.constraints).mT
    rises = torch.cat([children.f[..., :count] - centre.f, constraints], dim=1)
    jacobian = estimate.jacobian.scatter(2, variables.mT.expand_as(rises), rises / steps.mT)
    return estimate._replace(next_variable=estimate.next_variable + count, jacobian=jacobian)


def _due(estimate: Estimate, count: int) -> Tensor:
    """The variables that this generation perturbs, `(runs, count, 1)`."""
    variables = estimate.next_variable + torch.arange(count, device=estimate.jacobian.device)
    return (variables % estimate.jacobian.shape[2])[..., None]
