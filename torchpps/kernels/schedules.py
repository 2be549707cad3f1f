"""Computes a function of the run's progress for many generations at once, and looks it up."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from torchpps.kernels.library import Declined

_GENERATIONS_AT_ONCE = 256


def at_progress(
    progress: Tensor, generations: int, function: Callable[..., Tensor], *constants: float
) -> Tensor:
    block, place = divmod(round((now := progress.item()) * generations), _GENERATIONS_AT_ONCE)
    known, values = _block(function, constants, generations, block, progress.dtype)
    if known[place] != now:  # float32 cannot tell apart the generations of a vast budget.
        raise Declined
    return values[place]


@functools.lru_cache(maxsize=4)
def _block(
    function: Callable[..., Tensor],
    constants: tuple[float, ...],
    generations: int,
    block: int,
    dtype: torch.dtype,
) -> tuple[list[float], tuple[Tensor, ...]]:
    numbers = torch.arange(_GENERATIONS_AT_ONCE, dtype=torch.float64, device="cpu")
    progress = ((numbers + block * _GENERATIONS_AT_ONCE) / generations).to(dtype)
    return progress.tolist(), function(progress, *constants).unbind()
