"""Turns the `initial` argument into starting points for each seed."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchpps.files.tables import read_points
from torchpps.metrics.indicators import as_array
from torchpps.problem.problem import Problem
from torchpps.results.result import Result, load
from torchpps.results.run import Run


def starting_points(
    initial: Any, problem: Problem, seeds: Sequence[int], most: int
) -> list[Tensor]:
    """At most `most` points for each seed, in float64. A seed resumes its own run of a result."""
    if isinstance(initial, str | os.PathLike):
        initial = (
            load(initial) if _is_stored(initial) else read_points(initial, problem.variable_names)
        )
    if not isinstance(initial, Result):
        shared = initial.least_violated.x if isinstance(initial, Run) else initial
        return [_checked(shared, problem, most)] * len(seeds)
    own = {run.seed: run.least_violated.x for run in initial if len(run.least_violated.x)}
    merged = initial.merged_front().x
    shared = merged if len(merged) else torch.cat([run.least_violated.x for run in initial])
    return [_checked(own.get(seed, shared), problem, most) for seed in seeds]


def _is_stored(path: Any) -> bool:
    """Whether the file starts as safetensors does: the header's length, then a JSON object."""
    with Path(path).open("rb") as file:
        return file.read(9)[4:] == b"\0\0\0\0{"


def _checked(given: Any, problem: Problem, most: int) -> Tensor:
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
    slack = 1e-6 * torch.maximum(problem.lower.abs(), problem.upper.abs())
    is_outside = ~((x >= problem.lower - slack) & (x <= problem.upper + slack))
    if is_outside.any():
        row, column = is_outside.nonzero()[0].tolist()
        raise ValueError(
            f"initial point {row} has {problem.variable_names[column]} = {x[row, column]:g}, "
            f"outside [{problem.lower[column]:g}, {problem.upper[column]:g}]; move or drop it"
        )
    return x[torch.linspace(0, len(x) - 1, min(len(x), most), device="cpu").round().long()]
