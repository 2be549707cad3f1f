"""A cell: all seeds of one algorithm on one problem, run wherever there is room."""

import time
import traceback
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from torchpps.algorithms import Algorithm
from torchpps.engine.optimizer import Optimizer
from torchpps.files import storage
from torchpps.metrics.estimates import FINAL_FRONTS
from torchpps.minimization import minimize
from torchpps.results.result import scoring_of, to_parts
from torchpps.study.entries import Recipe

_SECONDS_BETWEEN_REPORTS = 0.5


@dataclass(frozen=True, eq=False)
class Cell:
    """Everything that a worker needs. `problem` and `algorithm` are labels."""

    problem: str
    algorithm: str
    recipe: Recipe
    method: Algorithm
    settings: dict[str, Any]
    device: str
    compile: bool

    def __str__(self) -> str:
        return f"{self.algorithm} on {self.problem}"


class Outcome(NamedTuple):
    """The bytes of a finished cell's file, or else why it failed, the gist on the first line."""

    content: bytes | None
    failure: str = ""
    warnings: tuple[str, ...] = ()


def run_cell(cell: Cell, report: Callable[[float], None] = lambda share: None) -> Outcome:
    """Run `cell`, calling `report` now and then with the share that is done."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        try:
            content, failure = _optimize(cell, report), ""
        except (Exception, SystemExit) as error:
            content, failure = None, f"{type(error).__name__}: {error}\n\n{traceback.format_exc()}"
    return Outcome(content, failure, tuple(dict.fromkeys(str(each.message) for each in caught)))


def _optimize(cell: Cell, report: Callable[[float], None]) -> bytes:
    problem, budget = cell.recipe.build(), cell.settings["evaluations"]
    started = due = time.monotonic()

    def watch(optimizer: Optimizer) -> None:
        nonlocal due
        if (now := time.monotonic()) >= due:
            due = now + _SECONDS_BETWEEN_REPORTS
            report(optimizer.evaluations_used / budget)

    result = minimize(
        problem,
        cell.method,
        seeds=cell.settings["seeds"],
        evaluations=budget,
        device=cell.device,
        dtype=cell.settings["dtype"],
        compile=cell.compile,
        callback=watch,
    )
    record = {
        "problem": cell.problem,
        "algorithm": cell.algorithm,
        "compile": cell.compile,
        "seconds": time.monotonic() - started,
    }
    tensors, header = to_parts(result)
    has_front = scoring_of(result).true_front is not None
    if has_front:
        tensors |= {"scores.igd": result.igd(), "scores.igd_plus": result.igd_plus()}
    # Otherwise the reference point depends on what the other algorithms find.
    if has_front or problem.reference_point is not None:
        fronts = [run.f for run in result]
        tensors["scores.hv"] = scoring_of(result).hypervolumes(fronts, None, FINAL_FRONTS)
    return storage.encode(tensors, header | {"cell": record})
