"""Wrappers that give functions from outside torch the batched torch interface."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpps.files.arrays import labels_of, plain_array
from torchpps.files.columns import in_order_of


def to_numpy(x: Tensor) -> np.ndarray:
    return (x if x.dtype is torch.float64 else x.detach().cpu().double()).numpy(force=True)


def named_points(source: str, given: Any, names: Sequence[str]) -> np.ndarray:
    """Points as an array, with the columns of a DataFrame or Series in the order of `names`."""
    return in_order_of(source, plain_array(given), labels_of(given), names)


@dataclass(frozen=True)
class NumpyFunction:
    """A function of a float64 array of shape (points, variables)."""

    function: Callable[..., Any]

    def __call__(self, x: Tensor, /, **parameters: Tensor) -> Any:
        return self.function(to_numpy(x), **{k: to_numpy(v) for k, v in parameters.items()})

    def __fingerprint__(self) -> tuple[str, dict[str, Any]]:
        return "NumpyFunction", {"function": self.function}


@dataclass(frozen=True)
class PointwiseRepair:
    """A repair of one point, a float64 array, applied to each in turn."""

    function: Callable[[np.ndarray], Any]

    def __call__(self, x: Tensor) -> Any:
        return [self.function(point) for point in to_numpy(x)]

    def __fingerprint__(self) -> tuple[str, dict[str, Any]]:
        return "PointwiseRepair", {"function": self.function}
