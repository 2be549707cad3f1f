"""Runs cells in this process, or in worker processes that never outlive it."""

import contextlib
import functools
import multiprocessing
import os
import queue
import signal
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any, TypeAlias

import torch

from torchpps.study.cell import Cell, Outcome, run_cell

Report: TypeAlias = Callable[[Cell, float], None]
Outcomes: TypeAlias = Generator[tuple[Cell, Outcome], None, None]

# The tensors are small, so a core gains far more from a cell of its own than from a share in one.
ONE_THREAD = {
    f"{library}_THREADS": "1"
    for library in ("OMP_NUM", "MKL_NUM", "OPENBLAS_NUM", "TORCHINDUCTOR_COMPILE")
}
_BYTES_PER_WORKER = 1 << 30
_SECONDS_TO_STOP = 2


def default_jobs() -> int:
    """A worker for each core, as far as memory allows, within a container's limits."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1]
    # The runner itself needs a worker's memory.
    with contextlib.suppress(AttributeError, OSError, ValueError):
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        limits.append(memory // _BYTES_PER_WORKER - 1)
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()) // _BYTES_PER_WORKER - 1)
    with contextlib.suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        limits.append(round(quota / period))
    return max(1, min(limits))


def run_here(cells: Sequence[Cell], report: Report) -> Outcomes:
    for cell in cells:
        yield cell, run_cell(cell, functools.partial(report, cell))


def run_in_workers(cells: Sequence[Cell], report: Report, jobs: int) -> Outcomes:
    """Outcomes as they come. A worker that dies fails its own cell and is replaced."""
    waiting, threads = deque(cells), torch.get_num_threads()
    workers: list[_Worker] = []
    busy: dict[Any, tuple[_Worker, Cell]] = {}

    def occupy(worker: _Worker) -> None:
        cell = waiting.popleft()
        busy[worker.pipe] = worker, cell
        worker.send(cell)

    try:
        torch.set_num_threads(1)
        workers.extend(_Worker() for _ in range(min(jobs, len(cells))))
        for worker in workers:
            occupy(worker)
        while busy:
            # A dead worker's own children may hold its pipe open, so its life is checked too.
            ready = wait(list(busy), timeout=1)
            for pipe in [p for p, (w, _) in busy.items() if p in ready or not w.process.is_alive()]:
                worker, cell = busy[pipe]
                message = worker.receive()
                if isinstance(message, float):
                    report(cell, message)
                    continue
                del busy[pipe]
                if not waiting:
                    worker.pipe.close()
                elif worker.process.is_alive():
                    occupy(worker)
                else:
                    workers.append(_Worker())
                    occupy(workers[-1])
                yield cell, message
    finally:
        torch.set_num_threads(threads)
        for worker in workers:
            worker.pipe.close()
        for worker in workers:
            worker.stop()


class _Worker:
    """Ends as soon as its pipe closes, which the system sees to even after SIGKILL."""

    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        # Not a daemon, since a problem may start processes of its own.
        self.process = context.Process(target=_serve, args=(theirs,))
        with _worker_environment():
            self.process.start()
        theirs.close()

    def send(self, cell: Cell) -> None:
        with contextlib.suppress(ConnectionError):  # `receive` reports the death.
            self.pipe.send(cell)

    def receive(self) -> Outcome | float:
        with contextlib.suppress(EOFError, OSError):
            if self.pipe.poll():
                return self.pipe.recv()
        self.stop()
        code = self.process.exitcode
        hint = "; if memory ran out, lower --jobs" if code == -9 else ""
        return Outcome(None, f"its worker process ended with exit code {code}{hint}")

    def stop(self) -> None:
        self.process.join(_SECONDS_TO_STOP)
        self.process.kill()
        self.process.join()


@contextlib.contextmanager
def _worker_environment() -> Iterator[None]:
    """What a worker inherits: one thread, and deafness to Ctrl-C, which is for the runner."""
    before = {name: os.environ.get(name) for name in ONE_THREAD}
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            stack.callback(
                signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.SIG_IGN)
            )
        os.environ.update(ONE_THREAD)
        try:
            yield
        finally:
            for name, value in before.items():
                if value is None:
                    del os.environ[name]
                else:
                    os.environ[name] = value


def _serve(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    torch.set_num_threads(1)
    cells: queue.SimpleQueue[Cell | None] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                cells.put(pipe.recv())
        except (EOFError, OSError):
            pass
        except Exception:
            traceback.print_exc()
        for child in multiprocessing.active_children():
            child.kill()
        # An idle worker leaves tidily, with its output flushed. A busy one is cut short.
        cells.put(None)
        time.sleep(_SECONDS_TO_STOP / 2)
        os._exit(1)

    def send(message: Outcome | float) -> None:
        with contextlib.suppress(ConnectionError):  # The process is about to end.
            pipe.send(message)

    threading.Thread(target=listen, daemon=True).start()
    while (cell := cells.get()) is not None:
        send(run_cell(cell, send))
