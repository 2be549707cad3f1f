"""Runs a job: the cells that a worker is given at once."""

import contextlib
import pickle
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import torch

from torchpps.engine.optimizer import Engine
from torchpps.engine.stacking import Stack
from torchpps.engine.termination import Termination
from torchpps.files import storage
from torchpps.interop.pools import ending_pools
from torchpps.interop.pymoo.rival import Rival
from torchpps.problem.problem import Problem
from torchpps.results.result import Result, to_parts
from torchpps.study.spec.cell import Cell
from torchpps.study.spec.serialized import TransferError
from torchpps.study.storage.scores import score_tensors

_SECONDS_BETWEEN_REPORTS = 0.5


class CellOutcome(NamedTuple):
    """The bytes of a finished cell's file, or else why it failed: a summary, then any traceback."""

    content: bytes | None
    failure: str = ""
    warnings: tuple[str, ...] = ()
    is_transfer_error: bool = False  # If so, the cell may still run in the main process.


Job: TypeAlias = tuple[Cell, ...]
# It is told now and then the share of a cell that is done.
OnProgress: TypeAlias = Callable[[Cell, float], None]


def run_job(job: Job, report: OnProgress = lambda cell, share: None) -> list[CellOutcome]:
    usual = torch.get_default_dtype()
    torch.set_default_dtype(job[0].default_dtype)
    try:
        with contextlib.ExitStack() as stack:
            for cell in job:
                stack.enter_context(ending_pools(cell.problem_recipe.source))
            return _JobRun(job, report).outcomes()
    finally:
        torch.set_default_dtype(usual)


def has_lost_cuda(job: Job) -> bool:
    """Whether an error such as a device-side assert makes all of this process's CUDA calls fail."""
    try:
        if torch.cuda.is_initialized():
            torch.cuda.synchronize(job[0].device if job[0].device.startswith("cuda") else None)
    except RuntimeError:
        return True
    return False


class _JobRun:
    """Runs a job's cells together, and keeps each one's warnings and errors to itself."""

    def __init__(self, job: Job, report: OnProgress) -> None:
        self._job, self._report, self._due = job, report, 0.0
        self._warnings: list[dict[str, None]] = [{} for _ in job]
        self._outcomes: dict[int, CellOutcome] = {}

    def outcomes(self) -> list[CellOutcome]:
        problems: dict[int, Problem] = {}
        for index, cell in enumerate(self._job):
            with self._catching_errors(index):
                problems[index] = cell.problem_recipe.build()
        started = time.monotonic()
        results = self._results(problems)
        seconds = (time.monotonic() - started) / len(self._job)
        for index, result in results.items():
            with self._catching_errors(index):
                content = _cell_file_content(self._job[index], problems[index], result, seconds)
                self._outcomes[index] = CellOutcome(content)
        return [
            self._outcomes[index]._replace(warnings=tuple(raised))
            for index, raised in enumerate(self._warnings)
        ]

    def _results(self, problems: dict[int, Problem]) -> dict[int, Result]:
        results, engines = {}, {}
        for index, problem in problems.items():
            cell = self._job[index]
            with self._catching_errors(index):
                algorithm, options = cell.algorithm_recipe.build(problem), _options(cell)
                if isinstance(algorithm, Rival):
                    results[index] = algorithm.minimize(problem, self._report_progress, **options)
                else:
                    engines[index] = Engine(problem, algorithm, compile=cell.compile, **options)
        indices, failures = list(engines), {}
        if len(engines) > 1:
            stack = Stack(list(engines.values()), lambda i: self._catching_warnings(indices[i]))
            stack.run(self._report_progress)
            failures = stack.failures
        for place, (index, engine) in enumerate(engines.items()):
            with self._catching_errors(index):
                if place in failures:
                    raise failures[place]
                engine.run(
                    Termination(),
                    [lambda state: self._report_progress(state.evaluations)],
                )
                results[index] = engine.result_with_warnings(gives_advice=False)
        return results

    def _report_progress(self, used: float) -> None:
        if (now := time.monotonic()) >= self._due:
            self._due = now + _SECONDS_BETWEEN_REPORTS
            for cell in self._job:
                self._report(cell, used / cell.settings["evaluations"])

    @contextlib.contextmanager
    def _catching_warnings(self, index: int) -> Iterator[None]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            try:
                yield
            finally:
                self._warnings[index] |= dict.fromkeys(str(each.message) for each in caught)

    @contextlib.contextmanager
    def _catching_errors(self, index: int) -> Iterator[None]:
        try:
            with self._catching_warnings(index):
                yield
        except (Exception, SystemExit) as error:
            self._outcomes[index] = _failure(self._job[index], error)


def _failure(cell: Cell, error: BaseException) -> CellOutcome:
    summary = f"{type(error).__name__}: {error}"
    # A function that came as a copy cannot be passed on to a pool of the problem's own.
    in_transfer = bool(cell.objects) and isinstance(error, TransferError | pickle.PicklingError)
    if in_transfer:
        summary += "; define it in a .py file, and give the study that file"
    return CellOutcome(
        None, f"{summary}\n\n{traceback.format_exc()}", is_transfer_error=in_transfer
    )


def _options(cell: Cell) -> dict[str, Any]:
    keys = "seeds", "evaluations", "snapshots", "dtype"
    return {key: cell.settings[key] for key in keys} | {"device": cell.device}


def _cell_file_content(cell: Cell, problem: Problem, result: Result, seconds: float) -> bytes:
    record = {
        "problem": cell.problem,
        "algorithm": cell.algorithm,
        "compile": cell.compile,
        "seconds": seconds,
        "origin": cell.origin,
        "objects": {
            k: v for serialized in cell.objects for k, v in serialized.stable_entries().items()
        },
    }
    tensors, header = to_parts(result)
    tensors |= score_tensors(result, problem)
    return storage.encode(tensors, header | {"cell": record})
