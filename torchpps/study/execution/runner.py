"""Runs the cells that a study's folder lacks."""

import contextlib
import warnings
from collections.abc import Sequence
from pathlib import Path

from torchpps.checks import whole_number
from torchpps.files import storage
from torchpps.study.execution.cluster import check_cluster, run_on_cluster
from torchpps.study.execution.grouping import tasks_of
from torchpps.study.execution.job import CellOutcome
from torchpps.study.execution.placement import worker_environments
from torchpps.study.execution.progress import StudyProgress
from torchpps.study.execution.workers import Outcomes, run_here, run_in_workers
from torchpps.study.spec.cell import Cell
from torchpps.study.spec.plan import Plan
from torchpps.study.spec.serialized import TransferError
from torchpps.study.storage.folder import file_name
from torchpps.study.storage.store import Store, open_store


def check_workers(jobs: int | None, cluster: str | None) -> bool:
    """Refuse a bad choice of workers, and tell whether they are on other machines."""
    if cluster is not None:
        check_cluster(cluster)
    elsewhere = cluster not in (None, "local")
    if jobs is not None:
        whole_number("--jobs", jobs, least=1)
        if elsewhere:
            raise ValueError("--jobs is for this machine; a cluster's workers set their own number")
    return elsewhere


def run_plan(
    plan: Plan,
    out: Path,
    *,
    jobs: int | None = None,
    cluster: str | None = None,
    is_shown: bool = True,
    compare_objects: bool = True,
) -> dict[tuple[str, str], str]:
    """Bring `out` up to date, and return a line for each problem and algorithm that failed."""
    failures = {}
    with open_store(out, plan, compare_objects) as store:
        cells, total = store.unfinished(), len(plan.cells)
        with StudyProgress(total, total - len(cells), is_shown) as progress:
            progress.say(_heading(plan, len(cells)))
            with contextlib.closing(_outcomes(cells, progress, jobs, cluster)) as ending:
                for cell, outcome in ending:
                    if failure := _record(store, progress, cell, outcome):
                        failures[cell.problem, cell.algorithm] = failure
        store.complete_logs()
    return failures


def _record(store: Store, progress: StudyProgress, cell: Cell, outcome: CellOutcome) -> str | None:
    """Store a cell's outcome, and return a line if it failed."""
    name = f"{file_name(cell.problem)}.{file_name(cell.algorithm)}.txt"
    trace, failure = store.folder.path / "failures" / name, None
    if outcome.content is None:
        storage.write_atomically(trace, outcome.failure + "\n")
        failure = f"{cell} failed: {outcome.failure.splitlines()[0]} (see {trace})"
        progress.end(cell, None)
    else:
        progress.end(cell, store.add(cell, outcome.content))
        trace.unlink(missing_ok=True)
    for message in outcome.warnings:
        text = message.removeprefix(f"{cell.settings['problem']['name']}: ")
        warnings.warn(f"{cell}: {text}", RuntimeWarning, stacklevel=1)
    return failure


def _outcomes(
    cells: Sequence[Cell], progress: StudyProgress, jobs: int | None, cluster: str | None
) -> Outcomes:
    if not cells:
        return
    if cluster is None:
        yield from _on_this_machine(cells, progress, jobs)
        return
    for cell in cells:
        if obstacle := _obstacle(cell):
            raise ValueError(f"{cell}: {obstacle}; for a cluster, define it in a .py file")
    workers = (
        len(worker_environments(cells[0].device, jobs, len(cells))) if cluster == "local" else None
    )
    yield from run_on_cluster(tasks_of(cells, workers), cluster, jobs, progress.say)


def _on_this_machine(cells: Sequence[Cell], progress: StudyProgress, jobs: int | None) -> Outcomes:
    device = cells[0].device
    workers = len(worker_environments(device, jobs, len(cells)))
    tasks = tasks_of(cells, workers)
    environments = worker_environments(device, jobs, len(tasks))
    progress.say(f"Running on {device} in {_counted(len(environments), 'process', 'es')}")
    # On CUDA even one worker is a process of its own, so that this one never holds GPU memory.
    if len(environments) == 1 and not device.startswith("cuda"):
        yield from run_here(tasks, progress.advance)
        return
    staying = {cell: obstacle for cell in cells if (obstacle := _obstacle(cell))}
    if tasks := tasks_of([cell for cell in cells if cell not in staying], workers):
        environments = worker_environments(device, jobs, len(tasks))
        with contextlib.closing(run_in_workers(tasks, progress.advance, environments)) as ending:
            for cell, outcome in ending:
                if outcome.is_transfer_error:
                    staying[cell] = outcome.failure.splitlines()[0]
                else:
                    yield cell, outcome
    for cell, obstacle in staying.items():
        progress.say(f"Running {cell} in this process: {obstacle}")
    yield from run_here(tasks_of(list(staying), 1), progress.advance)


def _obstacle(cell: Cell) -> str | None:
    """Why the cell cannot be sent to a worker."""
    try:
        for serialized in cell.objects:
            serialized.pack()
    except TransferError as error:
        return str(error)
    return None


def _heading(plan: Plan, unfinished: int) -> str:
    total, budgets = len(plan.cells), [cell.settings["evaluations"] for cell in plan.cells]
    earlier = f", {total - unfinished} finished earlier" if unfinished < total else ""
    budget = " to ".join(f"{each:,}" for each in sorted({min(budgets), max(budgets)}))
    return (
        f"{_counted(len(plan.algorithms), 'algorithm')} on "
        f"{_counted(len(plan.problems), 'problem')}, "
        f"{_counted(len(plan.settings['seeds']), 'seed')} of "
        f"{budget} evaluations: {_counted(total, 'cell')}{earlier}"
    )


def _counted(count: int, noun: str, ending: str = "s") -> str:
    return f"{count} {noun}{ending * (count != 1)}"
