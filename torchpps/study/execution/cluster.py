"""Runs cells on a Dask cluster. They travel with their source, and come back as bytes."""

import contextlib
import functools
import logging
import re
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch

from torchpps.interop.pools import allowing_pools
from torchpps.study.execution.job import CellOutcome, Job, run_job
from torchpps.study.execution.placement import thread_limits, threads_in, worker_environments
from torchpps.study.execution.scheduler import Dispatch, Worker
from torchpps.study.execution.workers import Outcomes, without_main_script
from torchpps.version import __version__

_ADDRESS = re.compile(r"(\w+://)?[^\s/]+:\d{1,5}")
_SECONDS_TO_CONNECT = 10
_SECONDS_TO_FETCH = 120
_SECONDS_BETWEEN_LOOKS = 0.1
_LOCAL_CONFIGURATION = {
    # A restarted worker has torch to import before it reports back.
    "distributed.deploy.lost-worker-timeout": "10 minutes",
    # Without Dask's MALLOC_TRIM_THRESHOLD_, under which each large tensor costs system calls.
    "distributed.nanny.pre-spawn-environ": thread_limits(1),
}
# Warnings, problem files and compilation are all state of the whole process.
_ONE_TASK_AT_A_TIME = threading.Lock()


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


def run_on_cluster(
    tasks: Sequence[Job], address: str, jobs: int | None, say: Callable[[str], None]
) -> Outcomes:
    """Outcomes as they come."""
    with contextlib.ExitStack() as stack:
        if address == "local":
            environments = worker_environments(tasks[0][0].device, jobs, len(tasks))
            address = stack.enter_context(local_cluster(environments)).scheduler_address
        client = stack.enter_context(_connect(address))
        roll = _Roll(client, address)
        say(f"Running on the cluster at {address}; workers: {len(roll.call())}")
        yield from _spread(Dispatch(tasks), client, roll, say)


@contextlib.contextmanager
def local_cluster(environments: Sequence[dict[str, str]]) -> Iterator[Any]:
    """A scheduler and a worker process for each environment, all on the loopback interface."""
    import dask
    from distributed import Nanny, Scheduler, SpecCluster

    # Each server also has a web page, which by default listens on every interface.
    private = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = private | {"memory_limit": 0, "silence_logs": logging.CRITICAL}
    scheduler = {"cls": Scheduler, "options": private | {"port": 0}}
    workers = {
        index: {"cls": Nanny, "options": options | {"env": env, "nthreads": threads_in(env)}}
        for index, env in enumerate(environments)
    }
    with (
        dask.config.set(_LOCAL_CONFIGURATION),
        without_main_script(),
        SpecCluster(workers, scheduler, silence_logs=logging.CRITICAL) as cluster,
    ):
        try:
            yield cluster
        finally:
            for nanny in cluster.workers.values():
                _end_children(nanny.pid)


def _end_children(worker: int | None) -> None:
    """Dask cuts a busy worker short, which would leave a problem's own processes running."""
    import psutil  # type: ignore[import-untyped]  # It comes with Dask.

    with contextlib.suppress(psutil.Error):
        for child in psutil.Process(worker).children(recursive=True) if worker else []:
            with contextlib.suppress(psutil.Error):
                child.kill()


def _connect(address: str) -> Any:
    from distributed import Client

    try:
        return Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(
            f"no Dask scheduler answers at {address} ({error}); check --cluster, or use `local`"
        ) from None


class _Roll:
    """Who is in the cluster."""

    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address
        self._known: dict[str, Worker] = {}
        self.threads: dict[str, int] = {}

    def call(self) -> dict[Worker, str]:
        """The workers that are there now, with their addresses."""
        with contextlib.suppress(OSError):
            if self._client.status == "running":
                self.threads = self._client.nthreads()
                if self.threads.keys() - self._known.keys():
                    workers = self._client.scheduler_info(n_workers=-1)["workers"]
                    for address, facts in workers.items():
                        self._known[address] = Worker(facts.get("nanny") or address, facts["host"])
                return {self._known[each]: each for each in self.threads if each in self._known}
        raise ConnectionError(
            f"lost the cluster at {self._address}; finished cells are kept, so repeat the command"
        )


def _spread(dispatch: Dispatch, client: Any, roll: _Roll, say: Callable[[str], None]) -> Outcomes:
    running: dict[Worker, tuple[str, Job, Any]] = {}
    demand, shunned = None, 0
    while not dispatch.is_done:
        ended = []
        for worker, (_, task, future) in list(running.items()):
            if (outcomes := _outcomes(task, future)) is not None:
                del running[worker]
                ended += dispatch.end(worker, outcomes)
        try:
            present = roll.call()
        except ConnectionError:
            yield from ended
            raise
        for worker, (address, _, future) in list(running.items()):
            if address not in roll.threads and not future.done():
                del running[worker]
                future.cancel()
                dispatch.lose(worker)
        ended += dispatch.give_up(present)
        for worker, task in dispatch.assign(present).items():
            address = present[worker]
            # As a partial, since Dask takes a task's arguments apart.
            call = functools.partial(_run_remotely, task, __version__, roll.threads[address])
            running[worker] = address, task, client.submit(call, workers=[address], pure=False)
        for worker in dispatch.shunned[shunned:]:
            name = present.get(worker, worker.name)
            say(f"The worker at {name} gets no more cells: it fails those that others finish")
        shunned = len(dispatch.shunned)
        if dispatch.usable(present) or dispatch.is_done:
            demand = None
        elif demand is None:
            kind = "sound workers" if present else "workers"
            say(f"The cluster has no {kind}; waiting for one to join. Ctrl-C stops the study")
            demand = client.submit(int, pure=False)  # An adaptive cluster grows only for a task.
        yield from ended
        if not ended:
            time.sleep(_SECONDS_BETWEEN_LOOKS)


def _outcomes(task: Job, future: Any) -> list[CellOutcome] | None:
    if not future.done():
        return None
    try:
        return future.result(timeout=_SECONDS_TO_FETCH)
    except Exception as error:
        if isinstance(error, TimeoutError) and not future.done():  # Its worker has just gone.
            return None
        return [CellOutcome(None, f"{type(error).__name__}: {error}")] * len(task)


def _run_remotely(task: Job, version: str, threads: int) -> list[CellOutcome]:
    if version != __version__:
        failure = f"its worker has torchpps {__version__}; install {version} there"
        return [CellOutcome(None, failure)] * len(task)
    with _ONE_TASK_AT_A_TIME, allowing_pools():
        # A worker that was started by hand would otherwise take every core of its node.
        torch.set_num_threads(threads)
        return run_job(task)
