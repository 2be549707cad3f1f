"""How each algorithm's IGD and hypervolume change over the budget."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import moocore
import numpy as np
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, NullLocator

from torchpps.metrics import indicators
from torchpps.metrics.estimates import Effort
from torchpps.report.document import Picture, listed
from torchpps.report.figures import drawing
from torchpps.report.scores import IGD, Metric
from torchpps.results.history import trail_of
from torchpps.results.result import Result, scoring_of

# A study has tens of thousands of snapshots, too many to score as exactly as the final fronts.
_FRONT_POINTS, _EFFORT = 200, Effort(most_exact_objectives=3, samples=512)
_MOST_PANELS = 16
_DASHES = ("solid", "dashed", "dashdot", "dotted")
# Eleven markers, seven colours and four dashes: no two of 44 curves look alike, even in grey.
_MARKERS = "os^Dv*PX<>p"
_MARKERS_A_CURVE, _MOST_LOG_TICKS = 4, 6


class Band(NamedTuple):
    evaluations: np.ndarray
    quartiles: np.ndarray  # (3, snapshots)
    is_estimate: bool = False


def band(result: Result, metric: Metric) -> Band | None:
    """None where the problem has no true front, or no reference point, to measure by."""
    scoring, history = scoring_of(result), result.history
    target = scoring.true_front if metric == IGD else scoring.reference_point
    if target is None:
        return None
    goal = scoring.minimized(target)
    if metric == IGD:
        goal = drawing.thinned(goal, _FRONT_POINTS)
    measure = _igd if metric == IGD else _EFFORT.hypervolume
    fronts = scoring.minimized(trail_of(history).fronts)
    values = [[measure(f[~np.isnan(f[:, 0])], goal) for f in runs] for runs in fronts]
    # Without interpolation, since an infeasible run's IGD is infinite.
    ordered, runs = np.sort(values, axis=1).T, len(result)
    median = (ordered[(runs - 1) // 2] + ordered[runs // 2]) / 2
    quartiles = np.stack([ordered[runs // 4], median, ordered[-1 - runs // 4]])
    is_estimate = metric != IGD and not _EFFORT.is_exact(len(goal))
    return Band(history.evaluations.numpy(), quartiles, is_estimate)


def curve_style(index: int) -> dict[str, Any]:
    """That of the study's algorithm number `index`, on every chart."""
    return {
        "color": drawing.COLOURS[index % len(drawing.COLOURS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linewidth": 0.9,
        "markersize": 3.4,
        "markerfacecolor": "white",
        "markeredgewidth": 0.7,
    }


def log_ticks(low: float, high: float) -> list[float]:
    """Two or more round values from `low` to `high`, which is at least ten times as large."""
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    for digits in ((1,), (1, 3), (1, 2, 5)):
        values = (float(f"{digit}e{power}") for power in powers for digit in digits)
        if len(ticks := [value for value in values if low <= value <= high]) > 2:
            break
    return ticks[:: math.ceil(len(ticks) / _MOST_LOG_TICKS)]


def draw_convergence(
    metric: Metric, bands: Mapping[str, Mapping[str, Band]], algorithms: Sequence[str]
) -> list[Picture]:
    """A panel for each problem of `bands[problem][algorithm]`, on as many figures as it takes."""
    styles = {
        algorithm: curve_style(index)
        for index, algorithm in enumerate(algorithms)
        if any(algorithm in curves for curves in bands.values())
    }
    legend = [(Line2D([], [], **style), algorithm) for algorithm, style in styles.items()]
    caption = f"The median {metric.name} of the runs, in a band between their quartiles."
    if metric == IGD:
        caption += (
            f" It is measured on at most {_FRONT_POINTS} points of the true front,"
            " and drawn where most runs have a feasible point."
        )
    problems, pictures = list(bands), []
    for page, start in enumerate(range(0, len(problems), _MOST_PANELS)):
        shown = problems[start : start + _MOST_PANELS]
        sheet = drawing.Sheet(shown, legend)
        for axes, problem in zip(sheet.panels, shown, strict=True):
            _draw_panel(axes, metric, bands[problem], styles)
        name = f"convergence-{metric.key}" + (f"-{page + 1}" if page else "")
        rough = [p for p in shown if any(each.is_estimate for each in bands[p].values())]
        note = f" HV is a Monte Carlo estimate from {_EFFORT.samples} samples on {listed(rough)}."
        pictures.append(sheet.picture(name, caption + note * bool(rough)))
    return pictures


def _draw_panel(
    axes: Any, metric: Metric, bands: Mapping[str, Band], styles: Mapping[str, dict[str, Any]]
) -> None:
    values = np.concatenate([each.quartiles.ravel() for each in bands.values()])
    values = values[np.isfinite(values)]
    if metric == IGD and len(values) and values.min() > 0 and values.max() > 10 * values.min():
        axes.set(yscale="log", ylim=(values.min() / 1.3, values.max() * 1.3))
        ticks = log_ticks(*axes.get_ylim())
        axes.set_yticks(ticks, [_short(tick) for tick in ticks])
        axes.yaxis.set_minor_locator(NullLocator())
    # The first algorithm is drawn last, on top.
    for index, (algorithm, each) in reversed(list(enumerate(bands.items()))):
        style, (low, median, high) = styles[algorithm], each.quartiles
        high = np.minimum(high, values.max(initial=0))
        axes.fill_between(each.evaluations, low, high, color=style["color"], alpha=0.12, lw=0)
        # Staggered, so that the markers of curves that coincide do not hide each other.
        drawn = np.flatnonzero(np.isfinite(median))
        stride = max(1, len(drawn) // _MARKERS_A_CURVE)
        axes.plot(each.evaluations, median, markevery=drawn[index % stride :: stride], **style)
    if not len(values):
        axes.annotate("too few feasible runs", (0.5, 0.5), xycoords="axes fraction", ha="center")
        axes.set_yticks([])
    elif not values.any():
        axes.set_ylim(-0.05, 1)
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    budget = max(each.evaluations[-1] for each in bands.values())
    axes.set(xlim=(0, budget), xlabel="evaluations", ylabel=metric.name)


def _short(tick: float) -> str:
    """At most five characters or so, which is what the margin holds."""
    return (
        f"{tick:g}" if 1e-3 <= tick < 1e5 else f"{tick:.0e}".replace("e-0", "e-").replace("+0", "")
    )


def _igd(f: np.ndarray, front: np.ndarray) -> float:
    # For so few points, moocore's plain search is several times quicker than a tree.
    if len(f) and f.shape[1] > 1:
        return float(moocore.igd(f, ref=front))
    return indicators.igd(f, front)
