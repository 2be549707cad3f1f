"""How each algorithm's IGD and hypervolume change over the budget."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter

from torchpps.metrics import indicators
from torchpps.metrics.estimates import Effort
from torchpps.report.document import Picture, listed
from torchpps.report.figures import drawing, scales
from torchpps.report.figures.styles import curve_style
from torchpps.report.metrics import IGD, Metric
from torchpps.report.scores import problem_name
from torchpps.results.history import history_tensors
from torchpps.results.result import Result

# A study has tens of thousands of snapshots, too many to score as exactly as the final fronts.
_FRONT_POINTS, _EFFORT = 200, Effort(most_exact_objectives=3, samples=512)
_MOST_SNAPSHOTS, _MARKERS_A_CURVE = 101, 4


class Band(NamedTuple):
    evaluations: np.ndarray
    quartiles: np.ndarray  # (3, snapshots)
    is_estimate: bool = False


def band(result: Result, metric: Metric) -> Band | None:
    """None where the problem has no true front, or no reference point, to measure by."""
    scoring, history = result.scoring, result.history
    target = scoring.true_front if metric == IGD else scoring.reference_point
    if target is None:
        return None
    goal = scoring.minimized(target)
    if metric == IGD:
        goal = drawing.thinned(goal, _FRONT_POINTS)
    measure = indicators.igd_of_few if metric == IGD else _EFFORT.hypervolume
    count = len(history)
    shown = np.linspace(0, count - 1, min(count, _MOST_SNAPSHOTS)).round().astype(int)
    fronts = scoring.minimized(history_tensors(history)["fronts"][shown])
    values: Any
    if metric != IGD and len(goal) == 2:
        values = _areas(fronts, goal)
    else:
        values = [[measure(f[~np.isnan(f[:, 0])], goal) for f in runs] for runs in fronts]
    is_estimate = metric != IGD and not _EFFORT.is_exact(len(goal))
    return Band(history.evaluations.numpy()[shown], scales.quartiles(values), is_estimate)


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
    pictures = []
    for name, shown in drawing.pages(f"convergence-{metric.key}", list(bands)):
        shape = drawing.SQUARE if len(bands) > 1 else drawing.COLUMN
        sheet = drawing.Sheet(list(map(problem_name, shown)), legend, shape)
        for axes, problem in zip(sheet.panels, shown, strict=True):
            _draw_panel(axes, metric, bands[problem], styles)
        rough = [
            problem_name(p) for p in shown if any(each.is_estimate for each in bands[p].values())
        ]
        note = f" HV is a Monte Carlo estimate from {_EFFORT.samples} samples on {listed(rough)}."
        pictures.append(sheet.picture(name, caption + note * bool(rough)))
    return pictures


def _draw_panel(
    axes: Any, metric: Metric, bands: Mapping[str, Band], styles: Mapping[str, dict[str, Any]]
) -> None:
    # A band is drawn only around a curve.
    shown = {
        a: np.where(np.isfinite(b.quartiles[1]), b.quartiles, np.nan) for a, b in bands.items()
    }
    values = np.concatenate([each.ravel() for each in shown.values()])
    values = values[np.isfinite(values)]
    scales.set_metric_axis(axes, metric, values)
    # The first algorithm is drawn last, on top.
    for index, (algorithm, each) in reversed(list(enumerate(bands.items()))):
        style, (low, median, high) = styles[algorithm], shown[algorithm]
        high = np.minimum(high, values.max(initial=0))
        axes.fill_between(each.evaluations, low, high, color=style["color"], alpha=0.12, lw=0)
        # Staggered, so that the markers of curves that coincide do not hide each other.
        drawn = np.flatnonzero(np.isfinite(median))
        stride = max(1, len(drawn) // _MARKERS_A_CURVE)
        axes.plot(each.evaluations, median, markevery=drawn[index % stride :: stride], **style)
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    budget = max(each.evaluations[-1] for each in bands.values())
    axes.set(xlim=(0, budget), xlabel="evaluations")


def _areas(fronts: np.ndarray, corner: np.ndarray) -> np.ndarray:
    """The hypervolumes of many padded fronts of two objectives at once, as sums of strips."""
    x, y = (np.fmin(fronts[..., objective], corner[objective]) for objective in range(2))
    order = x.argsort(kind="stable")
    widths = np.diff(np.take_along_axis(x, order, -1), append=corner[0])
    heights = corner[1] - np.minimum.accumulate(np.take_along_axis(y, order, -1), -1)
    return (widths * heights).sum(-1)
