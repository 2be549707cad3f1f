"""Runs a batch of calls through an executor."""

import functools
import queue
import time
from collections.abc import Callable, Iterable
from concurrent.futures import BrokenExecutor, Executor, Future, wait
from typing import Any

from torchpps.workers.calls import Call, Finished
from torchpps.workers.interrupts import SECONDS_A_WAIT, next_item
from torchpps.workers.record import Key


def standard(executor: Any) -> Any:
    """A Dask client has futures of its own kind, and would take equal calls for one."""
    return executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor


def size_of(executor: Any) -> int | None:
    """How many calls it makes at once, if it tells."""
    if executor is None:
        return 1
    if hasattr(executor, "nthreads"):
        return sum(executor.nthreads().values()) or None
    return getattr(executor, "_max_workers", None) or getattr(executor, "_processes", None)


def call_together(
    executor: Executor,
    call: Call,
    keys: Iterable[Key],
    keep: Callable[[Finished | None], None],
    on_interrupt: Callable[[], None],
    is_alone: bool = False,
) -> None:
    """After an error or Ctrl-C no further call starts, and those under way are still kept.

    A key is taken only when a worker is free, if the executor tells how many it has.
    """
    futures: dict[Future[Finished | None], Key] = {}
    endings: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()
    settled: list[Future[None]] = []
    blamed: list[Key] = []

    # This runs in the executor's thread, so a kill loses nothing finished.
    def finish(done: Future[None], key: Key, future: Future[Finished | None]) -> None:
        try:
            if future.cancelled():
                pass
            elif (death := _worker_death(future)) is None:
                keep(future.result())
            elif is_alone:
                keep(call.failure(key, death, time.time()))
            else:
                blamed.append(key)
            endings.put(None)
        except BaseException as error:
            endings.put(error)
        else:
            futures.pop(future, None)
        done.set_result(None)

    def await_one() -> None:
        if (error := next_item(endings)) is not None:
            raise error

    size, under_way = size_of(executor), 0
    try:
        for key in keys:
            done: Future[None] = Future()
            future = executor.submit(call, key)
            futures[future], under_way = key, under_way + 1
            future.add_done_callback(functools.partial(finish, done, key))
            settled.append(done)
            while under_way == size or not endings.empty():
                await_one()
                under_way -= 1
        for _ in range(under_way):
            await_one()
    except BrokenExecutor as error:
        if suspects := list(futures.copy().values())[:size]:
            error.add_note(f"Calls were under way at: {'; '.join(map(call.named, suspects))}.")
        raise
    except KeyboardInterrupt:
        on_interrupt()
        raise
    finally:
        if size is None:
            for future in reversed(futures.copy()):
                future.cancel()
        while wait(settled, SECONDS_A_WAIT).not_done:
            pass
    # Dask blames every call that a dead worker held, so each is tried again on its own.
    for key in blamed:
        call_together(executor, call, [key], keep, on_interrupt, is_alone=True)


def _worker_death(future: Future[Any]) -> Exception | None:
    error = future.exception()
    is_death = type(error).__name__ == "KilledWorker"
    return error if is_death and isinstance(error, Exception) else None
