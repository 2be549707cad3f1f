"""Chooses and checks the device and the dtype."""

import functools
import logging
from typing import Any

import torch

from torchpps.checks import unknown_name
from torchpps.ops import archive, points, random
from torchpps.ops.boxes import select_by_boxes

DTYPES = {"float32": torch.float32, "float64": torch.float64}


def choose_dtype(dtype: Any) -> torch.dtype | None:
    if dtype is None or dtype in DTYPES.values():
        return dtype
    if isinstance(dtype, str) and dtype in DTYPES:
        return DTYPES[dtype]
    raise ValueError(f"dtype must be torch.float32 or torch.float64, got {dtype!r}")


def dtype_name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def choose_device(device: Any, dtype: torch.dtype | None = None) -> torch.device:
    """The device asked for, or for "auto" the first usable of CUDA, MPS and the CPU."""
    if isinstance(device, str) and device == "auto":
        chosen = next(
            d for d in map(torch.device, ("cuda", "mps", "cpu")) if not _obstacle(d, dtype)
        )
        logging.getLogger("torchpps").info("device='auto' took %s", chosen)
        return chosen
    if not isinstance(device, str | torch.device):
        raise TypeError(f'device must be a name such as "cpu" or a torch.device, got {device!r}')
    try:
        chosen = torch.device(device)
    except RuntimeError:
        raise ValueError(unknown_name("device", device, ["auto", "cpu", "cuda", "mps"])) from None
    if obstacle := _obstacle(chosen, dtype):
        raise ValueError(
            f'device "{chosen}" cannot be used: {obstacle}; use device "auto" or "cpu"'
        )
    return chosen


def _obstacle(device: torch.device, dtype: torch.dtype | None) -> str | None:
    if device.type == "cuda":
        if not torch.cuda.is_available():
            return "torch finds no CUDA GPU"
        count = torch.cuda.device_count()
        return f"there are only {count} CUDA GPUs" if (device.index or 0) >= max(count, 1) else None
    if device.type == "mps":
        if dtype == torch.float64:
            return "MPS has no float64, so it needs dtype float32"
        return _missing_op(device) if torch.backends.mps.is_available() else "torch finds no MPS"
    return None if device.type == "cpu" else "only cpu, cuda and mps are supported"


@functools.cache
def _missing_op(device: torch.device) -> str | None:
    """Tries the rarer ops, which MPS has gained one torch release at a time."""
    try:
        (u,) = random.uniforms(random.seed_keys([0], device), [24], torch.float32)
        f, zero = u.view(1, 3, 8), u.new_zeros(1, 8)
        for objectives in (f, f[:, :2]):
            select_by_boxes(objectives, zero, 4)
            trial = points.make_points(f.mT, objectives, zero, zero)
            archive.update_archive(trial, trial)
        torch.searchsorted(zero, zero)
    except (RuntimeError, TypeError) as error:
        return f"this torch lacks an op on it ({str(error).splitlines()[0]})"
    return None
