"""Checks on a problem's bounds, names and index lists."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchpps.checks import whole_number


def checked_bounds(lower: Any, upper: Any, names: Any) -> tuple[Tensor, Tensor, tuple[str, ...]]:
    """The bounds as float64 tensors on the CPU, and a name for each variable."""
    lows, highs = as_list("lower", lower), as_list("upper", upper)
    if len(lows) != len(highs):
        raise ValueError(
            f"lower has {len(lows)} values and upper has {len(highs)}: "
            f"variable {min(len(lows), len(highs))} needs both bounds"
        )
    named = checked_names("variable_names", names) or tuple(f"x{i}" for i in range(len(lows)))
    if len(named) != len(lows):
        raise ValueError(f"variable_names has {len(named)} names for {len(lows)} variables")
    for index, name in enumerate(named):
        variable = f"variable {index} ({name})"
        lows[index] = _finite("lower", lows[index], variable)
        highs[index] = _finite("upper", highs[index], variable)
        if lows[index] > highs[index]:
            raise ValueError(
                f"lower is above upper for {variable}: {lows[index]} > {highs[index]}; swap them"
            )
    both = torch.tensor([lows, highs], dtype=torch.float64, device="cpu")
    return both[0], both[1], named


def checked_names(argument: str, names: Any) -> tuple[str, ...] | None:
    if names is None:
        return None
    listed = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else None
    if listed is None or not all(isinstance(name, str) and name for name in listed):
        raise TypeError(f"{argument} must be a list of non-empty strings, got {names!r}")
    if len(set(listed)) < len(listed):
        raise ValueError(f"{argument} repeats a name: {listed}; give each its own")
    return listed


def checked_indices(argument: str, indices: Any, count: int | None) -> tuple[int, ...]:
    """Sorted indices below `count`, where that is known."""
    if hasattr(indices, "tolist"):
        indices = indices.tolist()
    if isinstance(indices, str) or not isinstance(indices, Iterable):
        raise TypeError(f"{argument} must be a list of indices such as [0], got {indices!r}")
    listed = sorted({whole_number(f"each index in {argument}", i, least=0) for i in indices})
    if count is not None and listed and listed[-1] >= count:
        raise ValueError(f"{argument} lists index {listed[-1]}, but indices end at {count - 1}")
    return tuple(listed)


def as_list(argument: str, bound: Any) -> list[Any]:
    values = bound.tolist() if hasattr(bound, "tolist") else bound
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise TypeError(f"{argument} must be a list of numbers, got {bound!r}")
    listed = list(values)
    if not listed:
        raise ValueError(f"{argument} is empty; give it its numbers")
    return listed


def _finite(argument: str, value: Any, variable: str) -> float:
    try:
        number = math.nan if isinstance(value, str) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{argument} is {value!r} for {variable}; give a finite number")
    return number
