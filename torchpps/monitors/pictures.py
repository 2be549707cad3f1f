"""Small pictures of a population against the true front. matplotlib would outlast the run."""

import functools
import io
from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw, ImageFont

# TensorBoard's cards show this size pixel for pixel; a larger picture would lose its lettering.
SIZE = (300, 200)
# The plotting area's bottom left corner, and its extent to the right and upward, in pixels.
_ORIGIN, _EXTENT = np.array([48, 172]), np.array([236, -138])
_WHITE, _AXIS, _FRONT, _FEASIBLE, _INFEASIBLE, _INK = range(6)
_PALETTE = bytes.fromhex("ffffff 808080 b8b8b8 0072b2 e66100 202020")
# Where the three axes of a space lead, within the unit square, from its far bottom corner.
_SPACE_ORIGIN, _SPACE_AXES = (
    np.array([0.46, 0.36]),
    np.array([[-0.46, -0.3], [0.5, -0.3], [0, 0.6]]),
)
_MOST_FRONT_POINTS, _MOST_LINES = 2000, 60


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
    draw = ImageDraw.Draw(picture)
    {2: _plane, 3: _space}.get(len(names), _parallel)(draw, layers, names, low, high)
    _label(draw, (26, 6), "feasible", _FEASIBLE)
    _label(draw, (90, 6), "infeasible", _INFEASIBLE)
    if front is not None:
        _label(draw, (160, 6), "true front", _AXIS)
    if hidden := len(f) - inside.sum():
        _label(draw, (250, 6), f"{hidden} out of view")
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


def _plane(
    draw: ImageDraw.ImageDraw,
    layers: dict[int, np.ndarray],
    names: Sequence[str],
    low: np.ndarray,
    high: np.ndarray,
) -> None:
    draw.line(_pixels([[0, 1], [0, 0], [1, 0]]).ravel().tolist(), _AXIS)
    for share in (0, 0.5, 1):
        across, up = _ticks(low, high, share)
        _label(draw, _pixels([share, -0.06]), across)
        _label(draw, _pixels([-0.1, share]), up)
    _label(draw, _pixels([0.5, -0.15]), names[0])
    _label(draw, _pixels([0, 1.1]), names[1])
    _dots(draw, layers)


def _space(
    draw: ImageDraw.ImageDraw,
    layers: dict[int, np.ndarray],
    names: Sequence[str],
    low: np.ndarray,
    high: np.ndarray,
) -> None:
    ranges = zip(names, _ticks(low, high, 0), _ticks(low, high, 1), strict=True)
    for axis, (name, first, last) in zip(_SPACE_AXES, ranges, strict=True):
        end = _pixels(_SPACE_ORIGIN + axis)
        draw.line([*_pixels(_SPACE_ORIGIN).tolist(), *end.tolist()], _AXIS)
        _label(draw, (end[0], end[1] - 12 * np.sign(axis[1])), f"{name}: {first} to {last}")
    _dots(draw, {colour: _SPACE_ORIGIN + unit @ _SPACE_AXES for colour, unit in layers.items()})


def _parallel(
    draw: ImageDraw.ImageDraw,
    layers: dict[int, np.ndarray],
    names: Sequence[str],
    low: np.ndarray,
    high: np.ndarray,
) -> None:
    across = np.linspace(0, 1, len(names))
    for colour, unit in layers.items():
        lines = _pixels(np.stack(np.broadcast_arrays(across, _sample(unit, _MOST_LINES)), axis=-1))
        for line in lines:
            draw.line(line.ravel().tolist(), colour)
    labels = zip(across, names, _ticks(low, high, 0), _ticks(low, high, 1), strict=True)
    for place, name, first, last in labels:
        draw.line(_pixels([[place, 0], [place, 1]]).ravel().tolist(), _AXIS)
        for height, words in ((-0.15, name), (-0.06, first), (1.06, last)):
            _label(draw, _pixels([place, height]), words)


def _dots(draw: ImageDraw.ImageDraw, layers: dict[int, np.ndarray]) -> None:
    for colour, unit in layers.items():
        # A front of a few isolated points must show from under the population.
        side = 6 if colour == _FRONT and len(unit) < 50 else 2
        offsets = np.mgrid[:side, :side].reshape(2, -1).T - side // 2
        pixels = _pixels(unit)[:, None] + offsets
        draw.point(pixels.ravel().tolist(), colour)


def _ticks(low: np.ndarray, high: np.ndarray, share: float) -> list[str]:
    digits = 5 + np.log10(np.maximum(np.maximum(abs(low), abs(high)) / (high - low), 1))
    values = (1 - share) * low + share * high
    return [f"{value:.{int(count)}g}" for value, count in zip(values, digits, strict=True)]


def _label(
    draw: ImageDraw.ImageDraw, centre: np.ndarray | tuple[int, int], words: str, colour: int = _INK
) -> None:
    shape = _lettering(words)
    left = min(max(centre[0] - shape.width // 2, 1), SIZE[0] - shape.width)
    draw.bitmap((int(left), int(centre[1]) - shape.height // 2), shape, colour)


@functools.lru_cache(maxsize=512)
def _lettering(words: str) -> Image.Image:
    font = _font()
    words = words.encode("latin-1", errors="replace").decode("latin-1")
    shape = Image.new("1", (int(font.getlength(words)) + 2, 12))
    ImageDraw.Draw(shape).text((0, 0), words, fill=1, font=font)
    return shape


@functools.cache
def _font() -> ImageFont.ImageFont:
    return ImageFont.load_default_imagefont()


def _pixels(unit: np.ndarray | Sequence[object]) -> np.ndarray:
    return np.rint(_ORIGIN + np.asarray(unit) * _EXTENT).astype(int)


def _sample(points: np.ndarray, most: int) -> np.ndarray:
    return points[:: -(-len(points) // most) or 1]
