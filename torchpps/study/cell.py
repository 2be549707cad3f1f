"""A cell: all seeds of one algorithm on one problem, run wherever there is room."""

import contextlib
import hashlib
import pickle
import time
import traceback
import warnings
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import torch

from torchpps.engine.convoy import Convoy
from torchpps.engine.optimizer import Optimizer, course_of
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
    shape: Hashable = None  # Equal for cells that can evolve together; None for one that cannot.
    children: int = 1  # Of all its runs, in a generation.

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
    usual = torch.get_default_dtype()
    torch.set_default_dtype(task[0].default_dtype)
    try:
        with contextlib.ExitStack() as stack:
            for cell in task:
                stack.enter_context(ending_pools(cell.recipe.source))
            return _Work(task, report).outcomes()
    finally:
        torch.set_default_dtype(usual)


class _Work:
    """Runs a task's cells together, and keeps each one's warnings and errors to itself."""

    def __init__(self, task: Task, report: Callable[[int, float], None]) -> None:
        self._task, self._report, self._due = task, report, 0.0
        self._warnings: list[dict[str, None]] = [{} for _ in task]
        self._outcomes: dict[int, Outcome] = {}

    def outcomes(self) -> list[Outcome]:
        problems: dict[int, Problem] = {}
        for index, cell in enumerate(self._task):
            with self._failing(index):
                problems[index] = cell.recipe.build()
        started = time.monotonic()
        results = self._together(problems) if len(problems) > 1 else self._alone(problems)
        seconds = (time.monotonic() - started) / len(self._task)
        for index, result in results.items():
            with self._failing(index):
                content = _stored_form(self._task[index], problems[index], result, seconds)
                self._outcomes[index] = Outcome(content)
        return [
            self._outcomes[index]._replace(warnings=tuple(raised))
            for index, raised in enumerate(self._warnings)
        ]

    def _alone(self, problems: dict[int, Problem]) -> dict[int, Result]:
        for index, problem in problems.items():
            with self._failing(index):
                return {index: _optimize(self._task[index], problem, self._watch)}
        return {}

    def _together(self, problems: dict[int, Problem]) -> dict[int, Result]:
        optimizers: dict[int, Optimizer] = {}
        for index, problem in problems.items():
            cell = self._task[index]
            with self._failing(index):
                algorithm = cell.method.build()
                assert not isinstance(algorithm, Rival)  # A rival's cells are never grouped.
                optimizers[index] = Optimizer(
                    problem, algorithm, device=cell.device, compile=cell.compile, **_options(cell)
                )
        indices, courses = list(optimizers), [course_of(each) for each in optimizers.values()]
        convoy = Convoy(courses, lambda place: self._noting_warnings(indices[place]))
        convoy.run(lambda generation: self._watch(courses[0].schedule.evaluations(generation)))
        results = {}
        for place, index in enumerate(indices):
            with self._failing(index):
                if place in convoy.failures:
                    raise convoy.failures[place]
                results[index] = optimizers[index].result()
        return results

    def _watch(self, used: float) -> None:
        if (now := time.monotonic()) >= self._due:
            self._due = now + _SECONDS_BETWEEN_REPORTS
            for index, cell in enumerate(self._task):
                self._report(index, used / cell.settings["evaluations"])

    @contextlib.contextmanager
    def _noting_warnings(self, index: int) -> Iterator[None]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            try:
                yield
            finally:
                self._warnings[index] |= dict.fromkeys(str(each.message) for each in caught)

    @contextlib.contextmanager
    def _failing(self, index: int) -> Iterator[None]:
        try:
            with self._noting_warnings(index):
                yield
        except (Exception, SystemExit) as error:
            self._outcomes[index] = _failure(self._task[index], error)


def _failure(cell: Cell, error: BaseException) -> Outcome:
    gist = f"{type(error).__name__}: {error}"
    # A function that came as a copy cannot be passed on to a pool of the problem's own.
    undelivered = bool(cell.parcels) and isinstance(error, Undelivered | pickle.PicklingError)
    if undelivered:
        gist += "; define it in a .py file, and give the study that file"
    return Outcome(None, f"{gist}\n\n{traceback.format_exc()}", is_undelivered=undelivered)


def _options(cell: Cell) -> dict[str, Any]:
    return {key: cell.settings[key] for key in ("seeds", "evaluations", "dtype")}


def _optimize(cell: Cell, problem: Problem, watch: Callable[[float], None]) -> Result:
    algorithm, options = cell.method.build(), _options(cell)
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
