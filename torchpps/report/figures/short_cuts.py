"""Short cuts past matplotlib's ticks, fonts and garbage, which would take half a report's time."""

import contextlib
import functools
import gc
import string
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from fontTools import subset
from matplotlib import font_manager, rcParams
from matplotlib.axes import Axes
from matplotlib.axis import XAxis, YAxis
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.path import Path as Line
from matplotlib.textpath import text_to_path
from matplotlib.ticker import FixedFormatter, FixedLocator
from matplotlib.transforms import Affine2D, IdentityTransform

_DIGIT_HEIGHT, _LINE_HEIGHT = 0.73, 1.15  # As multiples of the font's size.


@contextlib.contextmanager
def collecting_only_new_objects() -> Iterator[None]:
    """Figures would set off full collections, which go through all that torch has imported.

    `drawing.blank` collects what the figure before has left.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _WithoutTicks:
    """Keeps where the ticks are and what they say, but makes no artists for them."""

    def grid(self, *_: Any, **__: Any) -> None:
        pass

    set_clip_path = set_tick_params = grid

    def set_ticks(self: Any, ticks: Any, labels: Any = None, **_: Any) -> Any:
        self.set_major_locator(FixedLocator(list(ticks)))
        if labels is not None:
            self.set_major_formatter(FixedFormatter(labels))


class _X(_WithoutTicks, XAxis):
    pass


class _Y(_WithoutTicks, YAxis):
    pass


class Panel(Axes):
    """Axes that draw their own plain frame, ticks and words, without an artist for each."""

    def _init_axis(self) -> None:
        self.xaxis, self.yaxis = _X(self), _Y(self)
        self.xaxis.set_visible(False)
        self.yaxis.set_visible(False)

    def draw(self, renderer: Any) -> None:
        self.title.set_visible(False)
        super().draw(renderer)
        point, size = renderer.points_to_pixels(1), rcParams["xtick.labelsize"]
        length, pad = point * rcParams["xtick.major.size"], point * rcParams["xtick.major.pad"]
        (left, bottom), (right, top) = self.bbox.get_points()
        marks, height = [], _DIGIT_HEIGHT * size * point
        for x, text in self._numbers(0):
            marks += [(x, bottom), (x, bottom - length)]
            _write(renderer, text, size, x, bottom - length - pad - height)
        for y, text in self._numbers(1):
            marks += [(left, y), (left - length, y)]
            _write(renderer, text, size, left - length - pad, y - height / 2, before=1)
        # A power of ten that an axis's numbers share stands at its end.
        across, up = (axis.get_major_formatter().get_offset() for axis in (self.xaxis, self.yaxis))
        _write(renderer, across, size, right, bottom - length - 2 * (pad + height), before=1)
        _write(renderer, up, size, left, top + pad, before=0)
        for words, lowered in ((self.title, 0), (self.xaxis.label, 1), (self.yaxis.label, 0)):
            x, y = words.get_transform().transform(words.get_position())
            size, angle = words.get_fontproperties().get_size_in_points(), words.get_rotation()
            for row, line in enumerate(reversed(words.get_text().split("\n"))):
                rise = (_LINE_HEIGHT * row - _DIGIT_HEIGHT * lowered) * size * point
                _write(renderer, line, size, x, y + rise, angle=angle)
        frame = Line.unit_rectangle().transformed(self.transAxes)
        ticks = Line(np.reshape(marks, (-1, 2)), [Line.MOVETO, Line.LINETO] * (len(marks) // 2))
        pen = renderer.new_gc()
        pen.set_foreground(rcParams["axes.edgecolor"])
        pen.set_linewidth(rcParams["axes.linewidth"])
        renderer.draw_path(pen, Line.make_compound_path(frame, ticks), IdentityTransform())
        pen.restore()

    def _numbers(self, index: int) -> list[tuple[float, str]]:
        """The place and the text of each tick that is in view, on the x or the y axis."""
        axis, (low, high) = (self.xaxis, self.yaxis)[index], self.bbox.get_points()[:, index]
        values = axis.get_majorticklocs()
        places = self.transData.transform(np.column_stack([values, values]))[:, index]
        pairs = zip(places, axis.get_major_formatter().format_ticks(list(values)), strict=True)
        return [(place, text) for place, text in pairs if low - 1e-6 <= place <= high + 1e-6]


def _write(
    renderer: Any, text: str, size: float, x: float, y: float, before: float = 0.5, angle: float = 0
) -> None:
    """With its baseline through the point, and the share `before` of its width ahead of that."""
    text = text.replace(r"\$", "$")
    if not text.strip():
        return
    font, width, outline = _lettering(text, size, tuple(rcParams["font.family"]))
    place = Affine2D().translate(-before * width, 0).scale(renderer.points_to_pixels(1))
    place, pen = place.rotate_deg(angle).translate(x, y), renderer.new_gc()
    pen.set_foreground(rcParams["text.color"])
    if isinstance(renderer, RendererAgg):
        pen.set_linewidth(0)
        pen.set_snap(False)
        renderer.draw_path(pen, outline, place, pen.get_rgb())
    else:  # In a PDF, text stays text.
        renderer.draw_text(pen, *place.get_matrix()[:2, 2], text, font, angle)
    pen.restore()


@functools.lru_cache(maxsize=1024)
def _lettering(text: str, size: float, families: tuple[str, ...]) -> tuple[Any, float, Line]:
    """The font, and the width and the outline of the text in points."""
    font = font_manager.FontProperties(family=list(families), size=size)
    vertices, codes = text_to_path.get_text_path(font, text)
    outline = Line(np.reshape(vertices, (-1, 2)) * size / text_to_path.FONT_SCALE, codes)
    return font, text_to_path.get_text_width_height_descent(text, font, False)[0], outline


def font_families() -> list[str]:
    """A small copy of the usual font, and then the usual ones for the characters that it lacks.

    A PDF embeds the letters that it uses, and cutting them from a whole font is slow.
    """
    usual = font_manager.findfont(font_manager.FontProperties())
    small = [_small_font(usual)[0]] if usual.lower().endswith(".ttf") else []
    return [*small, *rcParams["font.family"]]


@functools.cache
def _small_font(path: str) -> tuple[str, tempfile.TemporaryDirectory[str]]:
    """Its family's name, and the folder that must last for as long as it is used."""
    folder = tempfile.TemporaryDirectory(prefix="torchpps-", ignore_cleanup_errors=True)
    options = subset.Options(glyph_names=True, legacy_kern=True)
    options.drop_tables += ["FFTM", "GDEF", "GPOS", "GSUB", "MATH"]
    cutter, small = subset.Subsetter(options), Path(folder.name, Path(path).name)
    cutter.populate(text=string.printable + "\N{MINUS SIGN}")
    with subset.load_font(path, options) as font:
        cutter.subset(font)
        font.save(small)
    name = f"torchpps {small.stem}"
    font_manager.fontManager.ttflist.append(
        font_manager.FontEntry(fname=str(small), name=name, size="scalable")
    )
    return name, folder
