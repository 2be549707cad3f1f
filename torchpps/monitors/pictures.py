"""Pictures of a population against the true front. matplotlib would outlast the run."""

import io
from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw

from torchpps.monitors import lettering
from torchpps.monitors.lettering import SCALE, fitted, write

# In points: about the size of TensorBoard's card, in which the lettering must be legible.
_WIDTH, _HEIGHT = 300, 200
# In pixels: enough for a screen of twice the usual density.
SIZE = (_WIDTH * SCALE, _HEIGHT * SCALE)
_WHITE = 0
_AXIS, _FRONT, _FEASIBLE, _INFEASIBLE = range(lettering.GREYS, lettering.GREYS + 4)
_PALETTE = lettering.PALETTE + bytes.fromhex("808080 b8b8b8 0072b2 e66100")
# In points: the middle of the lines of text, and the top and bottom of what is plotted.
_LEGEND, _UPPER, _TOP, _BOTTOM, _LOWER, _FOOT = 8, 27, 40, 163, 175, 191
# Where a space's three axes meet, at its far bottom corner, and where they lead.
_SPACE_ORIGIN, _SPACE_AXES = np.array([150, 122]), np.array([[-112, 40], [122, 36], [0, -84]])
_MOST_FRONT_POINTS, _MOST_LINES = 2000, 60

Layers = dict[int, np.ndarray]  # Points by their colour.
Ticks = dict[float, list[str]]  # By the share of an axis's length: each objective's value there.


def population_png(
    f: np.ndarray, violation: np.ndarray, front: np.ndarray | None, names: Sequence[str]
) -> bytes:
    """Objectives `f` as points in a plane or a space, or as parallel coordinates.

    A single objective is drawn against the violation.
    """
    valid = np.isfinite(f).all(axis=1) & np.isfinite(violation)
    shown, feasible = f[valid], violation[valid] == 0
    target = np.empty((0, f.shape[1])) if front is None else _sample(front, _MOST_FRONT_POINTS)
    if len(names) == 1:
        shown, names = np.column_stack([shown, violation[valid]]), [*names, "violation"]
        target = np.pad(target, ((0, 0), (0, 1)))
    low, high = _view(shown, target)
    inside = ((low <= shown) & (shown <= high)).all(axis=1)
    layers = {
        _FRONT: (target - low) / (high - low),
        _INFEASIBLE: (shown[inside & ~feasible] - low) / (high - low),
        _FEASIBLE: (shown[inside & feasible] - low) / (high - low),
    }
    picture = Image.new("P", SIZE, _WHITE)
    picture.putpalette(_PALETTE)
    ticks: Ticks = {share: _ticks(low, high, share) for share in (0, 0.5, 1)}
    {2: _plane, 3: _space}.get(len(names), _parallel)(picture, layers, names, ticks)
    _legend(picture, front is not None, len(f) - int(inside.sum()))
    file = io.BytesIO()
    picture.save(file, "PNG", compress_level=3)
    return file.getvalue()


def _view(points: np.ndarray, front: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Round limits that hold the front and all points but stragglers."""
    if len(points):
        early, late = np.sort(points, axis=0)[[len(points) // 10, -1 - len(points) // 10]]
        reach = np.where(late > early, late - early, np.inf)
        points = points.clip(early - reach, late + reach)
    both = np.concatenate([points, front])
    if not len(both):
        both = np.zeros((1, both.shape[1]))
    low, high = both.min(axis=0), both.max(axis=0)
    extent = np.where(high > low, high - low, np.where(high != 0, np.abs(high), 1))
    step = 10 ** np.floor(np.log10(extent / 2))
    return np.minimum(np.floor(low / step) * step, low), (np.floor(high / step) + 1) * step


def _legend(picture: Image.Image, has_front: bool, hidden: int) -> None:
    entries = {_FEASIBLE: "feasible", _INFEASIBLE: "infeasible", _FRONT: "true front"}
    x = 2.0
    for colour, words in list(entries.items())[: 2 + has_front]:
        _discs(picture, np.array([[x + 3.5, _LEGEND]]), 7, colour)
        write(picture, x + 8, _LEGEND, words, align=0)
        x += lettering.width(words) + 13
    if hidden:
        write(picture, _WIDTH, _LEGEND, f"{hidden} hidden", align=1)


def _plane(picture: Image.Image, layers: Layers, names: Sequence[str], ticks: Ticks) -> None:
    left = max(40, *(lettering.width(up) + 4 for _, up in ticks.values()))
    origin, extent = np.array([left, _BOTTOM]), np.array([_WIDTH - 14 - left, _TOP - _BOTTOM])
    _line(picture, origin + extent * [[0, 1], [0, 0], [1, 0]], _AXIS)
    has_room = sum(lettering.width(across) for across, _ in ticks.values()) < 0.8 * extent[0]
    for share, (across, up) in ticks.items():
        x, y = origin + share * extent
        _line(picture, np.array([[x, _BOTTOM], [x, _BOTTOM + 3]]), _AXIS)
        _line(picture, np.array([[left - 3, y], [left, y]]), _AXIS)
        write(picture, left - 4, y, up, align=1)
        if has_room or share != 0.5:
            write(picture, x, _LOWER, across)
    write(picture, left + extent[0] / 2, _FOOT, fitted(names[0], _WIDTH))
    write(picture, left, _UPPER - 2, fitted(names[1], _WIDTH))
    _dots(picture, {colour: origin + extent * unit for colour, unit in layers.items()})


def _space(picture: Image.Image, layers: Layers, names: Sequence[str], ticks: Ticks) -> None:
    for axis in _SPACE_AXES:
        _line(picture, np.array([_SPACE_ORIGIN, _SPACE_ORIGIN + axis]), _AXIS)
    _dots(picture, {colour: _SPACE_ORIGIN + unit @ _SPACE_AXES for colour, unit in layers.items()})
    spans = [f"{low} to {high}" for low, high in zip(ticks[0], ticks[1], strict=True)]
    for side in (0, 1):
        write(picture, side * _WIDTH, _LOWER, fitted(names[side], _WIDTH / 2 - 4), align=side)
        write(picture, side * _WIDTH, _FOOT, spans[side], align=side)
    write(picture, _SPACE_ORIGIN[0], _UPPER, f"{fitted(names[2], _WIDTH / 2)}: {spans[2]}")


def _parallel(picture: Image.Image, layers: Layers, names: Sequence[str], ticks: Ticks) -> None:
    lows, highs = ticks[0], ticks[1]
    widest = max(map(lettering.width, [*lows, *highs, "f00"])) + 4
    across = np.linspace(widest / 2, _WIDTH - widest / 2, len(names))
    for colour, unit in layers.items():
        for row in _sample(unit, _MOST_LINES):
            _line(picture, np.column_stack([across, _BOTTOM + (_TOP - _BOTTOM) * row]), colour)
    # Labels that would touch are left out, rather than made smaller.
    pitch = across[1] - across[0]
    stride = int(np.ceil(widest / pitch))
    for index in range(0, len(names), stride):
        x, is_outer = across[index], index == 0 or index + stride >= len(names)
        _line(picture, np.array([[x, _TOP - 3], [x, _BOTTOM + 3]]), _AXIS)
        room = (stride * pitch + widest) / 2 if is_outer else stride * pitch
        name = fitted(names[index], room - 4)
        for y, words in ((_UPPER, highs[index]), (_LOWER, lows[index]), (_FOOT, name)):
            write(picture, x, y, words)


def _line(picture: Image.Image, points: np.ndarray, colour: int) -> None:
    ImageDraw.Draw(picture).line(np.rint(points * SCALE).ravel().tolist(), colour, SCALE)


def _dots(picture: Image.Image, layers: Layers) -> None:
    for colour, centres in layers.items():
        # A front of a few isolated points must show from under the population.
        diameter = 4 if colour != _FRONT else 8 if len(centres) < 50 else 2
        _discs(picture, centres, diameter, colour)


def _discs(picture: Image.Image, centres: np.ndarray, diameter: int, colour: int) -> None:
    if not len(centres):
        return
    # One mask for all, since drawing them one by one would take most of the picture's time.
    side = diameter * SCALE
    offsets = np.mgrid[:side, :side].reshape(2, -1)
    across, down = offsets[:, np.hypot(*(offsets + 0.5 - side / 2)) <= side / 2]
    corners = np.rint(centres * SCALE - side / 2).astype(int)
    origin = corners.min(axis=0)
    x, y = (corners - origin).T[:, :, None]
    mask = np.zeros((y.max() + side, x.max() + side), dtype=bool)
    mask[y + down, x + across] = True
    picture.paste(colour, tuple(origin.tolist()), Image.fromarray(mask))


def _ticks(low: np.ndarray, high: np.ndarray, share: float) -> list[str]:
    digits = 5 + np.log10(np.maximum(np.maximum(abs(low), abs(high)) / (high - low), 1))
    values = (1 - share) * low + share * high
    return [f"{value:z.{int(count)}g}" for value, count in zip(values, digits, strict=True)]


def _sample(points: np.ndarray, most: int) -> np.ndarray:
    return points[:: -(-len(points) // most) or 1]
