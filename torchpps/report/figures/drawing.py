"""What a report's figures share: their style, their grid of panels, and their limits."""

import gc
import io
import math
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from torchpps.report.document import Picture, counted, printable
from torchpps.report.figures.short_cuts import Panel
from torchpps.report.figures.styles import colour
from torchpps.results.display import literal

STYLE: dict[Any, Any] = {
    "font.size": 7,
    "axes.titlesize": 7.5,
    "axes.titlepad": 3,
    "axes.labelpad": 2,
    "axes.linewidth": 0.5,
    "axes.formatter.limits": (-3, 4),
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "grid.color": "0.85",
    "grid.linewidth": 0.4,
    "legend.columnspacing": 1.2,
    "legend.frameon": False,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "pdf.compression": 3,
    "pdf.fonttype": 42,  # Publishers refuse the default, Type 3.
    "text.usetex": False,
    **{
        f"{axis}tick.{name}": value
        for axis in "xy"
        for name, value in {
            "labelsize": 6,
            "major.size": 2,
            "major.width": 0.5,
            "major.pad": 2,
        }.items()
    },
}
SHADE = "#dcdcdc"
FOUND = {"linestyle": "none", "marker": "o", "markeredgewidth": 0, "color": colour(0)}
VIOLATED = {"linestyle": "none", "marker": "x", "markeredgewidth": 0.5, "color": colour(1)}
TRUE = {"linestyle": "none", "marker": "o", "markeredgewidth": 0, "color": "black"}

_NOTE_GROUND = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
_NOTE = {"ha": "right", "va": "top", "size": 5.5, "bbox": _NOTE_GROUND}
_DPI = 160
# In inches. Fixed margins draw far quicker than fitted ones.
PAGE, _LEGEND_ROW = 7.2, 0.17
_TITLE_CHARACTERS, _LEGEND_CHARACTERS = 88, 60  # Across the page.
# How far past the true front the limits may follow other points, in multiples of its extent.
_FARTHEST = 5
_MOST_PANELS = 16


class Shape(NamedTuple):
    """A kind of panel: how many fill a page's width, height over width, and margins in inches."""

    columns: int
    aspect: float
    left: float
    below: float
    right: float
    above: float = 0.2
    projection: str | None = None  # One of matplotlib's, where plain ticks will not do.


SQUARE = Shape(4, 1, left=0.48, below=0.32, right=0.12)
# A single panel, as wide as one of a paper's two columns.
COLUMN = Shape(1, 0.72, left=0.48, below=0.32, right=0.12)
SPACE = Shape(4, 1, left=0.16, below=0.04, right=0, projection="3d")


class Sheet:
    """A figure of equal panels in rows, with a legend below them."""

    def __init__(
        self, titles: Sequence[str], legend: Sequence[tuple[Artist, str]], shape: Shape = SQUARE
    ) -> None:
        rows = math.ceil(len(titles) / shape.columns)
        columns = math.ceil(len(titles) / rows)
        pitch = PAGE / max(columns, shape.columns - (rows == 1), 2)
        wrapped = [
            textwrap.wrap(printable(title), _TITLE_CHARACTERS // shape.columns) for title in titles
        ]
        above = shape.above + 0.12 * (max(map(len, wrapped)) - 1)
        left, below, three_d = shape.left, shape.below, shape.projection == "3d"
        side = pitch - left - shape.right
        tall = side * shape.aspect
        step = below + tall + above
        width = max(columns, min(shape.columns, 2)) * pitch
        labels = [
            textwrap.wrap(printable(label), _LEGEND_CHARACTERS) or [""] for _, label in legend
        ]
        entries = [0.5 + 0.058 * max(map(len, lines)) for lines in labels]
        across = len(legend) if sum(entries) < width else max(1, int(width / max(entries)))
        foot = 0.08 + _LEGEND_ROW * math.ceil(len(legend) / across) * max(map(len, labels))
        height = rows * step + foot
        self.figure = blank(width, height)
        self.panels: list[Any] = []
        for index, lines in enumerate(wrapped):
            row, column = divmod(index, columns)
            x = (width - columns * pitch) / 2 + column * pitch + left
            y = foot + (rows - 1 - row) * step + below
            place = (x / width, y / height, side / width, tall / height)
            if shape.projection is None:
                axes = self.figure.add_axes(Panel(self.figure, place, frameon=False))
            else:
                axes = self.figure.add_axes(place, projection=shape.projection)
            axes.set_title(literal("\n".join(lines)), y=1 + (shape.above - 0.2) / tall)
            for name in "xyz" if three_d else "xy":
                locator = MaxNLocator(4 if three_d else 5, steps=[1, 2, 5, 10], min_n_ticks=3)
                getattr(axes, f"{name}axis").set_major_locator(locator)
            if not three_d:
                axes.xaxis.set_label_coords(0.5, -0.17 / tall)
                axes.yaxis.set_label_coords((0.14 - left) / side, 0.5)
            self.panels.append(axes)
        handles = [handle for handle, _ in legend]
        # The space keeps a label that begins with "_", which matplotlib would hide.
        texts = [literal(" " + "\n ".join(lines)) for lines in labels]
        self.figure.legend(
            handles, texts, loc="lower center", ncols=across, handletextpad=0.3, handlelength=3
        )

    def picture(self, name: str, caption: str) -> Picture:
        return picture(self.figure, name, caption)


def pages(name: str, subjects: Sequence[str]) -> Iterator[tuple[str, Sequence[str]]]:
    """The file name and the subjects of each figure that it takes to give all a panel."""
    count = math.ceil(len(subjects) / _MOST_PANELS)
    for page in range(count):
        # In even shares, so that the last figure is not left with a panel or two.
        start, end = (len(subjects) * each // count for each in (page, page + 1))
        yield name + (f"-{page + 1}" if page else ""), subjects[start:end]


def blank(width: float, height: float) -> Figure:
    gc.collect(0)
    return Figure(figsize=(width, height), dpi=_DPI)


def picture(figure: Figure, name: str, caption: str) -> Picture:
    png, pdf = io.BytesIO(), io.BytesIO()
    figure.savefig(png, format="png", dpi=_DPI, pil_kwargs={"compress_level": 3})
    figure.set_layout_engine(None)  # The PDF keeps the layout that was fitted for the PNG.
    figure.savefig(pdf, format="pdf", dpi=200, metadata={"CreationDate": None})
    return Picture(name, caption, png.getvalue(), pdf.getvalue())


def plain(label: str) -> str:
    return literal(printable(label))


def key(style: dict[str, Any]) -> Line2D:
    """A legend's entry for points or lines of that style."""
    return Line2D([], [], markersize=4, **style)


def finite(f: np.ndarray) -> np.ndarray:
    return f[np.isfinite(f).all(axis=1)]


def thinned(f: np.ndarray, most: int) -> np.ndarray:
    """At most `most` rows, the same each time. Even strides could fall in step with a lattice."""
    return f if len(f) <= most else f[np.random.default_rng(0).choice(len(f), most, replace=False)]


def distinct(f: np.ndarray, view: np.ndarray, cells: int) -> np.ndarray:
    """One point for each cell of a grid over `view`, since more would look the same."""
    place = ((f - view[0]) / (view[1] - view[0]) * cells).astype(int)
    keys = np.ravel_multi_index(tuple(place.T), (cells,) * f.shape[1], mode="clip")
    return f[np.unique(keys, return_index=True)[1]]


def limits(
    clouds: Sequence[np.ndarray],
    front: np.ndarray | None,
    objectives: int,
    *,
    follow: bool = False,
    margin: float = 0.08,
) -> np.ndarray:
    """`(2, objectives)`: bounds that hold the true front and every cloud but for its stragglers."""
    bulks = [_bulk(cloud) for cloud in clouds if len(cloud)]
    shown = np.concatenate([np.empty((0, objectives)), *bulks, *([] if front is None else [front])])
    if not len(shown):
        return np.array([[0.0] * objectives, [1.0] * objectives])
    low, high = shown.min(axis=0), shown.max(axis=0)
    if front is not None and not follow and np.ptp(front, axis=0).all():
        reach = _reach(bulks, front) * np.ptp(front, axis=0)
        low = np.maximum(low, front.min(axis=0) - reach)
        high = np.minimum(high, front.max(axis=0) + reach)
    pad = np.where(high > low, margin * (high - low), 0.08 * np.where(high != 0, np.abs(high), 1))
    return np.stack([low - pad, high + pad])


def inside(axes: Any, f: np.ndarray, view: np.ndarray) -> np.ndarray:
    """Which points lie within `view`. The panel says how many do not."""
    within = ((f >= view[0]) & (f <= view[1])).all(axis=1)
    if hidden := int((~within).sum()):
        note = f"{counted(hidden, 'point')} outside"
        write, height = (axes.text2D, 0.9) if axes.name == "3d" else (axes.text, 0.97)
        write(0.97, height, note, transform=axes.transAxes, **_NOTE)
    return within


def _reach(clouds: Sequence[np.ndarray], front: np.ndarray) -> float:
    """In extents of the front: `_FARTHEST`, or as far as it takes to show half of the clouds."""
    low, high = front.min(axis=0), front.max(axis=0)
    far = sorted((np.maximum(f - high, low - f) / (high - low)).max() for f in clouds)
    return max(_FARTHEST, far[(len(far) - 1) // 2] if far else 0)


def _bulk(cloud: np.ndarray) -> np.ndarray:
    """Two corners: the cloud's own, but no further out than half the extent of its middle 80%."""
    if len(cloud) < 20:
        return cloud
    low, high = np.quantile(cloud, [0.1, 0.9], axis=0)
    reach = (high - low) / 2
    return np.stack([cloud.min(axis=0), cloud.max(axis=0)]).clip(low - reach, high + reach)
