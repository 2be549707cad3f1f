"""What a Python object is made of, in a form that is the same in every process.

A pickle would not do: it holds line numbers, a notebook's cell names and the order of sets.
"""

import contextlib
import enum
import functools
import hashlib
import io
import logging
import sys
import threading
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from multiprocessing.pool import Pool
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch

_PLAIN = (type(None), int, float, complex, str, bytes, range, slice, PurePath, enum.Enum)
_PLAIN_VALUES = (*_PLAIN, np.generic, np.dtype, torch.dtype)
# These hold the state of a process, and no part of a definition.
_MACHINERY = (Executor, Pool, io.IOBase, logging.Logger, threading.Thread)
_DEEPEST = 16
_LONGEST_TEXT = 40
_MOST_NAMED_ITEMS = 64


class Fingerprint:
    """The code and the values that an object reaches. An installed package's code is only named.

    Attributes:
        entries: A value or a digest for each path, such as "problem.function.load".
        modules: The names of the user's own modules that it draws on.
    """

    def __init__(self, name: str, value: Any) -> None:
        self.modules: set[str] = set()
        self._seen: dict[int, Any] = {}
        self.entries = dict(self._walk(name, value, 0))

    def _walk(self, path: str, value: Any, depth: int) -> Iterator[tuple[str, str]]:
        if isinstance(value, _PLAIN_VALUES):
            yield path, _short(repr(value))
        elif isinstance(value, torch.Tensor | np.ndarray):
            yield path, self._of_array(value, depth)
        elif id(value) not in self._seen and depth < _DEEPEST:
            if not isinstance(value, tuple | frozenset):  # Python shares equal ones as it likes.
                self._seen[id(value)] = value
            summary, parts = self._take_apart(value, depth)
            yield path, _short(summary)
            for key in sorted(parts):
                yield from self._walk(f"{path}.{key}", parts[key], depth + 1)

    def _take_apart(self, value: Any, depth: int) -> tuple[str, Mapping[str, Any]]:
        """A text for `value` itself, and its parts by name."""
        if isinstance(value, dict):
            if len(value) <= _MOST_NAMED_ITEMS and all(isinstance(key, str) for key in value):
                return repr(sorted(value)), value
            return self._of_items(list(value.items()), depth), {}
        if isinstance(value, list | tuple):
            return self._of_items(value, depth), {}
        if isinstance(value, set | frozenset):
            return repr(sorted(self._of_items([each], depth) for each in value)), {}
        if isinstance(value, FunctionType):
            return self._of_function(value)
        if isinstance(value, type):
            return self._of_class(value)
        if isinstance(value, ModuleType):
            return value.__name__, {}
        if isinstance(value, MethodType):
            return "method", {"function": value.__func__, "self": value.__self__}
        if isinstance(value, functools.partial):
            return "partial", {"function": value.func, "arguments": value.args, **value.keywords}
        if isinstance(value, property | functools.cached_property):
            return "property", {"get": value.fget if isinstance(value, property) else value.func}
        if isinstance(value, staticmethod | classmethod):
            return "method", {"function": value.__func__}
        return self._of_instance(value)

    def _of_items(self, items: Any, depth: int) -> str:
        if all(isinstance(each, _PLAIN) for each in items):
            return repr(list(items))
        return repr([list(self._walk("", each, depth + 1)) for each in items])

    def _of_array(self, value: torch.Tensor | np.ndarray, depth: int) -> str:
        if isinstance(value, torch.Tensor):
            flat = value.detach().cpu().to_dense().reshape(-1).resolve_conj()
            content = flat.clone(memory_format=torch.contiguous_format).view(torch.uint8).numpy()
        else:
            content = value
        if content.dtype.hasobject:
            return _short(self._of_items(content.ravel().tolist(), depth))
        return _digest(f"{value.dtype}{tuple(value.shape)}".encode() + content.tobytes())

    def _of_function(self, function: FunctionType) -> tuple[str, dict[str, Any]]:
        code, scope, parts = function.__code__, function.__globals__, {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # It has not been assigned yet.
                parts[name] = cell.cell_contents
        if not self._is_own(scope.get("__name__")):  # A decorator may hold the user's function.
            return code.co_qualname, {name: part for name, part in parts.items() if callable(part)}
        names = set(_names_in(code))
        parts |= {name: scope[name] for name in names if name in scope}
        for name, part in list(parts.items()):
            if isinstance(part, ModuleType) and self._is_own(part.__name__):
                parts |= {f"{name}.{key}": vars(part)[key] for key in names & vars(part).keys()}
        defaults = function.__defaults__ or ()
        parts |= dict(zip(code.co_varnames[: code.co_argcount][::-1], defaults[::-1], strict=False))
        return f"code {_digest(_text_of(code).encode())}", parts | (function.__kwdefaults__ or {})

    def _of_class(self, kind: type) -> tuple[str, dict[str, Any]]:
        if not self._is_own(kind.__module__):
            return kind.__qualname__, {}
        members = {
            name: member
            for base in reversed(kind.__mro__)
            if self._is_own(base.__module__)
            for name, member in vars(base).items()
            if name in ("__call__", "__getitem__") or not name.startswith(("__", "_abc_"))
        }
        return repr([[base.__name__ for base in kind.__mro__], sorted(members)]), members

    def _of_instance(self, value: Any) -> tuple[str, dict[str, Any]]:
        kind = type(value)
        if isinstance(value, _MACHINERY):
            return "a resource", {}
        if kind.__module__.startswith("pandas") and hasattr(value, "to_numpy"):
            labels = [list(axis) for axis in getattr(value, "axes", [])]
            return kind.__name__, {"values": value.to_numpy(), "labels": labels}
        if not self._is_own(kind.__module__) and hasattr(value, "__wrapped__"):
            return kind.__name__, {"function": value.__wrapped__}
        parts = dict(getattr(value, "__dict__", {}))
        if not self._is_own(kind.__module__):
            # A function that is written in C has only its name.
            return str(getattr(value, "__name__", kind.__name__)), parts
        slots = [name for base in kind.__mro__ for name in vars(base).get("__slots__", ())]
        parts |= {name: getattr(value, name, None) for name in slots if not name.startswith("__")}
        return kind.__name__, parts | {"class": kind}

    def _is_own(self, module: str | None) -> bool:
        """Whether that module is the user's, and not part of Python or of an installed package."""
        package = str(module).partition(".")[0]
        if package != "__main__":
            file = getattr(sys.modules.get(package), "__file__", None) or ""
            is_installed = {"site-packages", "dist-packages"} & set(Path(file).parts)
            if is_installed or package == "torchpps" or package in sys.stdlib_module_names:
                return False
        self.modules.add(str(module))
        return True


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _text_of(code: Any) -> str:
    """Compiled code or one of its constants, without its place in a file."""
    if isinstance(code, CodeType):
        constants = [_text_of(constant) for constant in code.co_consts]
        return repr([code.co_code, code.co_names, code.co_freevars, constants])
    return repr(sorted(map(repr, code)) if isinstance(code, frozenset) else code)


def _short(text: str) -> str:
    return text if len(text) <= _LONGEST_TEXT else _digest(text.encode(errors="backslashreplace"))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]
