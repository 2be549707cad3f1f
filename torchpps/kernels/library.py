"""Loads the compiled kernels, and hands them their arguments."""

import ctypes
import functools
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchpps.kernels import build

# In the order of `Torch` in src/tensors.h.
_TORCH_FUNCTIONS = (
    *("get_device_type", "get_dtype", "get_dim", "get_sizes", "get_strides", "get_data_ptr"),
    *("device_type_cpu", "dtype_float32", "dtype_float64", "dtype_int64", "dtype_bool"),
    "grad_mode_is_enabled",
)
# In the order of `Python` there.
_PYTHON_FUNCTIONS = (
    *("PyTuple_Size", "PyTuple_GetItem", "PyObject_Type", "PyObject_GetAttr", "PyLong_AsLongLong"),
    *("PyLong_AsVoidPtr", "PyFloat_AsDouble", "PyLong_FromLong", "PyCFunction_NewEx"),
    *("PyErr_Occurred", "Py_DecRef", "PyEval_SaveThread", "PyEval_RestoreThread"),
)
_PYTHON_OBJECTS = (Tensor, int, bool, float, False, "_cdata", "requires_grad")
_DONE, _STRIDED = 1, 2


class Declined(Exception):
    """The kernel does not cover these arguments, so the tensor ops must take them."""


@functools.cache
def load() -> ctypes.CDLL | None:
    """The kernels, or None after a warning that says why they cannot run."""
    try:
        library, host = ctypes.CDLL(str(find())), _torch_library()
        functions = [_address(getattr(host, f"aoti_torch_{name}")) for name in _TORCH_FUNCTIONS]
        python = [_address(getattr(ctypes.pythonapi, name)) for name in _PYTHON_FUNCTIONS]
    except (AttributeError, OSError) as error:
        warnings.warn(
            f"the CPU kernels cannot be used ({error}), so runs take several times as long, with "
            "the same results; `pip install ziglang` gives a compiler for them, and "
            "TORCHPPS_KERNELS=0 does without them silently",
            RuntimeWarning,
            stacklevel=1,
        )
        return None
    library.use_torch(_table(*functions))
    library.use_python(_table(*python, *map(id, _PYTHON_OBJECTS)))
    # A second pool of threads would fight torch's for the cores. This exists from torch 2.10.
    library.use_threads_of(getattr(host, "torch_parallel_for", None))
    if hasattr(os, "register_at_fork"):
        # OpenMP's threads do not survive a fork, and a child that used them would wait for ever.
        os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))
    return library


def find() -> Path:
    """The library for this processor. If none was installed, it is built into the user's cache."""
    target = build.this_target()
    has_avx2 = torch.backends.cpu.get_cpu_capability().startswith("AVX")
    instruction_set = "avx2" if has_avx2 and "avx2" in build.instruction_sets(target) else "plain"
    installed = build.FOLDER / build.library_name(target, instruction_set)
    return installed if installed.exists() else build.build(target, instruction_set, _user_cache())


def _user_cache() -> Path:
    import platformdirs  # Late, as most installs never need it.

    return platformdirs.user_cache_path("torchpps", appauthor=False)


def _torch_library() -> ctypes.CDLL:
    for path in (Path(torch.__file__).parent / "lib").glob("*torch_cpu.*"):
        if path.suffix in (".so", ".dylib", ".dll"):
            return ctypes.CDLL(str(path))
    # A system's package keeps it elsewhere. The extension module links to it, and so finds it too.
    return ctypes.CDLL(torch._C.__file__)


def _address(function: Any) -> int | None:
    return ctypes.cast(function, ctypes.c_void_p).value


def _table(*addresses: int | None) -> ctypes.Array[ctypes.c_void_p]:
    return (ctypes.c_void_p * len(addresses))(*addresses)


@functools.cache
def _function(name: str) -> Callable[[tuple[Any, ...]], int]:
    library: Any = load()
    as_function = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object)(("as_function", library))
    return as_function(_address(getattr(library, name)))


def _empty_by_dispatcher(sizes: Any, strides: Any, dtype: torch.dtype) -> Tensor:
    return torch.empty_strided(sizes, strides, dtype=dtype, device="cpu")


# What torch's generated code allocates with. It takes half the time, which with one seed counts.
_empty = getattr(torch._C._dynamo.guards, "_empty_strided_cpu", _empty_by_dispatcher)


def empty(dtype: torch.dtype, runs: int, rows: int, columns: int | None = None) -> Tensor:
    """A kernel's output, with two axes or three."""
    if columns is None:
        return _empty((runs, rows), (rows, 1), dtype)
    return _empty((runs, rows, columns), (rows * columns, columns, 1), dtype)


def empty_like(like: Tensor) -> Tensor:
    return empty(like.dtype, *like.shape)


def call(name: str, *arguments: Any) -> None:
    """Runs the kernel for each run of its first argument. Its outputs are among the arguments."""
    outcome = _function(name)(arguments)
    if outcome == _STRIDED:  # Only inputs ever are.
        call(name, *(each.contiguous() if _is_strided(each) else each for each in arguments))
    elif outcome != _DONE:
        raise Declined


def _is_strided(argument: Any) -> bool:
    return type(argument) is Tensor and argument.ndim > 0 and argument.stride(-1) != 1
