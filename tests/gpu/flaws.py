"""The ways of other devices, emulated on the CPU."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode


class _Emulation(TorchDispatchMode):
    def __init__(self, applies=lambda: True):
        super().__init__()
        self._applies = applies

    def __torch_dispatch__(self, op, types, arguments=(), options=None):
        if not self._applies():
            return op(*arguments, **(options or {}))
        name = op.overloadpacket.__name__.rstrip("_")
        return self.call(name, lambda *given: op(*given, **(options or {})), *arguments)


class NarrowScatter(_Emulation):
    """MPS, in torch before about May 2026, takes a reducing scatter of integers in 32 bits."""

    def call(self, name, op, *arguments):
        if name in ("scatter_add", "scatter_reduce") and arguments[0].dtype == torch.int64:
            result = op(*arguments)
            return result.copy_(result.int())
        return op(*arguments)


class NoSearch(_Emulation):
    def call(self, name, op, *arguments):
        if name == "searchsorted":
            raise NotImplementedError("aten::searchsorted is not implemented")
        return op(*arguments)


class OtherRounding(_Emulation):
    """A sound device, whose inexact functions are now and then off in the last place."""

    def call(self, name, op, *arguments):
        result = op(*arguments)
        if name in ("exp", "log", "sin", "cos", "mean", "div") and result.is_floating_point():
            bits = result.view(torch.int32 if result.dtype == torch.float32 else torch.int64)
            bits ^= (bits >> 1) & result.isfinite()  # Round numbers, such as 0 and 1, stay exact.
        return result
