"""Wrappers that give functions from outside torch the batched torch interface."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor


def to_numpy(x: Tensor) -> np.ndarray:
    return x.detach().cpu().double().numpy()


@dataclass(frozen=True)
class NumpyFunction:
    """A function of a float64 array of shape (points, variables)."""

    function: Callable[[np.ndarray], Any]

    def __call__(self, x: Tensor) -> Any:
        return self.function(to_numpy(x))


@dataclass(frozen=True)
class PointwiseRepair:
    """A repair of one point, a float64 array, applied to each in turn."""

    function: Callable[[np.ndarray], Any]

    def __call__(self, x: Tensor) -> Any:
        return [self.function(point) for point in to_numpy(x)]
