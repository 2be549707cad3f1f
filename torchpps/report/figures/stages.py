"""One run's population as it is pushed and then pulled."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from torchpps.algorithms import get_algorithm
from torchpps.algorithms.m2m import M2M
from torchpps.algorithms.pps_m2m import PPSM2M
from torchpps.metrics.indicators import as_array
from torchpps.ops import scaling
from torchpps.problem.problem import Problem
from torchpps.report.document import Picture
from torchpps.report.figures import drawing
from torchpps.report.figures.plane import Plane
from torchpps.report.scores import problem_name
from torchpps.results.history import history_tensors
from torchpps.results.result import Result
from torchpps.study.storage.folder import file_name

_BORDER: dict[str, Any] = {"color": "0.35", "linewidth": 0.35}
_CURVES = "pulling", "feasible_fraction"
_PULLED_SHARE = 0.25  # The pull stage is shown once this share of the population is feasible.


def has_stages(result: Result) -> bool:
    curves = result.history.diagnostics
    if len(result.objective_names) != 2 or not set(_CURVES) <= curves.keys():
        return False
    # Where nothing is ever infeasible, pushing and pulling look alike.
    return bool((curves["feasible_fraction"] < 1).any())


def key_frames(pulling: list[bool], feasible_share: list[float]) -> list[tuple[int, str]]:
    """Snapshots and their stages: early and late in the push, once the pull holds, and the end."""
    last, switch = len(pulling) - 1, pulling.count(False)
    held = (i for i in range(switch, last) if feasible_share[i] >= _PULLED_SHARE)
    chosen = {min(1, switch - 2), switch - 1, next(held, (switch + last) // 2), last}
    names = {0: "start", last: "end"}
    return [(i, names.get(i, "pull" if pulling[i] else "push")) for i in sorted(chosen) if i >= 0]


def borders(result: Result, snapshot: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The point where the sub-regions meet, and the direction of each border between two.

    The ideal point is not stored, so the best values of the snapshots so far stand for it.
    """
    settings, history = result.settings, result.history
    try:
        algorithm = get_algorithm(settings["algorithm"].pop("name"), **settings["algorithm"])
    except (TypeError, ValueError):
        return None  # A user's own, whose sub-regions may be others.
    progress = int(history.evaluations[snapshot]) / settings["evaluations"]
    is_merged = isinstance(algorithm, PPSM2M) and progress > algorithm.merge_at
    if not isinstance(algorithm, M2M) or is_merged:
        return None
    signs = result.scoring.signs
    f = history_tensors(history)["population_f"][: snapshot + 1].double()
    f = (f * f.new_tensor(signs)).mT.nan_to_num(np.inf, np.inf, np.inf)
    ideal = scaling.best(f).amin(0)
    scale = as_array(scaling.robust_scale(f[-1], ideal))[:, 0] if algorithm.normalize else 1
    centres = as_array(algorithm.layout(2).directions)[:, :, 0].T
    if len(centres) < 2 or not ideal.isfinite().all():
        return None
    return as_array(ideal)[:, 0] * signs, (centres[1:] + centres[:-1]) * scale * signs


def draw_stages(label: str, algorithm: str, result: Result, problem: Problem | None) -> Picture:
    history = result.history
    pulling, share = (history.diagnostics[name][:, 0] for name in _CURVES)
    shown = key_frames(pulling.bool().tolist(), share.tolist())
    stored = history_tensors(history)
    f, violation = as_array(stored["population_f"]), as_array(stored["population_violation"])
    plane = Plane(result, problem, [drawing.finite(f[i]) for i, _ in shown[1:]])
    # The first population is usually far from all the others.
    first, _ = shown[0]
    early = Plane(result, problem, [drawing.finite(f[first])], follow=True)
    fans = [borders(result, i) for i, _ in shown]
    legend: list[tuple[Artist, str]] = [
        (drawing.key(drawing.FOUND), "feasible"),
        (drawing.key(drawing.VIOLATED), "infeasible"),
        *plane.legend(),
    ]
    if any(fans):
        legend.append((Line2D([], [], **_BORDER), "sub-region border"))
    titles = [f"{stage}: {int(history.evaluations[i]):,}" for i, stage in shown]
    sheet = drawing.Sheet(titles, legend)
    for axes, (i, _), fan in zip(sheet.panels, shown, fans, strict=True):
        own = early if i == first else plane
        own.draw(axes)
        if fan is not None:
            _draw_borders(axes, *fan, own.view)
        within, feasible = drawing.inside(axes, f[i], own.view), violation[i] == 0
        axes.plot(*f[i, within & ~feasible].T, markersize=2.6, **drawing.VIOLATED)
        axes.plot(*f[i, within & feasible].T, markersize=3, **drawing.FOUND)
    caption = (
        f"The population of {algorithm} on {problem_name(label)} (seed {result[0].seed}), "
        "with its stage and the evaluations used."
    )
    return sheet.picture(f"stages-{file_name(label)}", caption)


def _draw_borders(axes: Any, ideal: np.ndarray, directions: np.ndarray, view: np.ndarray) -> None:
    lengths = (np.abs(view - ideal).max(axis=0) / np.abs(directions)).min(axis=1, keepdims=True)
    lines = [np.stack([ideal, end]) for end in ideal + lengths * directions]
    axes.add_collection(LineCollection(lines, zorder=1.5, **_BORDER), autolim=False)
