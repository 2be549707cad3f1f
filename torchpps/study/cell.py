"""A cell: all seeds of one algorithm on one problem, run wherever there is room."""

import functools
import hashlib
import pickle
import time
import traceback
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import torch

from torchpps.files import storage
from torchpps.metrics.estimates import FINAL_FRONTS
from torchpps.minimization import minimize
from torchpps.problem.problem import Problem
from torchpps.results.result import Result, scoring_of, to_parts
from torchpps.study.parcel import Parcel, Undelivered
from torchpps.study.pools import ending_pools
from torchpps.study.recipes import AlgorithmRecipe, ProblemRecipe
from torchpps.study.rival import Rival
from torchpps.study.script import Script

_SECONDS_BETWEEN_REPORTS = 0.5


@dataclass(frozen=True, eq=False)
class Cell:
    """Everything that a worker needs. `problem` and `algorithm` are labels."""

    problem: str
    algorithm: str
    recipe: ProblemRecipe
    method: AlgorithmRecipe
    settings: dict[str, Any]
    device: str
    compile: bool
    default_dtype: torch.dtype  # A script that sets it does not run in the workers.

    @property
    def parcels(self) -> list[Parcel]:
        sources = self.recipe.source, self.method.source
        return [source for source in sources if isinstance(source, Parcel)]

    @property
    def origin(self) -> dict[str, str]:
        """Where its parts come from, as far as that is not the usual place and no setting tells."""
        origin = {}
        if isinstance(self.recipe.source, Parcel):
            origin["problem"] = "an object"
        if isinstance(self.method.source, Parcel | Script):
            is_file = isinstance(self.method.source, Script)
            origin["algorithm"] = "a file" if is_file else "an object"
        if self.recipe.front is not None:
            origin["front"] = hashlib.sha256(self.recipe.front.tobytes()).hexdigest()[:12]
        return origin

    def __str__(self) -> str:
        return f"{self.algorithm} on {self.problem}"


class Outcome(NamedTuple):
    """The bytes of a finished cell's file, or else why it failed, the gist on the first line."""

    content: bytes | None
    failure: str = ""
    warnings: tuple[str, ...] = ()
    is_undelivered: bool = False  # It may yet run in the process that its objects come from.


# The cells that a worker is given at once.
Task: TypeAlias = tuple[Cell, ...]


def run_task(
    task: Task, report: Callable[[int, float], None] = lambda index, share: None
) -> list[Outcome]:
    """Each cell's outcome. `report` is told now and then the share of a cell that is done."""
    outcomes, usual = [], torch.get_default_dtype()
    try:
        for index, cell in enumerate(task):
            torch.set_default_dtype(cell.default_dtype)
            with ending_pools(cell.recipe.source):
                outcomes.append(_run_cell(cell, functools.partial(report, index)))
    finally:
        torch.set_default_dtype(usual)
    return outcomes


def _run_cell(cell: Cell, report: Callable[[float], None]) -> Outcome:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        try:
            problem, started = cell.recipe.build(), time.monotonic()
            result = _optimize(cell, problem, report)
            outcome = Outcome(_stored_form(cell, problem, result, time.monotonic() - started))
        except (Exception, SystemExit) as error:
            outcome = _failure(cell, error)
    return outcome._replace(warnings=tuple(dict.fromkeys(str(each.message) for each in caught)))


def _failure(cell: Cell, error: BaseException) -> Outcome:
    gist = f"{type(error).__name__}: {error}"
    # A function that came as a copy cannot be passed on to a pool of the problem's own.
    undelivered = bool(cell.parcels) and isinstance(error, Undelivered | pickle.PicklingError)
    if undelivered:
        gist += "; define it in a .py file, and give the study that file"
    return Outcome(None, f"{gist}\n\n{traceback.format_exc()}", is_undelivered=undelivered)


def _optimize(cell: Cell, problem: Problem, report: Callable[[float], None]) -> Result:
    algorithm, due = cell.method.build(), 0.0
    options = {key: cell.settings[key] for key in ("seeds", "evaluations", "dtype")}

    def watch(used: float) -> None:
        nonlocal due
        if (now := time.monotonic()) >= due:
            due = now + _SECONDS_BETWEEN_REPORTS
            report(used / options["evaluations"])

    if isinstance(algorithm, Rival):
        return algorithm.minimize(problem, watch, device=cell.device, **options)
    return minimize(
        problem,
        algorithm,
        device=cell.device,
        compile=cell.compile,
        callback=lambda optimizer: watch(optimizer.evaluations_used),
        **options,
    )


def _stored_form(cell: Cell, problem: Problem, result: Result, seconds: float) -> bytes:
    record = {
        "problem": cell.problem,
        "algorithm": cell.algorithm,
        "compile": cell.compile,
        "seconds": seconds,
        "origin": cell.origin,
        "objects": {k: v for parcel in cell.parcels for k, v in parcel.lasting_entries().items()},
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
