"""One seed's outcome, as plain data."""

from dataclasses import dataclass
from typing import NamedTuple

import moocore
import numpy as np
import torch
from torch import Tensor

from torchpps.results.scoring import Scoring


class Solutions(NamedTuple):
    """Variables, objectives and total violation, of several points or of one."""

    x: Tensor
    f: Tensor
    violation: Tensor


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """One seed's outcome, on the CPU, in the user's own signs and units.

    Attributes:
        seed: The seed.
        x: The feasible non-dominated points, `(points, variables)`, each once.
        f: Their objectives, `(points, objectives)`, in rising order of the first.
        evaluations: The evaluations used.
        invalid_evaluations: How many of them gave NaN or an infinite value.
        least_violated: The points nearest to feasibility; the front itself if there is one.
    """

    seed: int
    x: Tensor
    f: Tensor
    evaluations: int
    invalid_evaluations: int
    least_violated: Solutions

    @property
    def feasible(self) -> bool:
        """Whether the run found a feasible point."""
        return len(self.f) > 0

    def __repr__(self) -> str:
        found = f"{len(self.f)} points" if self.feasible else "no feasible point"
        return f"Run(seed={self.seed}, {found}, evaluations={self.evaluations})"


def best_solutions(found: Solutions, scoring: Scoring) -> Solutions:
    """The least violated of `found` that none of their like dominates, each once and in order."""
    if not len(found.f):
        return found
    least = torch.nonzero(found.violation == found.violation.min())[:, 0]
    f = scoring.minimized(found.f[least])
    # moocore needs two objectives; a constant second one changes no comparison.
    padded = f if f.shape[1] > 1 else np.pad(f, ((0, 0), (0, 1)))
    kept = least[torch.from_numpy(moocore.is_nondominated(padded, keep_weakly=False))]
    kept = kept[found.f[kept, 0].argsort(stable=True)]
    return Solutions(*(values[kept] for values in found))


def make_run(seed: int, best: Solutions, evaluations: int, invalid_evaluations: int) -> Run:
    """The run whose least violated non-dominated points are `best`."""
    feasible = best.violation == 0
    return Run(seed, best.x[feasible], best.f[feasible], evaluations, invalid_evaluations, best)
