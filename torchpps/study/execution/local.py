"""The backend for this machine: worker processes that never outlive this one."""

import os
import queue
import signal
import warnings
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import torch

from torchpps import kernels
from torchpps.study.execution.job import CellOutcome, Job, OnProgress, has_lost_cuda, run_job
from torchpps.study.execution.placement import Place, threads_in
from torchpps.study.execution.scheduler import Reply, Worker, WorkerLost, after_cuda_error
from torchpps.study.spec.cell import Cell
from torchpps.workers.interrupts import next_item
from torchpps.workers.pool import WorkerDied, WorkerPool
from torchpps.workers.worker import report


class WorkerProcesses:
    """Each place has a pool of one process, and a thread that waits for it."""

    is_uniform = True

    def __init__(self, places: Sequence[Place], on_progress: OnProgress) -> None:
        self._pools = {
            Worker(str(index), is_cpu_only=place.device == "cpu"): WorkerPool(
                _run, initializer=_prepare, environment=place.environment
            )
            for index, place in enumerate(places)
        }
        self._waiting = ThreadPoolExecutor(len(places), "torchpps-worker")
        self._running: dict[Worker, Future[Reply]] = {}
        self._last: Worker | None = None  # The last to reply.
        # The share that is done of a cell, or 1 for a worker whose job has ended.
        self._news: queue.SimpleQueue[tuple[Cell | Worker, float]] = queue.SimpleQueue()
        self._on_progress, self._threads = on_progress, torch.get_num_threads()
        torch.set_num_threads(1)  # The cores are for the workers.

    def workers(self) -> list[Worker]:
        return list(self._pools)

    def submit(self, worker: Worker, job: Job) -> None:
        self._running[worker] = self._waiting.submit(self._reply, self._pools[worker], job)
        self._running[worker].add_done_callback(lambda _: self._news.put((worker, 1)))

    def collect(self) -> dict[Worker, Reply]:
        if self._last is not None and self._last not in self._running:
            # No job was left for it, so free its memory.
            self._waiting.submit(self._pools[self._last].release_idle)
        while True:
            subject, share = next_item(self._news)
            if isinstance(subject, Worker):
                break
            self._on_progress(subject, share)
        self._last = subject
        return {subject: self._running.pop(subject).result()}

    def close(self) -> None:
        torch.set_num_threads(self._threads)
        for pool in self._pools.values():
            pool.stop()
        with self._waiting:
            for pool in self._pools.values():
                self._waiting.submit(pool.close)

    def _reply(self, pool: WorkerPool, job: Job) -> Reply:
        try:
            outcomes, is_broken = pool.call_once(job, lambda x: self._news.put((job[x[0]], x[1])))
        except WorkerDied as death:
            if not death.is_first_call:  # An earlier job may have left it short of memory.
                return WorkerLost()
            hint = "; if memory ran out, lower --jobs" if "SIGKILL" in death.ending else ""
            return WorkerLost(f"its worker process ended with {death.ending}{hint}")
        except Exception as error:  # The worker could not start, or could not read the job.
            return WorkerLost(f"{type(error).__name__}: {error}")
        if is_broken:
            pool.release_idle()
        return after_cuda_error(outcomes) if is_broken else outcomes


def _prepare() -> None:
    # As an exception, a worker's SIGTERM would count as an error of the problem's function.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    torch.set_num_threads(threads_in(os.environ))
    with warnings.catch_warnings(action="ignore"):  # The runner has warned if there are none.
        kernels.are_running()


def _run(job: Job) -> tuple[list[CellOutcome], bool]:
    # The runner's cells are other objects than these copies, so it is told their places.
    return run_job(job, lambda cell, share: report((job.index(cell), share))), has_lost_cuda(job)
