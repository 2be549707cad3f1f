"""Runs cells on a Dask cluster. They travel with their source, and come back as bytes."""

import contextlib
import functools
import logging
import os
import re
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

import torch

from torchpps.study.cell import Cell, Outcome, run_cell
from torchpps.study.workers import ONE_THREAD, Outcomes, default_jobs
from torchpps.version import __version__

_ADDRESS = re.compile(r"(\w+://)?[^\s/]+:\d{1,5}")
_SECONDS_TO_CONNECT = 10
_SECONDS_BETWEEN_LOOKS = 0.2
_LOCAL_CONFIGURATION = {
    # A problem may start processes of its own.
    "distributed.worker.daemon": False,
    # A restarted worker has torch to import before it reports back.
    "distributed.deploy.lost-worker-timeout": "10 minutes",
    # Without Dask's MALLOC_TRIM_THRESHOLD_, under which each large tensor costs system calls.
    "distributed.nanny.pre-spawn-environ": ONE_THREAD,
}
# Warnings, problem files and compilation are all state of the whole process.
_ONE_CELL_AT_A_TIME = threading.Lock()


def check_cluster(address: str) -> None:
    """Refuse what can be refused without a connection."""
    if address != "local" and not _ADDRESS.fullmatch(address):
        raise ValueError(
            f"--cluster takes `local` or a scheduler's address such as tcp://HOST:8786, "
            f"got {address!r}"
        )
    try:
        import distributed  # noqa: F401
    except ImportError:
        raise ValueError(
            "--cluster needs Dask, from the extra `cluster`: pip install distributed"
        ) from None


def run_on_cluster(cells: Sequence[Cell], address: str, jobs: int | None) -> Outcomes:
    """Outcomes as they come. Dask runs a cell again if its worker dies."""
    with contextlib.ExitStack() as stack:
        if address == "local":
            environments = worker_environments(cells[0].device, jobs)[: len(cells)]
            address = stack.enter_context(local_cluster(environments)).scheduler_address
        client = stack.enter_context(_connect(address))
        workers = _count_workers(client, address)
        state = f"workers: {workers}" if workers else "waiting for workers to join"
        print(f"Running on the cluster at {address}; {state}", flush=True)
        yield from _spread(cells, client, address)


def worker_environments(device: str, jobs: int | None) -> list[dict[str, str]]:
    """The environment of each local worker: one worker a GPU, or else one a core."""
    if device != "cuda":
        return [{} for _ in range(jobs or (default_jobs() if device == "cpu" else 1))]
    count = torch.cuda.device_count()
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    gpus = visible.split(",")[:count] if visible else [str(index) for index in range(count)]
    return [{"CUDA_VISIBLE_DEVICES": gpus[i % count].strip()} for i in range(jobs or count)]


@contextlib.contextmanager
def local_cluster(environments: Sequence[dict[str, str]]) -> Iterator[Any]:
    """A scheduler and a worker process for each environment, all on the loopback interface."""
    import dask
    from distributed import Nanny, Scheduler, SpecCluster

    # Each server also has a web page, which by default listens on every interface.
    private = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = private | {"nthreads": 1, "memory_limit": 0, "silence_logs": logging.CRITICAL}
    scheduler = {"cls": Scheduler, "options": private | {"port": 0}}
    workers = {
        index: {"cls": Nanny, "options": options | {"env": environment}}
        for index, environment in enumerate(environments)
    }
    with (
        dask.config.set(_LOCAL_CONFIGURATION),
        SpecCluster(workers, scheduler, silence_logs=logging.CRITICAL) as cluster,
    ):
        yield cluster


def _connect(address: str) -> Any:
    from distributed import Client

    try:
        return Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(
            f"no Dask scheduler answers at {address} ({error}); check --cluster, or use `local`"
        ) from None


def _count_workers(client: Any, address: str) -> int:
    with contextlib.suppress(OSError):
        if client.status == "running":
            return len(client.nthreads())
    raise ConnectionError(
        f"lost the cluster at {address}; the finished cells are kept, so repeat the command"
    )


def _spread(cells: Sequence[Cell], client: Any, address: str) -> Outcomes:
    waiting, running = deque(cells), dict[Any, Cell]()
    while waiting or running:
        ended = [(running.pop(each), _outcome(each)) for each in list(running) if each.done()]
        try:
            # No queue at a worker, or Dask would blame the queued cells too for a crash there.
            room = max(1, _count_workers(client, address))
        except ConnectionError:
            yield from ((cell, outcome) for cell, outcome in ended if outcome.content)
            raise
        while waiting and len(running) < room:
            cell = waiting.popleft()
            # As a partial, since Dask takes a task's arguments apart.
            task = functools.partial(_run_remotely, cell, __version__)
            running[client.submit(task, pure=False)] = cell
        yield from ended
        if not ended:
            time.sleep(_SECONDS_BETWEEN_LOOKS)


def _outcome(future: Any) -> Outcome:
    try:
        return future.result()
    except Exception as error:
        return Outcome(None, f"{type(error).__name__}: {error}")


def _run_remotely(cell: Cell, version: str) -> Outcome:
    if version != __version__:
        return Outcome(None, f"its worker has torchpps {__version__}; install {version} there")
    with _ONE_CELL_AT_A_TIME:
        return run_cell(cell)
