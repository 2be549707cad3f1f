"""A problem with its budget and its score."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import torchpps as tp

from .yardstick import Yardstick


@dataclass(frozen=True)
class Case:
    """All objectives are minimized. `solve`, which may be slow, gives points of the true front."""

    problem: tp.Problem
    evaluations: int = 30_000
    solve: Callable[[], np.ndarray] | None = None
    yardstick: Yardstick | None = None

    def score(self, result: tp.Result) -> np.ndarray:
        """One score a run: 1 at a tie, more when the run is better, and 0 if it is infeasible."""
        return np.array([self.yardstick.score(run.f.double().numpy()) for run in result])


Maker = Callable[[np.random.Generator], Case]
