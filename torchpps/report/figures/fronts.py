"""Each algorithm's run of median hypervolume on one problem."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.collections import LineCollection

from torchpps.metrics.indicators import as_array
from torchpps.problem.problem import Problem
from torchpps.report.document import Picture
from torchpps.report.figures import drawing
from torchpps.report.figures.plane import Plane, axis_names, true_front
from torchpps.report.scores import Score
from torchpps.results.result import Result
from torchpps.results.run import Run
from torchpps.study.folder import file_name

_PALE = drawing.TRUE | {"color": "0.8"}


def median_run(result: Result, scores: Mapping[str, Score]) -> Run:
    """The middle run by hypervolume, or the worse of two. Feasibility and IGD break ties."""

    def quality(run: Run) -> tuple[float, bool, float]:
        score = scores[str(run.seed)]
        return score.hv or 0, run.feasible, -(score.igd or 0)

    return sorted(result, key=quality)[(len(result) - 1) // 2]


def draw_fronts(
    label: str, runs: Mapping[str, Run], result: Result, problem: Problem | None
) -> Picture:
    """A panel for each of `runs`. `result` is any on the problem, for its names and true front."""
    clouds = [drawing.finite(as_array(run.least_violated.f)) for run in runs.values()]
    styles = [drawing.FOUND if run.feasible else drawing.VIOLATED for run in runs.values()]
    kinds = {"front found": drawing.FOUND, "least violated (infeasible run)": drawing.VIOLATED}
    legend: list[tuple[Artist, str]] = [
        (drawing.key(style), name) for name, style in kinds.items() if style in styles
    ]
    names, front = axis_names(result), true_front(result)
    if len(names) == 2:
        plane = Plane(result, problem, clouds)
        sheet = drawing.Sheet(list(runs), legend + plane.legend())
        for axes, f, style in zip(sheet.panels, clouds, styles, strict=True):
            plane.draw(axes)
            axes.plot(*f[drawing.inside(axes, f, plane.view)].T, markersize=3.4, **style)
    else:
        legend += [] if front is None else [(drawing.key(_PALE), "true front")]
        sheet = drawing.Sheet(list(runs), legend, three_d=len(names) == 3)
        shared = drawing.limits(clouds, front, len(names))
        for axes, f, style in zip(sheet.panels, clouds, styles, strict=True):
            if len(names) == 3:
                _in_space(axes, f, style, front, names)
            else:
                _in_parallel(axes, f[drawing.inside(axes, f, shared)], style, front, shared, names)
    seeds = ", ".join(str(run.seed) for run in runs.values())
    caption = f"Each algorithm's run of median HV on {label} (by panel, seed {seeds})."
    return sheet.picture(f"fronts-{file_name(label)}", caption)


def _in_space(
    axes: Any,
    f: np.ndarray,
    style: dict[str, Any],
    front: np.ndarray | None,
    names: list[str],
) -> None:
    """Within limits of its own, since one far front would shrink all the others to specks."""
    view = drawing.limits([f], front, 3, follow=True)
    if front is not None:
        axes.plot(*drawing.distinct(front, view, 55).T, markersize=2.8, rasterized=True, **_PALE)
    axes.plot(*f[drawing.inside(axes, f, view)].T, markersize=2, **style)
    axes.view_init(elev=25, azim=45)
    axes.set_box_aspect((1, 1, 0.95), zoom=0.88)
    axes.set(xlim=view[:, 0], ylim=view[:, 1], zlim=view[:, 2])
    axes.tick_params(pad=-4)
    for axis, name in zip((axes.xaxis, axes.yaxis, axes.zaxis), names, strict=True):
        axis.set_label_text(name)
        axis.labelpad = -8
        axis.set_pane_color("white")


def _in_parallel(
    axes: Any,
    f: np.ndarray,
    style: dict[str, Any],
    front: np.ndarray | None,
    view: np.ndarray,
    names: list[str],
) -> None:
    """A line a point, with each objective scaled to the range that all panels share."""
    places = np.arange(len(names))
    for points, colour in ((front, _PALE["color"]), (f, style["color"])):
        if points is not None:
            heights = (drawing.thinned(points, 300) - view[0]) / (view[1] - view[0])
            lines = [np.column_stack([places, row]) for row in heights]
            axes.add_collection(LineCollection(lines, colors=colour, linewidths=0.5, alpha=0.7))
    axes.set(xlim=(0, len(names) - 1), ylim=(0, 1), ylabel="share of the range shown")
    axes.set_xticks(places, names, rotation=90 if sum(map(len, names)) > 20 else 0)
