"""What a report's figures share: their style, their grid of panels, and their limits."""

import io
import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from torchpps.report.document import Picture, counted, printable
from torchpps.results.plotting import literal

STYLE: dict[Any, Any] = {
    "font.size": 7,
    "axes.titlesize": 7.5,
    "axes.titlepad": 3,
    "axes.labelpad": 2,
    "axes.linewidth": 0.5,
    "axes.formatter.limits": (-3, 4),
    "axes.formatter.useoffset": False,
    "grid.color": "0.85",
    "grid.linewidth": 0.4,
    "legend.columnspacing": 1.2,
    "legend.frameon": False,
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
# Okabe and Ito's colours, which stay apart for the colour-blind.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
SHADE = "#dcdcdc"
FOUND = {"linestyle": "none", "marker": "o", "markeredgewidth": 0, "color": COLOURS[0]}
VIOLATED = {"linestyle": "none", "marker": "x", "markeredgewidth": 0.5, "color": COLOURS[1]}
TRUE = {"linestyle": "none", "marker": "o", "markeredgewidth": 0, "color": "black"}

_DPI = 160
_COLUMNS = 4
# In inches; four columns fill the width of a page. Fixed margins draw far quicker than fitted ones.
_PITCH, _LEFT, _BELOW, _ABOVE, _RIGHT, _LEGEND_ROW = 1.8, 0.44, 0.32, 0.2, 0.14, 0.17
_TITLE_CHARACTERS, _LEGEND_CHARACTERS = 22, 60
# How far past the true front the limits may follow other points, in multiples of its extent.
_FARTHEST = 5


class Sheet:
    """A figure of equal panels in rows, with a legend below them."""

    def __init__(
        self, titles: Sequence[str], legend: Sequence[tuple[Artist, str]], *, three_d: bool = False
    ) -> None:
        rows = math.ceil(len(titles) / _COLUMNS)
        columns = math.ceil(len(titles) / rows)
        pitch = _PITCH * (1 if columns == _COLUMNS else 4 / 3)
        wrapped = [textwrap.wrap(printable(title), _TITLE_CHARACTERS) for title in titles]
        above = _ABOVE + 0.12 * (max(map(len, wrapped)) - 1)
        left, below, right = (0.16, 0.04, 0.0) if three_d else (_LEFT, _BELOW, _RIGHT)
        side = pitch - left - right
        step = below + side + above
        width = max(columns, 2) * pitch
        labels = [
            textwrap.wrap(printable(label), _LEGEND_CHARACTERS) or [""] for _, label in legend
        ]
        entries = [0.42 + 0.058 * max(map(len, lines)) for lines in labels]
        across = len(legend) if sum(entries) < width else max(1, int(width / max(entries)))
        foot = 0.08 + _LEGEND_ROW * math.ceil(len(legend) / across) * max(map(len, labels))
        height = rows * step + foot
        self.figure = Figure(figsize=(width, height), dpi=_DPI)
        self.panels: list[Any] = []
        for index, lines in enumerate(wrapped):
            row, column = divmod(index, columns)
            x = (width - columns * pitch) / 2 + column * pitch + left
            y = foot + (rows - 1 - row) * step + below
            place = (x / width, y / height, side / width, side / height)
            axes = self.figure.add_axes(place, projection="3d" if three_d else None)
            axes.set_title(literal("\n".join(lines)), y=1)
            for name in "xyz" if three_d else "xy":
                locator = MaxNLocator(4 if three_d else 5, steps=[1, 2, 5, 10])
                getattr(axes, f"{name}axis").set_major_locator(locator)
            if not three_d:
                axes.xaxis.set_label_coords(0.5, -0.17 / side)
                axes.yaxis.set_label_coords((0.14 - left) / side, 0.5)
            self.panels.append(axes)
        handles = [handle for handle, _ in legend]
        # The space keeps a label that begins with "_", which matplotlib would hide.
        texts = [literal(" " + "\n ".join(lines)) for lines in labels]
        self.figure.legend(handles, texts, loc="lower center", ncols=across, handletextpad=0.3)

    def picture(self, name: str, caption: str) -> Picture:
        png, pdf = io.BytesIO(), io.BytesIO()
        self.figure.savefig(png, format="png", dpi=_DPI, pil_kwargs={"compress_level": 3})
        self.figure.savefig(pdf, format="pdf", dpi=300, metadata={"CreationDate": None})
        return Picture(name, caption, png.getvalue(), pdf.getvalue())


def plain(label: str) -> str:
    return literal(printable(label))


def key(style: dict[str, Any]) -> Line2D:
    """A legend's entry for points of that style."""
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
    clouds: Sequence[np.ndarray], front: np.ndarray | None, objectives: int, *, follow: bool = False
) -> np.ndarray:
    """`(2, objectives)`: bounds that hold the true front and every cloud but for its stragglers."""
    bulks = [_bulk(cloud) for cloud in clouds if len(cloud)]
    shown = np.concatenate([np.empty((0, objectives)), *bulks, *([] if front is None else [front])])
    if not len(shown):
        return np.array([[0.0] * objectives, [1.0] * objectives])
    low, high = shown.min(axis=0), shown.max(axis=0)
    if front is not None and not follow and np.ptp(front, axis=0).all():
        reach = _FARTHEST * np.ptp(front, axis=0)
        low = np.maximum(low, front.min(axis=0) - reach)
        high = np.minimum(high, front.max(axis=0) + reach)
    pad = 0.08 * np.where(high > low, high - low, np.where(high != 0, np.abs(high), 1))
    return np.stack([low - pad, high + pad])


def inside(axes: Any, f: np.ndarray, view: np.ndarray) -> np.ndarray:
    """Which points lie within `view`. The panel says how many do not."""
    within = ((f >= view[0]) & (f <= view[1])).all(axis=1)
    if hidden := int((~within).sum()):
        note = f"{counted(hidden, 'point')} outside"
        ground = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
        axes.annotate(
            note,
            (0.97, 0.9 if axes.name == "3d" else 0.97),
            xycoords="axes fraction",
            ha="right",
            va="top",
            size=5.5,
            bbox=ground,
        )
    return within


def _bulk(cloud: np.ndarray) -> np.ndarray:
    """Two corners: the cloud's own, but no further out than half the extent of its middle 80%."""
    if len(cloud) < 20:
        return cloud
    low, high = np.quantile(cloud, [0.1, 0.9], axis=0)
    reach = (high - low) / 2
    return np.stack([cloud.min(axis=0), cloud.max(axis=0)]).clip(low - reach, high + reach)
