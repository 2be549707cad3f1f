"""Records the calls that a run makes of its ops and steps, so that they can be made elsewhere."""

import contextlib
import importlib
import inspect
import pkgutil
import sys
from collections.abc import Callable, Hashable, Iterator
from types import FrameType
from typing import Any, NamedTuple

import torch

from torchpps import ops
from torchpps.ops.tree import map_tensors, named_tensors

Functions = dict[str, Callable[..., Any]]


class Call(NamedTuple):
    name: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    options: dict[str, Any]

    def on(self, device: torch.device) -> Any:
        arguments, options = _copied((self.arguments, self.options), device)
        return self.function(*arguments, **options)


def every_op() -> Functions:
    """The functions of `ops` that return something and are public or have a kernel."""
    found: Functions = {}
    for _, file, _ in pkgutil.iter_modules(ops.__path__):
        module = importlib.import_module(f"{ops.__name__}.{file}")
        for name, function in inspect.getmembers(module, inspect.isfunction):
            is_listed = not name.startswith("_") or hasattr(function, "__wrapped__")
            is_own = function.__module__ == module.__name__ and file != "tree"
            if is_listed and is_own and inspect.signature(function).return_annotation is not None:
                found[f"{file}.{name.lstrip('_')}"] = function
    return found


@contextlib.contextmanager
def calls_of(functions: Functions, calls: dict[Hashable, Call]) -> Iterator[None]:
    """Adds to `calls` the first call of each function with each set of shapes.

    It watches through the profiler's hook, which sees a call however the function was imported.
    """
    names = {inspect.unwrap(function).__code__: name for name, function in functions.items()}

    def watch(frame: FrameType, event: str, _: Any) -> None:
        if event != "call" or (name := names.get(frame.f_code)) is None:
            return
        given = _arguments(frame)
        shapes = tuple(tensor.shape for tensor in named_tensors(given, "").values())
        if shapes and (name, shapes) not in calls:
            calls[name, shapes] = Call(name, functions[name], *_copied(given, torch.device("cpu")))

    earlier = sys.getprofile()
    sys.setprofile(watch)
    try:
        yield
    finally:
        sys.setprofile(earlier)


def _arguments(frame: FrameType) -> tuple[tuple[Any, ...], dict[str, Any]]:
    names, rest, more, values = inspect.getargvalues(frame)
    count = frame.f_code.co_argcount
    arguments = (*(values[name] for name in names[:count]), *(values[rest] if rest else ()))
    options = {name: values[name] for name in names[count:]}
    return arguments, options | (values[more] if more else {})


def _copied(tree: Any, device: torch.device) -> Any:
    return map_tensors(lambda tensor: tensor.detach().to(device, copy=True), tree)
