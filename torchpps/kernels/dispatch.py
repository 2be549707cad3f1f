"""Decides, at each call of an op, between its kernel and its tensor ops."""

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from torchpps.kernels import library

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

SWITCH = "TORCHPPS_KERNELS"
_is_disabled = contextvars.ContextVar("kernels_disabled", default=False)


def are_switched_on() -> bool:
    return not _is_disabled.get() and os.environ.get(SWITCH) != "0"


def are_running() -> bool:
    """Whether ordinary tensors on the CPU take the kernels. Each optimization asks as it starts."""
    _are_loaded.cache_clear()
    return not _is_disabled.get() and _are_loaded()


@functools.cache
def _are_loaded() -> bool:
    """Remembered, since reading the environment takes longer than many a kernel."""
    return os.environ.get(SWITCH) != "0" and library.load() is not None


@contextlib.contextmanager
def disabled() -> Iterator[None]:
    """The tensor ops alone, in this thread."""
    token = _is_disabled.set(True)
    try:
        yield
    finally:
        _is_disabled.reset(token)


def fused(
    kernel: Callable[..., Any],
) -> Callable[[Callable[Arguments, Returned]], Callable[Arguments, Returned]]:
    """Puts `kernel` behind an op, whose first argument is a tensor or a tuple led by one."""

    def decorate(op: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
        @functools.wraps(op)
        def either(*arguments: Arguments.args, **options: Arguments.kwargs) -> Returned:
            if not torch.compiler.is_compiling() and arguments and _is_ordinary(arguments[0]):
                try:
                    return kernel(*arguments, **options)
                except library.Declined:
                    pass
            return op(*arguments, **options)

        return either

    return decorate


def _is_ordinary(first: Any) -> bool:
    """Whether this is plain memory on the CPU, with nothing that records the ops on it."""
    tensor = first[0] if isinstance(first, tuple) else first
    return (
        type(tensor) is Tensor
        and tensor.is_cpu
        and not torch._C._len_torch_dispatch_stack()
        and not torch._C._are_functorch_transforms_active()
        and not torch._C._is_tracing()
        and torch.autograd.forward_ad._current_level < 0
        and not _is_disabled.get()
        and _are_loaded()
    )
