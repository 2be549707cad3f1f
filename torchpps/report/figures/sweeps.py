"""How the final score depends on a swept parameter of the algorithms, or of the problems."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from torchpps.report.document import Picture
from torchpps.report.figures import drawing, scales, styles
from torchpps.report.metrics import Metric
from torchpps.report.scores import Score, Scores, measured, problem_name
from torchpps.study.storage.folder import file_name

# A panel's curves by their labels, each with its runs by the parameter's value.
Curves: TypeAlias = Mapping[str, Mapping[str, Mapping[str, Score]]]
# By each label without the parameter: the labels, by their values of it.
Sweep = dict[str, dict[str, str]]
# As a study writes it in a label: "pps-m2m regions=5".
_SETTING = re.compile(r'(?<!\S)(\w+)=("[^"]*"|\S+)')
# What fits side by side below a panel.
_CHARACTERS = 28
_OWN_SCALE = " Each value has its own front and, unless the problem states one, reference point."


def find_sweeps(labels: Iterable[str]) -> dict[str, Sweep]:
    """By name, each parameter in which alone two or more labels differ."""
    found: dict[str, Sweep] = {}
    for label in labels:
        for setting in _SETTING.finditer(label):
            name, value = setting.groups()
            rest = " ".join((label[: setting.start()] + label[setting.end() :]).split())
            found.setdefault(name, {}).setdefault(rest, {})[value.strip('"')] = label
    sweeps = {
        name: {rest: members for rest, members in sweep.items() if len(members) > 1}
        for name, sweep in found.items()
    }
    return {name: sweep for name, sweep in sweeps.items() if sweep}


def draw_sweeps(scores: Scores, metrics: Sequence[Metric]) -> list[Picture]:
    pictures = []
    for parameter, sweep in find_sweeps(scores.algorithms).items():
        panels = {
            problem: {
                rest: {value: scores.runs.get((problem, a), {}) for value, a in members.items()}
                for rest, members in sweep.items()
            }
            for problem in scores.problems
        }
        # A curve looks like the first algorithm on it.
        looks = {rest: min(map(scores.algorithms.index, sweep[rest].values())) for rest in sweep}
        pictures += _draw("algorithms", parameter, panels, looks, metrics)
    for parameter, sweep in find_sweeps(scores.problems).items():
        panels = {
            rest: {
                algorithm: {value: scores.runs.get((p, algorithm), {}) for value, p in own.items()}
                for algorithm in scores.algorithms
            }
            for rest, own in sweep.items()
        }
        looks = {algorithm: index for index, algorithm in enumerate(scores.algorithms)}
        pictures += _draw("problems", parameter, panels, looks, metrics)
    return pictures


def _draw(
    swept: str,
    parameter: str,
    panels: Mapping[str, Curves],
    looks: Mapping[str, int],
    metrics: Sequence[Metric],
) -> list[Picture]:
    legend = [(Line2D([], [], **styles.curve_style(i)), label) for label, i in looks.items()]
    caption = (
        f"The runs' median score at each value of {parameter}, with a bar between their "
        "quartiles. A distance such as IGD is drawn where most runs are feasible."
    ) + _OWN_SCALE * (swept == "problems")
    filled = [p for p, curves in panels.items() if any(any(c.values()) for c in curves.values())]
    pictures = []
    for name, shown in drawing.pages(f"sweep-{swept}-{file_name(parameter)}", filled):
        sheet = drawing.Sheet(list(map(problem_name, shown)), legend)
        for axes, problem in zip(sheet.panels, shown, strict=True):
            _draw_panel(axes, panels[problem], looks, metrics)
            axes.set_xlabel(drawing.plain(parameter))
        pictures.append(sheet.picture(name, caption))
    return pictures


def _draw_panel(
    axes: Any, curves: Curves, looks: Mapping[str, int], metrics: Sequence[Metric]
) -> None:
    cells = [runs for curve in curves.values() for runs in curve.values()]
    metric = max(metrics, key=lambda metric: sum(bool(measured(runs, metric)) for runs in cells))
    places = _set_parameter_axis(axes, (value for curve in curves.values() for value in curve))
    drawn = [np.empty(0)]
    for label, curve in curves.items():
        scored = {places[value]: measured(runs, metric) for value, runs in curve.items()}
        if x := sorted(place for place, values in scored.items() if values):
            spread = np.stack([scales.quartiles(scored[place]) for place in x], axis=1)
            low, median, high = np.where(np.isfinite(spread), spread, np.nan)
            style = styles.curve_style(looks[label])
            axes.vlines(x, low, np.fmax(high, median), color=style["color"], linewidth=0.6)
            axes.plot(x, median, **style)
            drawn.append(spread[:, np.isfinite(median)].ravel())
    values = np.concatenate(drawn)
    scales.set_metric_axis(axes, metric, values[np.isfinite(values)])


def _set_parameter_axis(axes: Any, values: Iterable[str]) -> dict[str, float]:
    """Where each value lies: numbers on their own scale, and anything else in equal steps."""
    texts = list(dict.fromkeys(values))
    try:
        numbers = [float(text) for text in texts]
    except ValueError:
        numbers = [math.nan]
    if not np.isfinite(numbers).all() or len(set(numbers)) < len(texts):
        numbers = list(map(float, range(len(texts))))
    order = np.argsort(numbers)
    shares = np.array(numbers)[order]
    if shares[0] > 0 and _least_gap(np.log(shares)) > _least_gap(shares):
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(NullLocator())
        shares = np.log(shares)
    # Labels that would touch are left out, but for those at the ends.
    room, kept = (max(map(len, texts)) + 1) / _CHARACTERS * np.ptp(shares), [0]
    for index in range(1, len(texts) - 1):
        if min(shares[index] - shares[kept[-1]], shares[-1] - shares[index]) >= room:
            kept.append(index)
    labelled = {texts[i] for i in order[[*kept, -1]]}
    axes.set_xticks(numbers, [drawing.plain(text) if text in labelled else "" for text in texts])
    axes.update_datalim([(number, 1) for number in numbers], updatey=False)
    axes.margins(x=0.1)
    return dict(zip(texts, numbers, strict=True))


def _least_gap(rising: np.ndarray) -> float:
    """As a share of the whole range."""
    return float(np.diff(rising).min() / np.ptp(rising))
