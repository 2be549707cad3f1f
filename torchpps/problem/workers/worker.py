"""A worker's life: it loads the function, says so, and then answers each point that it is sent."""

import contextlib
import signal
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from torchpps.problem.workers import transfer
from torchpps.problem.workers.deferred import DeferredEvaluation
from torchpps.problem.workers.launching import inherited_connection


def main() -> None:
    connection = inherited_connection()
    # As an exception, so that the function's `with` and `finally` clean up.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    vars(sys.modules["torchpps"])["Evaluation"] = DeferredEvaluation
    function: Any = None

    def load(packed: list[bytes]) -> None:
        nonlocal function
        function, initializer = transfer.unpack(packed)
        if initializer is not None:
            initializer()

    with contextlib.suppress(EOFError, ConnectionError):
        sys.argv, packed = connection.recv()
        connection.send(_reply(load, packed))
        while True:
            connection.send(_reply(function, np.frombuffer(connection.recv()).copy()))


def _reply(function: Callable[[Any], Any], argument: Any) -> transfer.Reply:
    try:
        return transfer.returned(function(argument))
    except (Exception, KeyboardInterrupt) as error:
        return transfer.raised(error)
    finally:
        for stream in filter(None, (sys.stdout, sys.stderr)):
            with contextlib.suppress(OSError, ValueError):
                stream.flush()
