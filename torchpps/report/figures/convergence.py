"""How each algorithm's IGD and hypervolume change over the budget."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import moocore
import numpy as np
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, LogLocator, NullLocator, StrMethodFormatter

from torchpps.metrics import indicators
from torchpps.metrics.estimates import Effort
from torchpps.report.document import Picture
from torchpps.report.figures import drawing
from torchpps.report.scores import IGD, Metric
from torchpps.results.history import trail_of
from torchpps.results.result import Result, scoring_of

# A study has tens of thousands of snapshots, too many to score as exactly as the final fronts.
_FRONT_POINTS, _EFFORT = 200, Effort(most_exact_objectives=3, samples=512)
_MOST_PANELS = 16
_DASHES = ("solid", "dashed", "dotted", "dashdot")


class Band(NamedTuple):
    evaluations: np.ndarray
    quartiles: np.ndarray  # (3, snapshots)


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
    return Band(history.evaluations.numpy(), quartiles)


def draw_convergence(
    metric: Metric, bands: Mapping[str, Mapping[str, Band]], algorithms: Sequence[str]
) -> list[Picture]:
    """A panel for each problem of `bands[problem][algorithm]`, on as many figures as it takes."""
    styles: dict[str, dict[str, Any]] = {}
    for index, algorithm in enumerate(algorithms):
        dashes, colour = divmod(index, len(drawing.COLOURS))
        if any(algorithm in curves for curves in bands.values()):
            dash = _DASHES[dashes % len(_DASHES)]
            styles[algorithm] = {"color": drawing.COLOURS[colour], "linestyle": dash}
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
        pictures.append(sheet.picture(name, caption))
    return pictures


def _draw_panel(
    axes: Any, metric: Metric, bands: Mapping[str, Band], styles: Mapping[str, dict[str, Any]]
) -> None:
    values = np.concatenate([each.quartiles.ravel() for each in bands.values()])
    values = values[np.isfinite(values)]
    if metric == IGD and len(values) and values.min() > 0 and values.max() > 10 * values.min():
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(numticks=6))
        axes.yaxis.set_minor_locator(NullLocator())
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    # The first algorithm is drawn last, on top.
    for algorithm, (evaluations, (low, median, high)) in reversed(list(bands.items())):
        style = styles[algorithm]
        high = np.minimum(high, values.max(initial=0))
        axes.fill_between(evaluations, low, high, color=style["color"], alpha=0.15, linewidth=0)
        axes.plot(evaluations, median, linewidth=0.9, **style)
    if not len(values):
        axes.annotate("too few feasible runs", (0.5, 0.5), xycoords="axes fraction", ha="center")
        axes.set_yticks([])
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    budget = max(each.evaluations[-1] for each in bands.values())
    axes.set(xlim=(0, budget), xlabel="evaluations", ylabel=metric.name)


def _igd(f: np.ndarray, front: np.ndarray) -> float:
    # For so few points, moocore's plain search is several times quicker than a tree.
    if len(f) and f.shape[1] > 1:
        return float(moocore.igd(f, ref=front))
    return indicators.igd(f, front)
