"""Reads the `initial` argument: the points that each seed starts from."""

import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpps.files.columns import named_rows
from torchpps.files.tables import option_position, point_rows, read_table
from torchpps.metrics.indicators import as_array
from torchpps.problem.problem import Problem
from torchpps.problem.variables import is_catalogue
from torchpps.results.designs import table_of
from torchpps.results.result import Result, load, merged, scoring_of
from torchpps.results.run import Found, Run, Solutions, best_of, settings_of, together
from torchpps.results.scoring import Scoring


class StartPoints(NamedTuple):
    """One seed's start points in float64, and what an earlier run found there, if one did."""

    x: Tensor
    earlier: Found | None = None
    run: Run | None = None  # That run, or one of its result.
    scoring: Scoring | None = None


def read_start_points(initial: Any, problem: Problem, seeds: Sequence[int]) -> list[StartPoints]:
    """A seed resumes its own run of a result, and otherwise the best of all its runs."""
    if isinstance(initial, str | os.PathLike):
        if not _is_stored(initial):
            return [StartPoints(_from_file(initial, problem))] * len(seeds)
        initial = load(initial)
    if isinstance(initial, Run):
        found = best_of(initial)
        if settings := settings_of(initial):
            found = found._replace(x=_renumbered(found.x, settings, problem))
        return [StartPoints(_checked(found.x, problem), found, initial)] * len(seeds)
    if not isinstance(initial, Result):
        return [StartPoints(_from_memory(initial, problem))] * len(seeds)
    own = {run.seed: run for run in initial if len(run.least_violated.x)}
    shared = merged(initial)
    shared = shared if len(shared.x) else together([best_of(run) for run in initial])

    def of_run(run: Run, found: Found) -> StartPoints:
        x = _renumbered(found.x, initial.settings, problem)
        return StartPoints(_checked(x, problem), found._replace(x=x), run, scoring_of(initial))

    return [
        of_run(own[s], best_of(own[s])) if s in own else of_run(initial[0], shared) for s in seeds
    ]


def _is_stored(path: Any) -> bool:
    """Whether the file starts as safetensors does: the header's length, then a JSON object."""
    with Path(path).open("rb") as file:
        return file.read(9)[4:] == b"\0\0\0\0{"


def _named_options(problem: Problem) -> dict[int, Sequence[str]]:
    return {i: options for i, options in problem.choices.items() if not is_catalogue(options)}


def _from_file(path: Any, problem: Problem) -> Tensor:
    names, options = problem.variable_names, _named_options(problem)
    table = read_table(path, [*names, *(name for each in options.values() for name in each)])
    rows = point_rows(table, names, options)
    return _checked(rows, problem, lambda row: f"{table.path}, line {table.rows[row].line}")


def _from_memory(given: Any, problem: Problem) -> Tensor:
    if set(problem.variable_names) <= set(table := table_of(given)):
        given = {name: table[name] for name in problem.variable_names}
    points = named_rows("initial", given, problem.variable_names)
    is_named = points is not given
    if isinstance(points, Solutions):
        points = points.x
    if (options := _named_options(problem)) and not isinstance(points, Tensor):
        rows = points.tolist() if hasattr(points, "tolist") else points
        if isinstance(rows, list | tuple) and rows:
            rows = rows if hasattr(rows[0], "__len__") and not isinstance(rows[0], str) else [rows]
            points = [
                [_number(cell, options.get(i, ()), row, is_named) for i, cell in enumerate(cells)]
                for row, cells in enumerate(rows)
            ]
    return _checked(points, problem)


def _number(cell: Any, options: Sequence[str], row: int, is_named: bool) -> Any:
    """An option's position. pandas reads a name such as "316" as a number."""
    if options and (isinstance(cell, str) or (is_named and str(cell) in options)):
        return option_position(f"initial point {row}", str(cell), options)
    return cell


def _renumbered(x: Tensor, settings: dict[str, Any], problem: Problem) -> Tensor:
    """A result's points for a problem that lists the same variables or options in another order."""
    names, earlier = problem.variable_names, list(settings["variable_names"])
    if len(earlier) != len(names):
        return x
    order = [earlier.index(name) for name in names] if set(earlier) == set(names) else None
    x, choices = (
        x[:, order or list(range(len(names)))],
        dict(settings["problem"].get("choices", ())),
    )
    for index, options in _named_options(problem).items():
        if was := choices.get(order[index] if order else index):
            cells = (str(was[int(place)]) for place in x[:, index].tolist() if place < len(was))
            x[:, index] = x.new_tensor([option_position("initial", c, options) for c in cells])
    return x


def _checked(
    given: Any, problem: Problem, place: Callable[[int], str] = "initial point {}".format
) -> Tensor:
    try:
        x = torch.from_numpy(as_array(given).copy())
    except (TypeError, ValueError):
        raise TypeError(
            f"initial must be points, a result or a file's path, got {type(given).__name__}"
        ) from None
    if x.ndim not in (1, 2) or x.shape[-1] != problem.variables or not x.numel():
        raise ValueError(
            f"initial has shape {tuple(x.shape)}, expected (points, {problem.variables})"
        )
    x = x.reshape(-1, problem.variables)
    # Points that were rounded to float32 or printed may lie a hair outside.
    low, high = problem.lower, problem.upper
    slack = 1e-6 * torch.maximum(low.abs(), high.abs())
    slack[list(problem.log)] = 1e-6 * low[list(problem.log)]
    is_wrong = ~((x >= low - slack) & (x <= high + torch.maximum(slack, 1e-6 * high)))
    for index, options in problem.choices.items():
        listed = x.new_tensor(options if is_catalogue(options) else range(len(options)))
        is_wrong[:, index] = ~torch.isclose(x[:, index, None], listed, rtol=1e-5, atol=0).any(1)
    if is_wrong.any():
        row, column = is_wrong.nonzero()[0].tolist()
        rule = f"outside [{low[column]:g}, {high[column]:g}]"
        raise ValueError(
            f"{place(row)} has {problem.variable_names[column]} = {x[row, column]:g}, "
            f"{'not among its choices' if column in problem.choices else rule}; move or drop it"
        )
    for group in problem.permutations:
        is_wrong = (x[:, group].sort().values != torch.arange(len(group), device="cpu")).any(1)
        if is_wrong.any():
            first, last = (problem.variable_names[index] for index in (group[0], group[-1]))
            raise ValueError(
                f"{place(int(is_wrong.nonzero()[0]))} has no ordering in {first} to {last}; "
                f"give each of 0 to {len(group) - 1} once"
            )
    integers = list(problem.integers)
    is_fraction = (x - x.round())[:, integers].abs() > 1e-3
    if is_fraction.any():
        row, column = is_fraction.nonzero()[0].tolist()
        name, value = problem.variable_names[integers[column]], x[row, integers[column]]
        message = f"{place(row)} has {name} = {value:g}, which is rounded, as {name} is an integer"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return x
