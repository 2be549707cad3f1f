"""Runs the cells that a study's folder lacks."""

import contextlib
from collections.abc import Collection, Sequence
from pathlib import Path

from torchpps.files import storage
from torchpps.study.execution.cluster import check_cluster
from torchpps.study.execution.dispatch import dispatch
from torchpps.study.execution.job import CellOutcome
from torchpps.study.execution.progress import StudyProgress
from torchpps.study.spec.cell import Cell
from torchpps.study.spec.study_spec import StudySpec
from torchpps.study.storage.folder import StudyFolder, file_name
from torchpps.study.storage.store import Store, open_store
from torchpps.user_warnings import warn
from torchpps.validation import whole_number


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


def run_cells(
    spec: StudySpec,
    out: Path,
    *,
    jobs: int | None = None,
    cluster: str | None = None,
    is_shown: bool = True,
    redo: Collection[str] = (),
    compare_objects: bool = True,
) -> dict[tuple[str, str], str]:
    """Bring `out` up to date, and return a line for each problem and algorithm that failed."""
    failures = {}
    with open_store(out, spec, redo, compare_objects) as store:
        cells, total = store.unfinished(), len(spec.cells)
        with StudyProgress(total, total - len(cells), is_shown) as progress:
            progress.say(_heading(spec, len(cells)))
            with contextlib.closing(dispatch(cells, progress, jobs, cluster)) as outcomes:
                for cell, outcome in outcomes:
                    if failure := _store_outcome(store, progress, cell, outcome):
                        failures[cell.problem, cell.algorithm] = failure
        store.finish()
        if store.redo.labels:
            warn(
                f"the redo of {', '.join(sorted(store.redo.labels))} is unfinished, so {out} still "
                "shows the old results; mend the failed cells or drop them from the study"
            )
        else:
            _warn_of_missing_fronts(store.folder, cells)
    return failures


def _warn_of_missing_fronts(folder: StudyFolder, new: Sequence[Cell]) -> None:
    ran = {(cell.problem, cell.algorithm) for cell in new}
    rows = [row for row in folder.rows() if row.igd is None and (row.problem, row.algorithm) in ran]
    if names := ", ".join(dict.fromkeys(row.problem for row in rows)):
        warn(
            f"no IGD for {names}, since no true front is known. To get it, give the problem or "
            "its entry a `front`, as in Problem.from_pymoo(p, front=p.pareto_front()), and redo it"
        )


def _store_outcome(
    store: Store, progress: StudyProgress, cell: Cell, outcome: CellOutcome
) -> str | None:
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
        warn(f"{cell}: {text}")
    return failure


def _heading(spec: StudySpec, unfinished: int) -> str:
    total, budgets = len(spec.cells), [cell.settings["evaluations"] for cell in spec.cells]
    earlier = f", {total - unfinished} finished earlier" if unfinished < total else ""
    budget = " to ".join(f"{each:,}" for each in sorted({min(budgets), max(budgets)}))
    return (
        f"{_counted(len(spec.algorithms), 'algorithm')} on "
        f"{_counted(len(spec.problems), 'problem')}, "
        f"{_counted(len(spec.settings['seeds']), 'seed')} of "
        f"{budget} evaluations: {_counted(total, 'cell')}{earlier}"
    )


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
