"""Runs cells in this process, or in worker processes that never outlive it."""

import contextlib
import multiprocessing
import os
import queue
import signal
import sys
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from importlib.machinery import ModuleSpec
from multiprocessing.connection import Connection, wait
from typing import Any, TypeAlias

import torch

from torchpps.interop.pools import allowing_pools
from torchpps.study.execution.job import CellOutcome, Job, run_job
from torchpps.study.execution.placement import threads_in
from torchpps.study.spec.cell import Cell

Report: TypeAlias = Callable[[Cell, float], None]
Outcomes: TypeAlias = Generator[tuple[Cell, CellOutcome], None, None]
# A worker sends a cell's index in its task with the share that is done, and at last the outcomes.
Message: TypeAlias = tuple[int, float] | list[CellOutcome]

_SECONDS_TO_STOP = 2


def run_here(tasks: Sequence[Job], report: Report) -> Outcomes:
    def run(task: Job) -> list[CellOutcome]:
        return run_job(task, lambda index, share: report(task[index], share))

    for task in tasks:
        yield from zip(task, run(task), strict=True)


def run_in_workers(
    tasks: Sequence[Job], report: Report, environments: Sequence[dict[str, str]]
) -> Outcomes:
    """Outcomes as they come. A worker that dies fails its own task and is replaced."""
    waiting, threads = deque(tasks), torch.get_num_threads()
    workers: list[_Worker] = []
    busy: dict[Any, tuple[_Worker, Job]] = {}

    def occupy(worker: _Worker) -> None:
        task = waiting.popleft()
        busy[worker.pipe] = worker, task
        worker.send(task)

    try:
        torch.set_num_threads(1)
        workers.extend(_Worker(environment) for environment in environments[: len(tasks)])
        for worker in workers:
            occupy(worker)
        while busy:
            # A dead worker's own children may hold its pipe open, so its life is checked too.
            ready = wait(list(busy), timeout=1)
            for pipe in [p for p, (w, _) in busy.items() if p in ready or not w.process.is_alive()]:
                worker, task = busy[pipe]
                message = worker.receive()
                if not message and len(task) > 1:  # Alone, each cell shows whether it was to blame.
                    waiting.extendleft((cell,) for cell in reversed(task))
                    task, message = (), []
                elif not message:
                    message = [worker.cause_of_death()]
                if isinstance(message, tuple):
                    report(task[message[0]], message[1])
                    continue
                del busy[pipe]
                if not waiting:
                    worker.pipe.close()
                elif worker.process.is_alive():
                    occupy(worker)
                else:
                    workers.append(_Worker(worker.environment))
                    occupy(workers[-1])
                yield from zip(task, message, strict=True)
    finally:
        torch.set_num_threads(threads)
        for worker in workers:
            worker.pipe.close()
        for worker in workers:
            worker.stop()


@contextlib.contextmanager
def without_main_script() -> Iterator[None]:
    """Processes that are spawned inside do not run the user's script, which may lack a guard."""
    main = sys.modules["__main__"]
    spec = getattr(main, "__spec__", None)
    # multiprocessing takes a module of this name for a package's __main__.py, and leaves it out.
    main.__spec__ = ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec


class _Worker:
    """Ends as soon as its pipe closes, which the system sees to even after SIGKILL."""

    def __init__(self, environment: dict[str, str]) -> None:
        self.environment = environment
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        # Not a daemon, since a problem may start processes of its own.
        self.process = context.Process(target=_serve, args=(theirs,))
        with _inheriting(environment), without_main_script():
            self.process.start()
        theirs.close()

    def send(self, task: Job) -> None:
        with contextlib.suppress(ConnectionError):  # `receive` reports the death.
            self.pipe.send(task)

    def receive(self) -> Message | None:
        with contextlib.suppress(EOFError, OSError):
            if self.pipe.poll():
                return self.pipe.recv()
        return None

    def cause_of_death(self) -> CellOutcome:
        self.stop()
        code = self.process.exitcode
        hint = "; if memory ran out, lower --jobs" if code == -9 else ""
        return CellOutcome(None, f"its worker process ended with exit code {code}{hint}")

    def stop(self) -> None:
        self.process.join(_SECONDS_TO_STOP)
        self.process.kill()
        self.process.join()


@contextlib.contextmanager
def _inheriting(environment: dict[str, str]) -> Iterator[None]:
    """What a worker inherits: `environment`, and deafness to Ctrl-C, which is for the runner."""
    before = {name: os.environ.get(name) for name in environment}
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            stack.callback(
                signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.SIG_IGN)
            )
        os.environ.update(environment)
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
    torch.set_num_threads(threads_in(os.environ))
    tasks: queue.SimpleQueue[Job | None] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                tasks.put(pipe.recv())
        except (EOFError, OSError):
            pass
        except Exception:
            traceback.print_exc()
        for child in multiprocessing.active_children():
            child.kill()
        # An idle worker leaves tidily, with its output flushed. A busy one is cut short.
        tasks.put(None)
        time.sleep(_SECONDS_TO_STOP / 2)
        os._exit(1)

    def send(message: Message) -> None:
        with contextlib.suppress(ConnectionError):  # The process is about to end.
            pipe.send(message)

    threading.Thread(target=listen, daemon=True).start()
    with allowing_pools():
        while (task := tasks.get()) is not None:
            send(run_job(task, lambda *progress: send(progress)))
