"""A reference front that a user gives for a problem."""

import os
from typing import Any

from torch import Tensor

from torchpps.files.columns import default_objective_names
from torchpps.files.tables import read_points, read_table
from torchpps.problem.problem import Problem, with_front


def given_front(given: Any, problem: Problem, objectives: int | None) -> Tensor:
    """The points of a file or an array. `objectives` is their number, if that is known yet."""
    if isinstance(given, os.PathLike):
        given = read_points(given, problem.objective_names or _usual_names(given, objectives))
    front = with_front(problem, given).pareto_front()
    if objectives not in (None, front.shape[1]):
        raise ValueError(f"it has {front.shape[1]} columns; give one for each of {objectives}")
    return front


def _usual_names(file: os.PathLike[str], objectives: int | None) -> list[str]:
    if objectives is not None:
        return default_objective_names(None, objectives)
    table = read_table(file)
    return default_objective_names(table.header, len(table.rows[0].cells))
