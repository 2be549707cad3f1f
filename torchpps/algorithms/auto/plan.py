"""What is settled before a run: its sizes, and the options that it chooses among."""

import math
from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.algorithms.auto import choices, lines, moves, survey
from torchpps.algorithms.auto.moves import MOVES, SOURCES
from torchpps.algorithms.base import Task

# The decisions that are drawn for each child. The last five are 0 for no and 1 for yes.
DECISIONS = MOVE, EXPLORER_MOVE, SOURCE, PROJECTS, IS_FAR, IN_LOGS, CORRECTS = range(7)
_MOVE_FLOOR = 0.016  # A move's least share, times its own `floor`.
_SOURCE_FLOORS = {"constrained": 0.15, "pushed": 0.1, "archived": 0.2}
_LEAST_SIZE, _USUAL_LEAST_SIZE, _MOST_SIZE = 4, 10, 300
_SIZE_PER_ROOT_OF_BUDGET = 0.38
_MANY_VARIABLES = 30


class Plan(NamedTuple):
    task: Task
    weights: lines.Weights
    calendar: survey.Calendar
    menu: choices.Menu
    table: Tensor  # The traits of the moves.
    descends: Tensor  # This and the next are a flag for each move.
    from_centre: Tensor
    pushes: bool
    projects: bool
    explores: bool


def working_size(variables: int, evaluations: int) -> int:
    """The points of a line and of a generation. More variables need more generations."""
    size = _SIZE_PER_ROOT_OF_BUDGET * math.sqrt(evaluations)
    size *= min(1, _MANY_VARIABLES / variables) ** 0.25
    size = min(max(round(size), _USUAL_LEAST_SIZE), _MOST_SIZE)
    return max(min(size, evaluations), _LEAST_SIZE)


def make_plan(task: Task, without: Collection[str]) -> Plan:
    """`without` names parts to leave out, for an ablation."""
    calendar = survey.make_calendar(task)
    pushes = task.constraints > 0 and "push" not in without
    projects = task.constraints > 0 and calendar.turns > 0 and "projection" not in without
    descends = calendar.turns > 0 and "descent" not in without
    floors: list[list[float | None]] = [
        [
            _MOVE_FLOOR * move.floor if move.floor and (descends or not move.descent) else None
            for move in MOVES.values()
        ],
        [move.explorer_share or None for move in MOVES.values()],
        [_SOURCE_FLOORS.get(name) if pushes or name != "pushed" else None for name in SOURCES],
        [0.1, 0.1 if projects else None],
        [0.3, 0.15],
        [0.15, None if "logarithms" in without else 0.15],
        [0.0, 0.2 if projects and "correction" not in without else None],
    ]
    return Plan(
        task,
        lines.make_weights(task.children, task.objectives),
        calendar,
        choices.make_menu(floors, adapts="adaptation" not in without),
        moves.tabulate(task.variables),
        torch.tensor([move.descent is not None for move in MOVES.values()], device="cpu"),
        torch.tensor([move.from_centre for move in MOVES.values()], device="cpu"),
        pushes,
        projects,
        "explorers" not in without,
    )
