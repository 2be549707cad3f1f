"""Compiles an algorithm's steps once for each shape, and falls back to eager mode."""

import functools
import types
import warnings
from collections.abc import Callable, Hashable
from typing import Any, TypeAlias

import torch

from torchpps.algorithms import hooks
from torchpps.algorithms.base import Algorithm, State
from torchpps.ops import fronts
from torchpps.ops.tree import map_tensors, named_tensors

Step: TypeAlias = Callable[..., Any]
_GRAPHED_DEVICES = {"cuda"}


class Steps:
    """Calls the `propose` and `advance` of `hooks`, compiled if asked and possible."""

    def __init__(self, algorithm: Algorithm, compile: bool) -> None:
        self._algorithm = algorithm
        self._compiles = compile

    @property
    def compiled(self) -> bool:
        """Whether compiling was asked for, and no step has had to run in eager mode."""
        return self._compiles

    def call(self, step: Step, state: State, *arguments: Any) -> Any:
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
            return step(self._algorithm, state, *arguments)

    def _call_compiled(self, step: Step, state: State, *arguments: Any) -> Any:
        points, context = state.population, arguments[-1]
        x = points.x
        waits = step is hooks.advance and hooks.Hooks(self._algorithm).reads_device(context.phase)
        graphed = x.device.type in _GRAPHED_DEVICES and not waits
        # torch never leaves a size of 0 or 1 open.
        widths = min(points.constraints.shape[2], 2), points.extras.shape[2]
        shapes = (x.shape, points.values.shape, widths, x.dtype, x.device, context.generations)
        _leave_constraint_count_open((state, *arguments))
        compiled = _compiled(self._algorithm, step, graphed, shapes)
        if graphed:
            fronts.prepare_kernel(x)
            torch.compiler.cudagraph_mark_step_begin()
        outputs, was_traced = compiled(step, self._algorithm, state, *arguments)
        if not was_traced:
            raise RuntimeError("torch.compile is switched off, as by TORCHDYNAMO_DISABLE=1")
        # A CUDA graph overwrites its outputs when it is replayed, and the state must outlive that.
        return map_tensors(torch.clone, outputs) if graphed else outputs


def _take_step(step: Step, *arguments: Any) -> tuple[Any, bool]:
    """Also says whether it was traced, since a compiler that is switched off does not."""
    return step(*arguments), torch.compiler.is_compiling()


def _leave_constraint_count_open(arguments: Any) -> None:
    """So that the problems of a suite share one compilation."""
    for name, tensor in named_tensors(arguments, "").items():
        if name.endswith((".constraints", ".is_equality", ".tolerance")):
            torch._dynamo.maybe_mark_dynamic(tensor, tensor.ndim - 1)


@functools.lru_cache(maxsize=256)
def _compiled(
    algorithm: Algorithm, step: Step, graphed: bool, shapes: Hashable
) -> Callable[..., Any]:
    # torch keeps only eight compilations for each code object, which a study would soon exceed.
    own_copy = types.FunctionType(_take_step.__code__.replace(), globals())
    options: dict[str, Any] = {
        "triton.cudagraphs": graphed,
        # Eager mode checks every index, and the tests run there.
        "assert_indirect_indexing": False,
        "size_asserts": False,
    }
    if step is hooks.advance:  # Selection is mostly indexing, which explicit SIMD code slows down.
        options["cpp.simdlen"] = 1
    return torch.compile(own_copy, fullgraph=True, dynamic=False, options=options)
