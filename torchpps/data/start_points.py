"""Reads the `initial` argument: the points that each seed starts from."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpps.data.cells import named_options, sheet_of
from torchpps.data.reading import is_stored
from torchpps.data.variables import checked_points, option_positions, read_points
from torchpps.problem.problem import Problem
from torchpps.results.result import Result, load, merged
from torchpps.results.run import Found, Run, best_of, together
from torchpps.results.scoring import Scoring


class StartPoints(NamedTuple):
    """One seed's start points in float64, and what an earlier run found there, if one did."""

    x: Tensor
    earlier: Found | None = None
    run: Run | None = None  # That run, or one of its result.
    scoring: Scoring | None = None


def read_start_points(initial: Any, problem: Problem, seeds: Sequence[int]) -> list[StartPoints]:
    """A seed resumes its own run of a result, and otherwise the best of all its runs."""
    if isinstance(initial, str | os.PathLike) and is_stored(initial):
        initial = load(initial)
    if isinstance(initial, Run):
        return [_of_run(initial, best_of(initial), problem)] * len(seeds)
    if not isinstance(initial, Result):
        return [StartPoints(read_points("initial", initial, problem))] * len(seeds)
    own = {run.seed: run for run in initial if len(run.least_violated.x)}
    shared = merged(initial)
    shared = shared if len(shared.x) else together([best_of(run) for run in initial])
    starts = ((own[s], best_of(own[s])) if s in own else (initial[0], shared) for s in seeds)
    return [_of_run(run, found, problem, initial.scoring) for run, found in starts]


def _of_run(
    run: Run, found: Found, problem: Problem, scoring: Scoring | None = None
) -> StartPoints:
    if settings := run.settings:
        found = found._replace(x=_renumbered(found.x, settings, problem))
    return StartPoints(checked_points("initial", found.x, problem), found, run, scoring)


def _renumbered(x: Tensor, settings: Mapping[str, Any], problem: Problem) -> Tensor:
    """A result's points for a problem that lists the same variables or options in another order."""
    names, earlier = problem.variable_names, list(settings["variable_names"])
    if len(earlier) != len(names):
        return x
    order = [earlier.index(name) for name in names] if set(earlier) == set(names) else None
    x = x[:, order or list(range(len(names)))]
    choices = dict(settings["problem"].get("choices", ()))
    for index, options in named_options(problem).items():
        if was := choices.get(order[index] if order else index):
            cells = [str(was[int(place)]) for place in x[:, index].tolist() if place < len(was)]
            (column,) = sheet_of("initial", [names[index]], [cells]).columns
            x[:, index] = torch.from_numpy(option_positions(column, options))
    return x
