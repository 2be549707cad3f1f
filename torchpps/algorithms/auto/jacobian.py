"""Estimates the Jacobian at one point now and then, by autograd or by finite differences."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpps.algorithms.auto import clipping
from torchpps.algorithms.auto.models import step_units
from torchpps.algorithms.config import Task
from torchpps.ops.points import Points
from torchpps.ops.variation import Box, clip

_DIFFERENCE_STEP = {torch.float32: 5e-4, torch.float64: 1e-5}
_LEAST_STEP_ULPS = 200
_LARGEST_STEP, _MOST_GROWTH, _MOST_SHRINKAGE = 0.05, 30, 0.5
_TINY = 1 / 256  # The test point's step, as a share of the others'.
_SIGNAL_TO_NOISE = 30
_COARSE = 0.05  # A row whose values are this share of their range apart is a step function.
_MOST_SHARE = 0.3  # Of the budget, for finite differences.
# More estimates than these in a run cost more time than they gain.
_MOST_BY_DIFFERENCES, _MOST_BY_AUTOGRAD = 300, 180
_LEAST_CYCLE, RARE_CYCLE = 2, 8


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
    has_no_model: Tensor
    next_variable: Tensor
    step: Tensor  # Of finite differences, in the `step_units`.
    is_smooth: Tensor  # Whether a row has ever followed a tiny step, (runs, rows, 1).
    clipped: clipping.Clipping
    jacobian: Tensor  # (runs, objectives + constraints, variables)


def make_schedule(task: Task, is_rare: bool) -> Schedule:
    """With autograd it `is_rare` where other gradients take its place in between."""

    def cycle_for(estimates: int) -> int:
        return min(max(round(task.generations / estimates), _LEAST_CYCLE), RARE_CYCLE)

    fits = task.jacobian_cost + task.gradient_check_cost < task.children and task.generations > 1
    if task.has_autograd and fits and 2 * task.jacobian_cost <= task.variables:
        return Schedule(
            RARE_CYCLE if is_rare else cycle_for(_MOST_BY_AUTOGRAD), 1, 1, uses_autograd=True
        )
    is_all_keys = sum(map(len, task.orderings)) == task.variables
    if is_all_keys or task.variables > _MOST_SHARE * task.children * task.generations:
        return Schedule(1, 0, 0)
    length = -(-task.variables // (task.children - max(task.children // 8, 1)))
    cycle = max(
        cycle_for(_MOST_BY_DIFFERENCES), length, round(task.variables / task.children / _MOST_SHARE)
    )
    return Schedule(cycle, length, -(-task.variables // length) + 1)


def phase_of(schedule: Schedule, generation: int) -> Phase:
    place, length = (generation - 1) % schedule.cycle, schedule.length
    measures = place < length
    return Phase(generation > length > 0, measures and not place, measures, place == length - 1)


def start(centre: Points, task: Task) -> Estimate:
    zero = torch.zeros_like(centre.penalty, dtype=torch.int64)
    jacobian = centre.x.new_zeros(len(zero), task.objectives + task.constraints, task.variables)
    step = torch.full_like(centre.penalty, _DIFFERENCE_STEP[centre.x.dtype])
    rows = jacobian[..., :1] != 0, clipping.start(centre)
    return Estimate(centre, zero != 0, zero != 0, zero == 0, zero, step, *rows, jacobian)


def perturbations(estimate: Estimate, points: int, box: Box, is_integer: Tensor) -> Tensor:
    """Copies of the centre: each moved in one variable, and last a test point.

    The test point moves all those variables, but so little that a smooth function is linear there.
    """
    centre, count = estimate.centre.x, points - 1
    step = step_units(centre, box, is_integer) * estimate.step[..., None]
    step = step.maximum(_LEAST_STEP_ULPS * torch.finfo(centre.dtype).eps * centre.abs())
    step = step.masked_fill(is_integer, 1)
    there = torch.where(box.upper - centre >= centre - box.lower, centre + step, centre - step)
    there, variables = clip(there, box.lower, box.upper), _due(estimate, count)
    moved = centre.expand(-1, count, -1).scatter(2, variables, there.mT.gather(1, variables))
    nearby = (centre + _TINY * (there - centre)).where(~is_integer, centre)
    test = centre.scatter(2, variables.mT, nearby.gather(2, variables.mT))
    return torch.cat([moved, test], dim=1)


def with_differences(estimate: Estimate, children: Points, points: int) -> Estimate:
    """With the columns that the first `points` children have measured, and the next step."""
    centre, count = estimate.centre, points - 1
    variables = _due(estimate, count).mT
    values = torch.cat([children.f, children.constraints.mT], dim=1)
    rises = values[..., :points] - torch.cat([centre.f, centre.constraints.mT], dim=1)
    moves = children.x[:, :points] - centre.x
    columns = rises[..., :count] / moves[:, :count].gather(2, variables.mT).mT
    test_move = moves[:, count:].gather(2, variables)
    step, is_smooth = _next_step(estimate, values, rises, columns * test_move, test_move != 0)

    # A difference that ends where a constraint is clipped understates its slope.
    clipped, places = clipping.noticed(estimate.clipped, children), variables.expand_as(columns)
    is_cut = _of_all_rows(clipping.is_hidden(clipped, children)[..., :count], centre)
    earlier = estimate.jacobian.gather(2, places)
    columns = earlier.where(is_cut & (earlier * columns > columns * columns), columns)
    following = estimate._replace(
        next_variable=estimate.next_variable + count, step=step, is_smooth=is_smooth
    )
    return _with_jacobian(following, estimate.jacobian.scatter(2, places, columns), clipped)


def with_gradients(estimate: Estimate, children: Points, jacobian: Tensor) -> Estimate:
    return _with_jacobian(estimate, jacobian, clipping.noticed(estimate.clipped, children))


def _with_jacobian(estimate: Estimate, jacobian: Tensor, clipped: clipping.Clipping) -> Estimate:
    """A clipped constraint that is met at the centre keeps the last gradient that it showed."""
    centre, objectives = estimate.centre, estimate.centre.f.shape[1]
    is_new = ~_of_all_rows(clipping.is_hidden(clipped, centre), centre)
    return estimate._replace(
        jacobian=jacobian.where(is_new, estimate.jacobian),
        clipped=clipping.with_models(
            clipped, centre, jacobian[:, objectives:], is_new[:, objectives:]
        ),
    )


def _of_all_rows(of_constraints: Tensor, like: Points) -> Tensor:
    """Flags for the constraints, after a False for each objective."""
    return pad(of_constraints, (0, 0, like.f.shape[1], 0))


def _next_step(
    estimate: Estimate, values: Tensor, rises: Tensor, predicted: Tensor, is_real: Tensor
) -> tuple[Tensor, Tensor]:
    """A step at which every row's largest difference stands out from its noise or its rounding.

    The test point's error is the noise. If it shows no change at all, the row may be rounded, and
    the least gap between its `values` in this generation bounds the unit.
    """
    seen, differences = rises[..., -1:], rises[..., :-1].abs().nan_to_num(0.0, 0.0)
    signal = (differences * is_real).amax(2, keepdim=True)
    noise = (seen - predicted.nan_to_num(0.0, 0.0, 0.0).sum(2, keepdim=True)).abs()
    gaps = values.sort(2).values.diff(dim=2).nan_to_num(0.0, 0.0, 0.0)
    unit = gaps.where(gaps > 0, torch.inf).amin(2, keepdim=True)
    # Rounding cannot explain a row that has been smooth, that steps, or that only integers move.
    is_flat = estimate.is_smooth | (unit > _COARSE * gaps.sum(2, keepdim=True))
    is_flat = is_flat | ((signal == 0) & (differences.amax(2, keepdim=True) > 0))
    noise = noise.where(seen != 0, unit.masked_fill(is_flat, 0))
    growth = (_SIGNAL_TO_NOISE * noise / signal).nan_to_num(0.0, _MOST_GROWTH).amax(1)
    step = estimate.step * growth.clamp(_MOST_SHRINKAGE, _MOST_GROWTH)
    step = step.clamp(_DIFFERENCE_STEP[step.dtype], _LARGEST_STEP)
    return step, estimate.is_smooth | (noise < 0.1 * seen.abs())


def _due(estimate: Estimate, count: int) -> Tensor:
    """The variables that this generation perturbs, `(runs, count, 1)`."""
    variables = estimate.next_variable + torch.arange(count, device=estimate.jacobian.device)
    return (variables % estimate.jacobian.shape[2])[..., None]
