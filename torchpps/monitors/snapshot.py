"""One moment of an optimization, as the history and the monitors see it."""

from typing import NamedTuple

from torch import Tensor


class Snapshot(NamedTuple):
    """Tensors are on the run's device, with objectives in the user's own signs."""

    evaluations: int
    # Each run's feasible non-dominated points, (runs, points, objectives), padded with NaN rows.
    fronts: Tensor
    # By name, one value a run.
    diagnostics: dict[str, Tensor]
    # The first run's working population, (points, objectives) and (points,); inf where invalid.
    population_f: Tensor
    population_violation: Tensor
