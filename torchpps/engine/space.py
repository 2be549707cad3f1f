"""The box that the algorithms search, and the way from it to the user's variables."""

import torch
from torch import Tensor

from torchpps.engine.devices import dtype_name
from torchpps.ops.variation import clip
from torchpps.problem.problem import Problem


class Space:
    """An integer variable is searched as a real one, half a unit wider at each end."""

    def __init__(self, problem: Problem, dtype: torch.dtype, device: torch.device) -> None:
        is_integer = torch.zeros_like(problem.lower, dtype=torch.bool)
        is_integer[list(problem.integers)] = True
        least = torch.where(is_integer, problem.lower.ceil(), problem.lower)
        most = torch.where(is_integer, problem.upper.floor(), problem.upper)
        _check_precision(problem, least, most, is_integer, dtype)
        least, most = _round_inwards(least, most, dtype)
        margin = 0.5 * (is_integer & (least < most)).to(dtype)
        self.lower, self.upper = (least - margin).to(device), (most + margin).to(device)
        self._least, self._most = least.to(device), most.to(device)
        self.is_integer, self._has_integers = is_integer.to(device), bool(problem.integers)

    def decode(self, x: Tensor) -> Tensor:
        """The user's variables for the search's points. Without integers, `x` itself."""
        if not self._has_integers:
            return x
        return torch.where(self.is_integer, clip(x.round(), self._least, self._most) + 0.0, x)


def _round_inwards(lower: Tensor, upper: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The bounds in `dtype`, never outside the true ones unless no number of it lies between."""
    low, high = lower.to(dtype), upper.to(dtype)
    inner_low = torch.where(low < lower, low.nextafter(high), low)
    inner_high = torch.where(high > upper, high.nextafter(low), high)
    fits = inner_low <= inner_high
    return torch.where(fits, inner_low, low), torch.where(fits, inner_high, low)


def _check_precision(
    problem: Problem, least: Tensor, most: Tensor, is_integer: Tensor, dtype: torch.dtype
) -> None:
    limits, size = torch.finfo(dtype), torch.maximum(least.abs(), most.abs())
    # A step can be 2^24 times a variable's range before it is repaired.
    too_large = size > torch.where(
        is_integer, 0.5 / limits.eps, size.new_tensor(limits.max / 2**27)
    )
    too_close = ~is_integer & (least < most) & (most - least < 100 * limits.eps * size)
    faults = {"large": too_large, "close together": too_close & (dtype == torch.float32)}
    for fault, is_faulty in faults.items():
        if is_faulty.any():
            index = int(is_faulty.nonzero()[0])
            raise ValueError(
                f"the bounds of variable {index} ({problem.variable_names[index]}) are too {fault} "
                f"for {dtype_name(dtype)}; change them, or use dtype float64"
            )
