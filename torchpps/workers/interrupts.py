"""Notices a Ctrl-C where no KeyboardInterrupt would come of it: in a wait, or in a solver."""

import contextlib
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any, TypeVar

Item = TypeVar("Item")

# On Windows, Ctrl-C does not end a wait that has no limit.
SECONDS_A_WAIT = 0.2


def next_item(items: queue.SimpleQueue[Item]) -> Item:
    """Waits for one, for as long as it takes."""
    while True:
        with contextlib.suppress(queue.Empty):
            return items.get(timeout=SECONDS_A_WAIT)


class Interrupts:
    """A function may catch the exception, and `os.system` ignores the signal while it waits.

    Attributes:
        first: When the first was noticed, by `time.monotonic`.
    """

    def __init__(self) -> None:
        self.first: float | None = None
        self._echo: subprocess.Popen[bytes] | None = None
        self._lock = threading.Lock()

    def note(self) -> None:
        if self.first is None:
            self.first = time.monotonic()

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """Does nothing for a program that handles or ignores Ctrl-C in its own way."""
        is_main = threading.current_thread() is threading.main_thread()
        if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        with contextlib.ExitStack() as stack:
            signal.signal(signal.SIGINT, self._handle)
            stack.callback(self._restore_handler)
            if sys.platform != "win32":
                with contextlib.suppress(OSError):
                    # It is in the terminal's process group, so Ctrl-C ends it as it does a solver.
                    pipe = subprocess.PIPE
                    echo = subprocess.Popen(["cat", "-u"], stdin=pipe, stdout=pipe, bufsize=0)
                    self._echo = stack.enter_context(echo)
                    stack.callback(self._end_echo)
            yield

    def look(self) -> None:
        """Notes a Ctrl-C that this process has ignored. Any thread may call this."""
        with self._lock:
            if (echo := self._echo) is None:
                return
            assert echo.stdin is not None
            assert echo.stdout is not None
            # A process that has been sent the signal cannot answer, though it may not be dead yet.
            with contextlib.suppress(OSError):
                if echo.stdin.write(b".") and echo.stdout.read(1):
                    return
            if echo.wait() == -signal.SIGINT:
                self.note()

    def _handle(self, *_: Any) -> None:
        self.note()
        raise KeyboardInterrupt

    def _restore_handler(self) -> None:
        if signal.getsignal(signal.SIGINT) == self._handle:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def _end_echo(self) -> None:
        with self._lock:
            if self._echo is not None:
                self._echo.kill()
            self._echo = None
