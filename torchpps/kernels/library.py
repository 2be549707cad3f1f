"""Loads the compiled kernels, and hands them their arguments."""

import ctypes
import functools
import logging
import os
import struct
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchpps.kernels import build

# The codes of `Kind` in src/calling.h.
_KINDS = {torch.float32: 1, torch.float64: 2, torch.int64: 3, torch.bool: 4}
_INTEGER, _REAL = 5, 6
_REAL_BITS, _WORD = struct.Struct("d"), struct.Struct("q")


class Declined(Exception):
    """The kernel does not cover these arguments, so the tensor ops must take them."""


@functools.cache
def load() -> ctypes.CDLL | None:
    """The library for this processor. It is built here if the installer has not done so."""
    has_avx2 = torch.backends.cpu.get_cpu_capability().startswith("AVX")
    instruction_set = "avx2" if has_avx2 and "avx2" in build.instruction_sets() else "plain"
    try:
        library = ctypes.CDLL(str(build.build(instruction_set)))
    except OSError as error:
        logging.getLogger("torchpps").info("the CPU runs tensor ops, not kernels: %s", error)
        return None
    library.use_threads_of(_torch_parallel_for())
    if hasattr(os, "register_at_fork"):
        # OpenMP's threads do not survive a fork, and a child that used them would wait for ever.
        os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))
    return library


def _torch_parallel_for() -> Any:
    """The entry to torch's own threads, since a second pool would fight them for the cores."""
    for path in (Path(torch.__file__).parent / "lib").glob("*torch_cpu.*"):
        if path.suffix in (".so", ".dylib", ".dll"):
            return getattr(ctypes.CDLL(str(path)), "torch_parallel_for", None)  # From torch 2.10.
    return None


@functools.cache
def _function(name: str) -> Any:
    function = getattr(load(), name)
    function.argtypes = [ctypes.c_char_p, ctypes.c_int64]
    return function


def call(name: str, *arguments: Tensor | float) -> None:
    """Runs the kernel for each run of its first argument. Its outputs are among the arguments."""
    words: list[int] = []
    copies = []  # They must outlive the call.
    records = torch.is_grad_enabled()
    for each in arguments:
        if type(each) is Tensor:
            if not each.is_cpu or (records and each.requires_grad):
                raise Declined
            strides = each.stride()
            if strides and strides[-1] != 1:
                copies.append(each := each.contiguous())
                strides = each.stride()
            words += (_KINDS.get(each.dtype, 0), each.data_ptr(), len(strides))
            words += each.shape
            words += strides
        elif isinstance(each, int):
            words += (_INTEGER, each, 0)
        elif isinstance(each, float):
            words += (_REAL, *_WORD.unpack(_REAL_BITS.pack(each)), 0)
        else:
            raise Declined
    if not _function(name)(struct.pack(f"{len(words)}q", *words), len(arguments)):
        raise Declined
