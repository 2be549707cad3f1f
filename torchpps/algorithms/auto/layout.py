"""What is settled before a run: its sizes, and the options that it chooses among."""

import math
from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.algorithms.auto import adaptation, jacobian, operators, subpopulation
from torchpps.algorithms.auto.operators import OPERATORS, SOURCES
from torchpps.algorithms.config import Task

# The decisions that are drawn for each child. The last five are 0 for no and 1 for yes.
DECISIONS = OPERATOR, EXPLORER_OPERATOR, SOURCE, PROJECTS, IS_FAR, IN_LOGS, CORRECTS = range(7)
_OPERATOR_FLOOR = 0.016  # An operator's least share, times its own `floor`.
_SOURCE_FLOORS = {"constrained": 0.15, "pushed": 0.1, "archived": 0.2}
_LEAST_SIZE, _USUAL_LEAST_SIZE, _MOST_SIZE = 4, 10, 300
_SIZE_PER_ROOT_OF_BUDGET = 0.38
_MANY_VARIABLES = 30


class Layout(NamedTuple):
    task: Task
    weights: subpopulation.Weights
    schedule: jacobian.Schedule
    options: adaptation.Options
    table: Tensor  # The traits of the operators.
    descends: Tensor  # This and the next are a flag for each operator.
    from_centre: Tensor
    pushes: bool
    projects: bool
    explores: bool


def working_size(variables: int, evaluations: int) -> int:
    """The points of a subpopulation and of a generation. More variables need more generations."""
    size = _SIZE_PER_ROOT_OF_BUDGET * math.sqrt(evaluations)
    size *= min(1, _MANY_VARIABLES / variables) ** 0.25
    size = min(max(round(size), _USUAL_LEAST_SIZE), _MOST_SIZE)
    return max(min(size, evaluations), _LEAST_SIZE)


def make_layout(task: Task, without: Collection[str]) -> Layout:
    """`without` names parts to leave out, for an ablation."""
    schedule = jacobian.make_schedule(task)
    pushes = task.constraints > 0 and "push" not in without
    projects = task.constraints > 0 and schedule.length > 0 and "projection" not in without
    descends = schedule.length > 0 and "descent" not in without
    floors: list[list[float | None]] = [
        [
            _OPERATOR_FLOOR * operator.floor
            if operator.floor and (descends or not operator.descent)
            else None
            for operator in OPERATORS.values()
        ],
        [operator.explorer_share or None for operator in OPERATORS.values()],
        [_SOURCE_FLOORS.get(name) if pushes or name != "pushed" else None for name in SOURCES],
        [0.1, 0.1 if projects else None],
        [0.3, 0.15],
        [0.15, None if "logarithms" in without else 0.15],
        [0.0, 0.2 if projects and "correction" not in without else None],
    ]
    return Layout(
        task,
        subpopulation.make_weights(task.children, task.objectives),
        schedule,
        adaptation.make_options(floors, adapts="adaptation" not in without),
        operators.tabulate(task.variables),
        torch.tensor(
            [operator.descent is not None for operator in OPERATORS.values()], device="cpu"
        ),
        torch.tensor([operator.from_centre for operator in OPERATORS.values()], device="cpu"),
        pushes,
        projects,
        "explorers" not in without,
    )
