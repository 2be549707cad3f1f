"""Scores fronts in the user's own signs, against one true front and one reference point."""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpps.files.columns import named_rows
from torchpps.files.tables import read_points
from torchpps.metrics import indicators
from torchpps.metrics.estimates import Effort


@dataclass(frozen=True, eq=False)
class Scoring:
    """The objectives' names and directions, and what their fronts are measured against."""

    objective_names: tuple[str, ...]
    maximize: tuple[int, ...]
    true_front: Tensor | None
    reference_point: Tensor | None

    @property
    def signs(self) -> np.ndarray:
        """The factors that turn the user's objectives into ones to minimize, and back."""
        return np.array([-1 if i in self.maximize else 1 for i in range(len(self.objective_names))])

    def minimized(self, values: Any, argument: str = "f") -> np.ndarray:
        array = indicators.as_array(values)
        if array.shape[-1:] != self.signs.shape:
            raise ValueError(
                f"{argument} has shape {array.shape}, but there are {len(self.signs)} objectives"
            )
        return array * self.signs

    def distances(
        self, measure: Callable[[Any, Any], float], fronts: Iterable[Tensor], front: Any
    ) -> Tensor:
        """`measure`, IGD or IGD+, of each of `fronts` against `front` or else the true one."""
        if isinstance(front, str | os.PathLike):
            front = read_points(front, self.objective_names)
        front = named_rows("front", front, self.objective_names)
        if front is None and self.true_front is None:
            raise ValueError("this problem has no known front; pass front=, or use hypervolume()")
        target = self.minimized(self.true_front if front is None else front, "front")
        return _float64([measure(self.minimized(f), target) for f in fronts])

    def hypervolumes(
        self, fronts: Iterable[Any], reference_point: Any, effort: Effort | None = None
    ) -> Tensor:
        """Of each of `fronts`: exact, unless there are more objectives than `effort` allows."""
        point = self.reference_point if reference_point is None else reference_point
        if point is None:  # Nothing feasible was ever found, so there is nothing to measure.
            return _float64([0.0 for _ in fronts])
        corner = self.minimized(point, "reference_point")
        measure = indicators.hypervolume if effort is None else effort.hypervolume
        return _float64([measure(self.minimized(f), corner) for f in fronts])

    def reference_for(self, fronts: Sequence[Tensor]) -> Tensor | None:
        """The stated reference point, or else one beyond the true front, or else `fronts`."""
        if self.reference_point is not None:
            return self.reference_point
        if self.true_front is not None:
            corner = indicators.reference_beyond(self.minimized(self.true_front, "front"))
        elif any(len(f) for f in fronts):
            corner = indicators.reference_around(self.minimized(torch.cat(list(fronts))))
        else:
            return None
        return torch.from_numpy(corner * self.signs)


def _float64(values: list[float]) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")
