"""Runs the cells that a study's folder lacks."""

import contextlib
import warnings
from collections.abc import Sequence
from pathlib import Path

from torchpps.files import storage
from torchpps.study import workers
from torchpps.study.cell import Cell
from torchpps.study.cluster import run_on_cluster
from torchpps.study.folder import file_name
from torchpps.study.progress import StudyProgress
from torchpps.study.store import Store, open_store
from torchpps.study.study_file import Study


def run_study(
    study: Study, out: Path, *, jobs: int | None = None, cluster: str | None = None
) -> list[str]:
    """Bring `out` up to date with `study`, and return a line for each cell that failed."""
    with open_store(out, study) as store:
        cells = store.unfinished()
        print(_heading(study, len(cells)), flush=True)
        failures = _run_cells(store, cells, len(study.cells), jobs, cluster) if cells else []
        store.complete_logs()
    return failures


def _run_cells(
    store: Store, cells: list[Cell], total: int, jobs: int | None, cluster: str | None
) -> list[str]:
    failures = []
    progress = StudyProgress(total, total - len(cells))
    with progress, contextlib.closing(_outcomes(cells, progress.advance, jobs, cluster)) as ending:
        for cell, outcome in ending:
            name = f"{file_name(cell.problem)}.{file_name(cell.algorithm)}.txt"
            trace = store.folder.path / "failures" / name
            if outcome.content is None:
                storage.write_atomically(trace, outcome.failure + "\n")
                failures.append(f"{cell} failed: {outcome.failure.splitlines()[0]} (see {trace})")
                progress.end(cell, None)
            else:
                progress.end(cell, store.add(cell, outcome.content))
                trace.unlink(missing_ok=True)
            for message in outcome.warnings:
                warnings.warn(f"{cell}: {message}", RuntimeWarning, stacklevel=1)
    return failures


def _outcomes(
    cells: Sequence[Cell], report: workers.Report, jobs: int | None, cluster: str | None
) -> workers.Outcomes:
    if cluster is not None:
        return run_on_cluster(cells, cluster, jobs)
    device = cells[0].device
    count = min(len(cells), jobs or (workers.default_jobs() if device == "cpu" else 1))
    print(f"Running on {device} in {_counted(count, 'process', 'es')}", flush=True)
    if count == 1:
        return workers.run_here(cells, report)
    return workers.run_in_workers(cells, report, count)


def _heading(study: Study, unfinished: int) -> str:
    total = len(study.cells)
    earlier = f", {total - unfinished} finished earlier" if unfinished < total else ""
    return (
        f"{_counted(len(study.algorithms), 'algorithm')} on "
        f"{_counted(len(study.problems), 'problem')}, "
        f"{_counted(len(study.settings['seeds']), 'seed')} of "
        f"{study.settings['evaluations']:,} evaluations: {_counted(total, 'cell')}{earlier}"
    )


def _counted(count: int, noun: str, ending: str = "s") -> str:
    return f"{count} {noun}{ending * (count != 1)}"
