"""Compiles an algorithm's steps once for each shape, and falls back to eager mode."""

import functools
import types
import warnings
from collections.abc import Callable, Hashable
from typing import Any

import torch

from torchpps.algorithms.base import Algorithm, State
from torchpps.ops.tree import map_tensors


class Steps:
    """Calls an algorithm's `_ask` and `_advance`, compiled if asked and possible."""

    def __init__(self, algorithm: Algorithm, compile: bool) -> None:
        self._algorithm = algorithm
        self._compiles = compile

    def call(self, step: str, state: State, *arguments: Any) -> Any:
        """`arguments` end with the context."""
        if self._compiles:
            try:
                return self._call_compiled(step, state, *arguments)
            except Exception as error:  # A fault of the step's own is raised again below.
                self._compiles = False
                reason = " ".join(str(error).strip().splitlines()[:2]) or type(error).__name__
                warnings.warn(
                    f"compile=True failed, so the run goes on in eager mode: {reason}",
                    RuntimeWarning,
                    stacklevel=2,
                )
        with torch.inference_mode():  # It spares each op autograd's bookkeeping.
            return getattr(self._algorithm, step)(state, *arguments)

    def _call_compiled(self, step: str, state: State, *arguments: Any) -> Any:
        x, values = state.population
        waits = step == "_advance" and self._algorithm._reads_device(arguments[-1].phase)
        graphed = x.is_cuda and not waits
        shapes = (x.shape, values.shape, x.dtype, x.device, arguments[-1].generations)
        compiled = _compiled(self._algorithm, step, graphed, shapes)
        if not graphed:
            return compiled(self._algorithm, state, *arguments)
        # A CUDA graph overwrites its outputs when it is replayed, and the state must outlive that.
        torch.compiler.cudagraph_mark_step_begin()
        return map_tensors(torch.clone, compiled(self._algorithm, state, *arguments))


@functools.lru_cache(maxsize=256)
def _compiled(
    algorithm: Algorithm, step: str, graphed: bool, shapes: Hashable
) -> Callable[..., Any]:
    method = getattr(type(algorithm), step)
    # torch keeps only eight compilations for each code object, which a study would soon exceed.
    own_copy = types.FunctionType(
        method.__code__.replace(), method.__globals__, closure=method.__closure__
    )
    options: dict[str, Any] = {
        "triton.cudagraphs": graphed,
        # Eager mode checks every index, and the tests run there.
        "assert_indirect_indexing": False,
        "size_asserts": False,
    }
    if step == "_advance":  # Selection is mostly indexing, which explicit SIMD code slows down.
        options["cpp.simdlen"] = 1
    return torch.compile(own_copy, fullgraph=True, dynamic=False, options=options)
