"""Measures the slopes at one point now and then: by autograd, or by probing each variable."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.algorithms.auto.models import step_units
from torchpps.algorithms.base import Task
from torchpps.ops.points import Points
from torchpps.ops.variation import Box, clip

_PROBE_STEP = {torch.float32: 5e-4, torch.float64: 1e-5}
_LEAST_PROBE_ULPS = 200
_MOST_SHARE = 0.3  # Of the budget, for probes.
_MOST_SURVEYS = 300  # Beyond this many a run, their time shows more than their gain.
_LEAST_CYCLE, _MOST_CYCLE_FOR_TIME = 2, 8


class Calendar(NamedTuple):
    """Every `cycle` generations a survey begins, which lasts for `turns` of them; 0 for never."""

    cycle: int
    turns: int
    probes: int  # In each turn. With none, the engine differentiates.


class Phase(NamedTuple):
    has_models: bool
    begins: bool
    probes: bool
    ends: bool


class Survey(NamedTuple):
    centre: Points
    in_pushed: Tensor  # Whether the centre is of the pushed line, (runs, 1).
    is_on: Tensor  # A run skips the surveys that do not seem to pay.
    next_variable: Tensor
    slopes: Tensor  # (runs, objectives + constraints, variables)


def make_calendar(task: Task) -> Calendar:
    cycle = min(max(round(task.generations / _MOST_SURVEYS), _LEAST_CYCLE), _MOST_CYCLE_FOR_TIME)
    fits = task.jacobian_cost + task.trial_cost < task.children
    if task.has_autograd and fits and 2 * task.jacobian_cost <= task.variables:
        return Calendar(cycle, 1, 0)
    if task.variables > _MOST_SHARE * task.children * task.generations:
        return Calendar(1, 0, 0)
    turns = -(-task.variables // (task.children - task.children // 8))
    cycle = max(cycle, turns, round(task.variables / task.children / _MOST_SHARE))
    return Calendar(cycle, turns, -(-task.variables // turns))


def phase_of(generation: int, calendar: Calendar) -> Phase:
    cycle, turns, probes = calendar
    turn = (generation - 1) % cycle
    is_under_way = turn < turns
    return Phase(
        generation > turns > 0,
        is_under_way and not turn,
        is_under_way and probes > 0,
        turn == turns - 1,
    )


def start(centre: Points, task: Task) -> Survey:
    zero = torch.zeros_like(centre.penalty, dtype=torch.int64)
    slopes = centre.x.new_zeros(len(zero), task.objectives + task.constraints, task.variables)
    return Survey(centre, zero != 0, zero == 0, zero, slopes)


def begun(survey: Survey, centre: Points, in_pushed: Tensor, is_on: Tensor) -> Survey:
    """A run that skips this survey keeps the centre of its last."""
    parts = zip(centre, survey.centre, strict=True)
    centre = Points(*(new.where(is_on[..., None], old) for new, old in parts))
    in_pushed = in_pushed.where(is_on, survey.in_pushed)
    return Survey(centre, in_pushed, is_on, torch.zeros_like(survey.next_variable), survey.slopes)


def with_probes(x: Tensor, survey: Survey, count: int, box: Box, is_integer: Tensor) -> Tensor:
    """`x` led by `count` copies of the centre, each moved a little in another variable."""
    centre, variables = survey.centre.x, _due(survey, count)
    step = step_units(centre, box, is_integer) * _PROBE_STEP[x.dtype]
    step = step.maximum(_LEAST_PROBE_ULPS * torch.finfo(x.dtype).eps * centre.abs())
    step = step.masked_fill(is_integer, 1)
    there = torch.where(box.upper - centre >= centre - box.lower, centre + step, centre - step)
    there = clip(there, box.lower, box.upper).mT.gather(1, variables)
    probes = centre.expand(-1, count, -1).scatter(2, variables, there)
    return torch.cat([probes.where(survey.is_on[..., None], x[:, :count]), x[:, count:]], dim=1)


def with_differences(survey: Survey, children: Points, count: int) -> Survey:
    """The slopes that the first `count` children, which are probes, have measured."""
    centre, variables = survey.centre, _due(survey, count)
    steps = (children.x[:, :count] - centre.x).gather(2, variables)
    constraints = (children.constraints[:, :count] - centre.constraints).mT
    rises = torch.cat([children.f[..., :count] - centre.f, constraints], dim=1)
    slopes = survey.slopes.scatter(2, variables.mT.expand_as(rises), rises / steps.mT)
    return Survey(*survey[:3], survey.next_variable + count, slopes)


def _due(survey: Survey, count: int) -> Tensor:
    """The variables of this turn's probes, `(runs, count, 1)`."""
    variables = survey.next_variable + torch.arange(count, device=survey.slopes.device)
    return (variables % survey.slopes.shape[2])[..., None]
