"""A reference front that a user gives for a problem."""

import os
import re
from pathlib import Path
from typing import Any

from torch import Tensor

from torchpps.files.tables import read_points, read_table
from torchpps.problem.problem import Problem, with_front


def given_front(given: Any, problem: Problem, objectives: int | None) -> Tensor:
    """The points of a file or an array. `objectives` is their number, if that is known yet."""
    if isinstance(given, os.PathLike):
        count = objectives or _columns_in(Path(given))
        given = read_points(given, problem.objective_names or [f"f{i + 1}" for i in range(count)])
    front = with_front(problem, given).pareto_front()
    if objectives not in (None, front.shape[1]):
        raise ValueError(f"it has {front.shape[1]} columns; give one for each of {objectives}")
    return front


def _columns_in(file: Path) -> int:
    table = read_table(file)
    numbered = sum(bool(re.fullmatch(r"[fF]\d+", name)) for name in table.header or ())
    return numbered or len(table.rows[0].cells)
