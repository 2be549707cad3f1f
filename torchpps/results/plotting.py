"""A picture of a result's fronts, of designs, or of the fronts of several instances."""

import io
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from torchpps.files.storage import PathLike, write_atomically
from torchpps.metrics.indicators import as_array
from torchpps.results import page
from torchpps.results.colouring import Colouring, is_logarithmic
from torchpps.results.columns import Columns
from torchpps.results.display import literal
from torchpps.results.scoring import Scoring
from torchpps.results.view import View, sample
from torchpps.validation import unknown_name

_MOST_LINES, _MOST_VECTOR_POINTS = 600, 5000
_KINDS = ("auto", "scatter", "3d", "parallel")
_MOST_SCATTER_OBJECTIVES = 8
_TRUE_FRONT = "0.7"
_OTHER_COLOURS = ("#cc3311", "#009e73", "#f0e442", "#cc79a7", "#000000", "#e69f00", "#882255")
_OTHER_MARKERS = "sD^vP*"


class Layer(NamedTuple):
    label: str
    f: np.ndarray
    colour: str
    marker: str = "o"
    # With one objective, each point's place along the axis of seeds. Without any, it is a line.
    places: np.ndarray | None = None
    is_design: bool = False  # One point that is to stand out.
    crowd: int = 0  # How many points there are in all, if it is one colour of several.


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Lets a notebook show the figure although pyplot does not know of it."""
        return _rendered(self, "png")


def plot(view: View, path: PathLike | None, kind: str) -> Figure | page.Page:
    if page.is_page(path):
        return page.write_page(page.front_content(view), path, kind)
    names = _axis_labels(view.scoring)
    kind, figure = _checked_kind(kind, len(names)), _new_figure()
    f = as_array(view.points.f)
    rows = sample(f, _MOST_LINES if kind == "parallel" else len(f))
    colouring = None if view.by is None else Colouring(view.by, view.table(rows)[view.by])
    owners = np.arange(len(f)) if view.seeds is None else view.seeds
    seeds, places = np.unique(owners, return_inverse=True)
    layers = [*_true_front(view), *_own_layers(view, rows, places, colouring), *_compared(view)]
    if len(names) == 1:
        _by_seed(figure, layers, names[0], seeds)
        figure.axes[0].set_xlabel("design" if view.seeds is None else "seed")
        _set_scales(figure.axes[0], False, bool(view.log))
    else:
        _draw_layers(figure, layers, names, kind, view.log)
    figure.suptitle(literal(view.title))
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if handles:
        figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
    if colouring:
        colouring.add_key(figure)
    return _saved(figure, path)


def plot_instances(
    views: Sequence[View], parameters: Columns, name: str, path: PathLike | None, kind: str
) -> Figure | page.Page:
    """`parameters` has a row for each of `views`, and its column `name` tells them apart."""
    if page.is_page(path):
        return page.write_page(page.instances_content(views, parameters, name), path, kind)
    names, values = _axis_labels(views[0].scoring), parameters[name]
    kind, figure = _checked_kind(kind, len(names)), _new_figure()
    fronts = [as_array(view.points.f[view.points.violation == 0]) for view in views]
    if len(names) == 1:
        axes = figure.add_subplot(xlabel=literal(name), ylabel=f"best {names[0]}")
        axes.set_xscale("log" if is_logarithmic(values) else "linear")
        best = [f[0, 0] if len(f) else np.nan for f in fronts]
        axes.plot(values, best, "o", markersize=2 if len(best) > 100 else 5, color="#0072b2")
    else:
        colouring = Colouring(name, values)
        _draw_layers(figure, _instance_layers(fronts, colouring, kind), names, kind)
        for line in (line for axes in figure.axes for line in axes.lines):
            line.set_rasterized(sum(map(len, fronts)) > _MOST_VECTOR_POINTS)
        colouring.add_key(figure)
    title = literal(views[0].title)
    if empty := sum(not len(f) for f in fronts):
        title += f"\nno feasible point in {empty:,} of {len(fronts):,} instances"
    figure.suptitle(title)
    return _saved(figure, path)


def _new_figure() -> Figure:
    return _Figure(figsize=(6.4, 5.2), dpi=130, layout="constrained")


def _axis_labels(scoring: Scoring) -> list[str]:
    names = enumerate(scoring.objective_names)
    return [literal(name) + " (maximized)" * (index in scoring.maximize) for index, name in names]


def _draw_layers(
    figure: Figure, layers: list[Layer], names: list[str], kind: str, log: Sequence[int] = ()
) -> None:
    is_log = np.isin(range(len(names)), log)
    {"scatter": _scatter, "3d": _space, "parallel": _parallel}[kind](figure, layers, names, is_log)


def _checked_kind(kind: str, objectives: int) -> str:
    if kind not in _KINDS:
        raise ValueError(unknown_name("kind", kind, _KINDS))
    if kind == "auto":
        return {1: "scatter", 2: "scatter", 3: "3d"}.get(objectives, "parallel")
    suits = {
        "scatter": objectives <= _MOST_SCATTER_OBJECTIVES,
        "3d": objectives == 3,
        "parallel": objectives > 1,
    }
    if not suits[kind]:
        raise ValueError(f"kind={kind!r} cannot show {objectives} objectives; use kind='auto'")
    return kind


def _saved(figure: Figure, path: PathLike | None) -> Figure:
    """`figure`, which is written to `path` if there is one."""
    if path is not None:
        file_format = Path(path).suffix.lower().removeprefix(".") or "png"
        if file_format not in FigureCanvasBase.get_supported_filetypes():
            raise ValueError(f"{path} names no picture format; end it in .png, .svg, .pdf or .html")
        write_atomically(path, _rendered(figure, file_format))
    return figure


def _rendered(figure: Figure, file_format: str) -> bytes:
    file = io.BytesIO()
    figure.savefig(file, format=file_format)
    return file.getvalue()


def _true_front(view: View) -> list[Layer]:
    if view.scoring.true_front is None:
        return []
    f = as_array(view.scoring.true_front)
    label = "true front" if f.shape[1] > 1 else "true optimum"
    return [Layer(label, f[(f[:, list(view.log)] > 0).all(axis=1)], _TRUE_FRONT)]


def _own_layers(
    view: View, rows: np.ndarray, places: np.ndarray, colouring: Colouring | None
) -> list[Layer]:
    """Those of the points `rows`: the least violated of infeasible runs, and the feasible ones."""
    f, is_feasible = as_array(view.points.f), as_array(view.points.violation) == 0
    noun, layers = "design" if view.seeds is None else "run", []
    for label, is_kind, colour, marker in (
        ("least violated", ~is_feasible, "#e66100", "x"),
        ("feasible", is_feasible, "#0072b2", "o"),
    ):
        if not (count := len(set(places[is_kind].tolist()))):
            continue
        groups = [(rows, f"{label}, {count:,} {noun}{'s' * (count > 1)}", colour)]
        if colouring:  # An empty layer keeps the entry in the legend.
            groups = [(rows[:0], groups[0][1], "0.3")]
            groups += [(rows[members], "", shade) for members, _, shade in colouring.groups()]
        for members, text, shade in groups:
            own = members[is_kind[members]]
            layers.append(Layer(text, f[own], shade, marker, places[own], crowd=is_kind.sum()))
    return layers


def _compared(view: View) -> list[Layer]:
    styles = zip(itertools.cycle(_OTHER_COLOURS), itertools.cycle(_OTHER_MARKERS))
    return [
        Layer(literal(label) + ", no feasible point" * (not len(f)), f, *style, None, len(f) == 1)
        for (label, f), style in zip(view.compared.items(), styles, strict=False)
    ]


def _instance_layers(fronts: list[np.ndarray], colouring: Colouring, kind: str) -> list[Layer]:
    """The widest come first: a tighter limit often just cuts a front short, which must show."""
    groups, layers = list(colouring.groups()), []
    for members, label, colour in groups:
        f = np.concatenate([fronts[index] for index in members])
        if kind == "parallel":
            f = f[sample(f, _MOST_LINES // len(groups))]
        layers.append(Layer(label, f, colour))
    extents = np.array(
        [np.ptp(each.f, axis=0) if len(each.f) else each.f.sum(0) for each in layers]
    )
    widths = (extents / np.where(extents.any(0), extents.max(0), 1)).sum(1)
    return [layers[index] for index in np.argsort(-widths, kind="stable")]


def _dots(axes: Any, layer: Layer, columns: Sequence[np.ndarray]) -> None:
    if layer.is_design:
        style = {"color": layer.colour, "markeredgecolor": "black", "markersize": 9}
        axes.plot(*columns, linestyle="none", marker=layer.marker, label=layer.label, **style)
        return
    size = 2.0 if (layer.crowd or len(layer.f)) > 100 else 5.0
    # The true front is broader, to show from under the points, except as a surface.
    if layer.colour == _TRUE_FRONT:
        size = size / 2 if len(columns) == 3 else size * 2.5
    axes.plot(
        *columns,
        linestyle="none",
        marker=layer.marker,
        markersize=size,
        markeredgewidth=1 if layer.marker == "x" else 0,
        color=layer.colour,
        label=layer.label,
        rasterized=(layer.crowd or len(layer.f)) > _MOST_VECTOR_POINTS,
    )


def _by_seed(figure: Figure, layers: list[Layer], name: str, seeds: np.ndarray) -> None:
    axes = figure.add_subplot(ylabel=name)
    for layer in layers:
        if layer.places is not None:
            _dots(axes, layer, [layer.places, layer.f[:, 0]])
            continue
        for index, value in enumerate(np.unique(layer.f)):
            axes.axhline(value, color=layer.colour, lw=1, label="" if index else layer.label)
    ticks = range(0, len(seeds), -(-len(seeds) // 10) or 1)
    axes.set_xticks(ticks, [str(seeds[index]) for index in ticks])


def _scatter(figure: Figure, layers: list[Layer], names: list[str], is_log: np.ndarray) -> None:
    """A panel for each pair of objectives."""
    side = len(names) - 1
    figure.set_size_inches(max(6.4, 2 * side), max(5.2, 1.8 * side))
    for up in range(1, len(names)):
        for across in range(up):
            axes = figure.add_subplot(side, side, (up - 1) * side + across + 1)
            axes.set(xlabel=names[across], ylabel=names[up])
            _set_scales(axes, is_log[across], is_log[up])
            axes.label_outer()
            for layer in layers:
                _dots(axes, layer, [layer.f[:, across], layer.f[:, up]])


def _set_scales(axes: Any, *is_log: bool) -> None:
    """Ticks are written out, since "4 x 10^0" and its neighbours would overlap."""
    for name, axis in itertools.compress([("x", axes.xaxis), ("y", axes.yaxis)], is_log):
        axes.set(**{f"{name}scale": "log"})
        axis.set(major_formatter="{x:g}", minor_formatter=LogFormatter())


def _space(figure: Figure, layers: list[Layer], names: list[str], is_log: np.ndarray) -> None:
    axes: Any = figure.add_subplot(projection="3d")
    axes.set(xlabel=names[0], ylabel=names[1], zlabel=names[2])
    axes.view_init(elev=25, azim=45)
    axes.set_box_aspect(None, zoom=0.92)
    axes.locator_params(nbins=4)
    # Before version 3.11, matplotlib has no logarithmic axes in three dimensions.
    for axis in itertools.compress([axes.xaxis, axes.yaxis, axes.zaxis], is_log):
        axis.set_major_formatter(lambda exponent, _: f"{10**exponent:.3g}")
    for layer in layers:
        _dots(axes, layer, list(_scaled(layer.f, is_log).T))


def _scaled(f: np.ndarray, is_log: np.ndarray) -> np.ndarray:
    return np.log10(f, out=f.copy(), where=is_log)


def _parallel(figure: Figure, layers: list[Layer], names: list[str], is_log: np.ndarray) -> None:
    """A line a point, with each objective scaled to its own range."""
    figure.set_figwidth(max(6.4, 0.9 * len(names)))
    axes = figure.add_subplot(xlim=(-0.3, len(names) - 0.7), ylim=(-0.08, 1.08), frameon=False)
    places = np.arange(len(names))
    axes.set_xticks(places, [name + "\n(log)" * bool(is_log[i]) for i, name in enumerate(names)])
    axes.set_yticks([])
    everything = np.concatenate([layer.f for layer in layers])
    if not len(everything):
        return
    low, high = everything.min(axis=0), everything.max(axis=0)
    bottom, top = _scaled(low, is_log), _scaled(high, is_log)
    for layer in layers:
        shown = layer.f[sample(layer.f, _MOST_LINES)]
        heights = (_scaled(shown, is_log) - bottom) / np.where(top > bottom, top - bottom, 1)
        lines = [np.column_stack([places, row]) for row in heights]
        opacity = 0.3 if (layer.crowd or len(lines)) > 50 else 0.9
        width = 2.5 if layer.is_design else 0.7
        axes.add_collection(LineCollection(lines, colors=layer.colour, alpha=opacity, lw=width))
        axes.plot([], [], color=layer.colour, label=layer.label)
    axes.vlines(places, 0, 1, color="black", linewidth=0.8)
    for place in range(len(names)):
        axes.text(place, -0.02, f"{low[place]:.5g}", ha="center", va="top")
        axes.text(place, 1.02, f"{high[place]:.5g}", ha="center", va="bottom")
