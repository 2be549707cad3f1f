"""The lines that `torchpps run` prints about a result."""

import numpy as np
from torch import Tensor

from torchpps.cli.prices import with_prices
from torchpps.metrics.estimates import FINAL_FRONTS
from torchpps.metrics.indicators import as_array
from torchpps.problem.problem import Problem
from torchpps.results.display import as_text
from torchpps.results.result import Result, notable_table


def summary_lines(
    result: Result, front: Tensor | None, problem: Problem | None = None
) -> list[str]:
    """Feasible runs, IGD against `front` or else the true one, hypervolume, and some designs.

    With the `problem`, the designs' binding constraints get their prices.
    """
    feasible = np.array([run.feasible for run in result])
    lines = {"feasible runs": f"{feasible.sum()} of {len(result)}"}
    if not feasible.any():
        least = [float(v) for run in result for v in run.least_violated.violation[:1]]
        lines["least violation"] = f"{min(least, default=np.inf):.6g}"
    else:
        target = result.scoring.true_front if front is None else front
        if target is None:
            lines["IGD"] = "needs a known front (--front FILE)"
        else:
            which = "" if feasible.all() else " over the feasible runs"
            values = as_array(result.igd(target))[feasible]
            points = f"{len(target):,} point{'s' * (len(target) > 1)}"
            lines["IGD"] = f"{_statistics(values)}{which}, against {points}"
        lines |= _hypervolume(result)
        f = np.concatenate([as_array(run.f) for run in result])
        ranges = zip(result.objective_names, f.min(axis=0), f.max(axis=0), strict=True)
        lines["ranges"] = ", ".join(f"{name} {low:.6g} to {high:.6g}" for name, low, high in ranges)
    if result.stop_reason is not None:
        lines["stop reason"] = result.stop_reason
    scores, designs = [f"{name:<16}{text}" for name, text in lines.items()], notable_table(result)
    if not designs:
        return scores
    designs, notes = (designs, []) if problem is None else with_prices(designs, result, problem)
    return [*scores, "", as_text(designs), "", *notes]


def _hypervolume(result: Result) -> dict[str, str]:
    point = as_array(result.reference_point)
    name = "HV" if FINAL_FRONTS.is_exact(len(point)) else "HV (estimate)"
    values = as_array(result.scoring.hypervolumes([run.f for run in result], point, FINAL_FRONTS))
    coordinates = ", ".join(f"{value:.6g}" for value in point)
    return {name: f"{_statistics(values)}, reference point ({coordinates})"}


def _statistics(values: np.ndarray) -> str:
    if len(values) == 1:
        return f"{values[0]:.5g}"
    return f"mean {values.mean():.5g}, std {values.std(ddof=1):.2g}"
