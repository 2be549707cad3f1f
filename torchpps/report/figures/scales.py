"""What the charts of a metric share: its axis, and the quartiles of the runs."""

import math
from typing import Any

import numpy as np
from matplotlib.ticker import NullLocator

from torchpps.report.metrics import Metric
from torchpps.results.display import literal

_MOST_LOG_TICKS = 6


def quartiles(values: Any) -> np.ndarray:
    """Along the last axis, which becomes the first. Not interpolated, as an IGD may be infinite."""
    ordered = np.moveaxis(np.sort(values), -1, 0)
    runs = len(ordered)
    median = (ordered[(runs - 1) // 2] + ordered[runs // 2]) / 2
    return np.stack([ordered[runs // 4], median, ordered[-1 - runs // 4]])


def set_metric_axis(axes: Any, metric: Metric, values: np.ndarray) -> None:
    """Logarithmic where the finite `values` are distances that span more than a decade."""
    axes.set_ylabel(literal(metric.name))
    if not len(values):
        axes.annotate("too few feasible runs", (0.5, 0.5), xycoords="axes fraction", ha="center")
        axes.set_yticks([])
    elif not values.any():
        axes.set_ylim(-0.05, 1)
    elif not metric.maximize and values.max() > 10 * values.min() > 0:
        margin = max(1.3, (values.max() / values.min()) ** 0.05)
        axes.set(yscale="log", ylim=(values.min() / margin, values.max() * margin))
        ticks = _log_ticks(*axes.get_ylim())
        axes.set_yticks(ticks, [_short(tick) for tick in ticks])
        axes.yaxis.set_minor_locator(NullLocator())


def _log_ticks(low: float, high: float) -> list[float]:
    """Two or more round values from `low` to `high`, which is at least ten times as large."""
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    for digits in ((1,), (1, 3), (1, 2, 5)):
        values = (float(f"{digit}e{power}") for power in powers for digit in digits)
        if len(ticks := [value for value in values if low <= value <= high]) > 2:
            break
    return ticks[:: math.ceil(len(ticks) / _MOST_LOG_TICKS)]


def _short(tick: float) -> str:
    """At most five characters or so, which is what the margin holds."""
    return (
        f"{tick:g}" if 1e-3 <= tick < 1e5 else f"{tick:.0e}".replace("e-0", "e-").replace("+0", "")
    )
