"""The function on its way to a worker, and its values and errors on the way back."""

import contextlib
import functools
import io
import pickle
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import cloudpickle  # type: ignore[import-untyped]

from torchpps.problem.workers import deferred


class Reply(NamedTuple):
    pickled: bytes  # What the function returned or raised.
    traceback: str = ""  # Empty if it returned.


class WorkerTraceback(Exception):
    """Shows where in the worker an error was raised."""


def pack(function: Callable[..., Any], initializer: Callable[[], Any] | None) -> list[bytes]:
    """Pickles to try in turn: with the user's modules by value, and with those only named.

    By value, a worker sees their variables as they are now, and does not run a problem's file.
    """
    packed, failure = [], None
    for modules in (_users_modules(function), []):
        try:
            with by_value(modules):
                packed.append(cloudpickle.dumps((function, initializer)))
        except Exception as error:
            failure = error
    if not packed:
        raise TypeError(
            f"the function cannot be sent to a worker process ({failure}); create that object "
            "inside the function or in a module that it imports, or use a ThreadPoolExecutor"
        )
    return packed


def unpack(packed: list[bytes]) -> Any:
    for each in packed[:-1]:
        with contextlib.suppress(Exception):
            return _Unpickler(io.BytesIO(each)).load()
    return _Unpickler(io.BytesIO(packed[-1])).load()


def returned(value: Any) -> Reply:
    return Reply(cloudpickle.dumps(value))


def raised(error: BaseException) -> Reply:
    try:
        pickle.loads(pickled := cloudpickle.dumps(error))
    except Exception:
        pickled = pickle.dumps(RuntimeError(f"{type(error).__name__}: {error}"))
    return Reply(pickled, "".join(traceback.format_exception(error)))


def value_of(reply: Reply) -> Any:
    """Returns or raises as the function did."""
    content = pickle.loads(reply.pickled)
    if not reply.traceback:
        return content
    content.__cause__ = WorkerTraceback(f"\n{reply.traceback}")
    # The command line would take a `raise` of ours for a refusal, and hide the traceback.
    failed: Future[Any] = Future()
    failed.set_exception(content)
    return failed.result()


@contextlib.contextmanager
def by_value(names: Iterable[str]) -> Iterator[None]:
    """Inside, cloudpickle stores the code of these modules in place of their names."""
    with contextlib.ExitStack() as stack:
        for name in set(names) & sys.modules.keys() - cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        yield


def _users_modules(function: Any) -> list[str]:
    """The function's own, and the Python files outside any package, unless they are installed."""
    while isinstance(function, functools.partial):
        function = function.func
    own = getattr(function, "__module__", None)
    return [
        name
        for name, module in sys.modules.copy().items()
        if (name == own or "." not in name) and _is_users_file(name, module)
    ]


def _is_users_file(name: str, module: Any) -> bool:
    found = vars(module) if type(module) is ModuleType else {}
    file = Path(found.get("__file__") or "")
    is_plain = file.suffix == ".py" and "__path__" not in found and found["__name__"] == name
    is_installed = bool({"site-packages", "dist-packages"} & set(file.parts))
    return is_plain and not is_installed and name.partition(".")[0] not in sys.stdlib_module_names


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        is_evaluation = (module, name) == (deferred.MODULE, "Evaluation")
        return deferred.DeferredEvaluation if is_evaluation else super().find_class(module, name)
