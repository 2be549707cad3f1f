"""Chooses where a study's cells run: in this process, in worker processes, or on a cluster."""

import contextlib
from collections import Counter
from collections.abc import Sequence

from torchpps import kernels
from torchpps.study.execution.cluster import Cluster, local_cluster
from torchpps.study.execution.grouping import group_cells
from torchpps.study.execution.job import Job, run_job
from torchpps.study.execution.local import WorkerProcesses
from torchpps.study.execution.placement import jobs_and_places
from torchpps.study.execution.progress import StudyProgress
from torchpps.study.execution.scheduler import Outcomes, run_jobs
from torchpps.study.spec.cell import Cell
from torchpps.study.spec.serialized import TransferError


def dispatch(
    cells: Sequence[Cell], progress: StudyProgress, jobs: int | None, cluster: str | None
) -> Outcomes:
    """Runs the cells, and yields each one's outcome as soon as it is final."""
    if not cells:
        return
    if cluster in (None, "local"):
        kernels.are_running()  # Builds them or warns here, and not once in every worker.
    if cluster:
        yield from _on_cluster(cells, progress, jobs, cluster)
    else:
        yield from _on_this_machine(cells, progress, jobs)


def _on_cluster(
    cells: Sequence[Cell], progress: StudyProgress, jobs: int | None, address: str
) -> Outcomes:
    for cell in cells:
        if error := _transfer_error(cell):
            raise ValueError(f"{cell}: {error}; for a cluster, define it in a .py file")
    if address != "local":
        yield from _at(address, group_cells(cells, None), progress)
        return
    # A cluster's workers count as alike, so each device gets a cluster of its own, in turn.
    for device in dict.fromkeys(cell.planned_device for cell in cells):
        queue, places = jobs_and_places([x for x in cells if x.planned_device == device], jobs)
        with local_cluster([place.environment for place in places]) as cluster:
            yield from _at(cluster.scheduler_address, queue, progress)


def _at(address: str, queue: list[Job], progress: StudyProgress) -> Outcomes:
    with contextlib.closing(Cluster(address)) as backend:
        progress.say(f"Running on the cluster at {address}; workers: {len(backend.workers())}")
        yield from run_jobs(queue, backend, progress.say)


def _on_this_machine(cells: Sequence[Cell], progress: StudyProgress, jobs: int | None) -> Outcomes:
    _, places = jobs_and_places(cells, jobs)
    counts = Counter(place.device for place in places)
    parts = [f"{device} in {n} process{'es' * (n != 1)}" for device, n in counts.items()]
    progress.say(f"Running on {' and on '.join(parts)}")
    # On CUDA even one worker is a process of its own, so that this one never holds GPU memory.
    if len(places) > 1 or places[0].device.startswith("cuda"):
        unsent = {cell: error for cell in cells if (error := _transfer_error(cell))}
        if sent := [cell for cell in cells if cell not in unsent]:
            queue, places = jobs_and_places(sent, jobs)
            with contextlib.closing(WorkerProcesses(places, progress.advance)) as backend:
                for cell, outcome in run_jobs(queue, backend, progress.say):
                    if outcome.is_transfer_error:
                        unsent[cell] = outcome.failure.splitlines()[0]
                    else:
                        yield cell, outcome
        for cell, error in unsent.items():
            progress.say(f"Running {cell} in this process: {error}")
        cells = list(unsent)
    for job in group_cells(cells, 1):
        yield from zip(job, run_job(job, progress.advance), strict=True)


def _transfer_error(cell: Cell) -> str | None:
    """Why the cell cannot be sent to a worker."""
    try:
        for serialized in cell.objects:
            serialized.pack()
    except TransferError as error:
        return str(error)
    return None
