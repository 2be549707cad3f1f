"""Where an op may branch on a tensor's values."""

import torch
from torch import Tensor


def is_eager_on_cpu(x: Tensor) -> bool:
    """Elsewhere, reading a value would wait for an accelerator or break a compiled graph."""
    return x.is_cpu and not torch.compiler.is_compiling()
