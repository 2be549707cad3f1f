"""The prices of the constraints that bind, for the table of designs that `torchpps run` prints."""

import logging
import time

import numpy as np

from torchpps.metrics.indicators import as_array
from torchpps.problem.problem import Problem, runs_outside_torch
from torchpps.results.designs import notable
from torchpps.results.result import Result

Rows = list[list[str]]
_MARK = "(binds)"
# Prices come unasked, so they must not hold up the summary.
_MOST_SECONDS, _MOST_VARIABLES = 10, 300
_TOO_SLOW = "The prices would take long, and are left out; torchpps.sensitivity gives them"


def with_prices(table: Rows, result: Result, problem: Problem) -> tuple[Rows, list[str]]:
    """`notable_table(result)` with a price in each cell that binds, and notes to go below."""
    if runs_outside_torch(problem) or not any(_MARK in cell for row in table for cell in row):
        return table, []
    try:
        return _priced(table, result, problem)
    except TimeoutError:
        return table, [_TOO_SLOW]
    except Exception:  # The function may fail off the points of the run, whose summary stands.
        logging.getLogger("torchpps").debug("the constraints get no prices", exc_info=True)
        return table, []


def _priced(table: Rows, result: Result, problem: Problem) -> tuple[Rows, list[str]]:
    # Imported here because scipy's optimizers take longer to import than a short run.
    from torchpps.differentiable.sensitivity.api import check_problem
    from torchpps.differentiable.sensitivity.derivatives import Derivatives
    from torchpps.differentiable.sensitivity.point import slopes_at

    check_problem(problem)
    if problem.variables > _MOST_VARIABLES:
        return table, [_TOO_SLOW]
    designs, names = list(notable(result.merged_front()).values()), result.objective_names
    function = Derivatives(problem, as_array(designs[0].x), time.monotonic() + _MOST_SECONDS)
    if not function.has_autograd:
        return table, []
    # A design's columns are its variables and then the function's rows.
    places = {name: i - problem.variables for i, name in enumerate(designs[0].table())}
    if linear := problem.linear_constraints:  # Its inequalities lie between the le and the ge.
        added = int((~linear.is_equality).sum())
        end = len(names) + len(function.spec.le) - added
        places = {name: i + added * (i >= end) for name, i in places.items()}
    priced, notes = [list(row) for row in table], []
    for index, heading in enumerate(table[0][1:]):
        binding = [row for row in priced if _MARK in row[1 + index]]
        if not binding:
            continue
        is_compromise = index == len(names)
        objective = 0 if is_compromise else index
        slopes = slopes_at(function, as_array(designs[index].x), objective, is_compromise)
        if np.isnan(slopes.rows).any():
            notes.append(f"{heading}: no prices, since no optimum was found near this design")
            continue
        prices = slopes.rows * (-1 if objective in problem.maximize else 1) + 0.0
        for row in binding:
            mark = f"(binds, price {prices[places[row[0]]]:.4g})"
            row[1 + index] = row[1 + index].replace(_MARK, mark)
        if not slopes.near_front:
            notes.append(f"{heading}: not yet optimal, so the prices are those of a better design")
        if not slopes.unique:
            notes.append(f"{heading}: the prices are not unique, and hold for loosening only")
    if priced != table:
        held = f" (compromise: in {names[0]}, others held)" * (len(names) > 1)
        notes.insert(0, f"A price is the change in the column's objective per unit loosened{held}")
    return priced, notes
