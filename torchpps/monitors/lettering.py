"""Smooth text for pictures with a palette, which encode much quicker than those in full colour."""

import functools
import importlib.util
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

# The palette begins with this many greys, from the paper's white to the ink's black.
GREYS = 8
PALETTE = bytes(255 - 255 * level // (GREYS - 1) for level in range(GREYS) for _ in "rgb")
# Places and sizes are given in points, of this many pixels each.
SCALE = 2
_SIZE, _HEIGHT = 13 * SCALE, 16 * SCALE


def write(picture: Image.Image, x: float, y: float, words: str, align: float = 0.5) -> None:
    """`words` at height `y`, with the share `align` of their width left of `x`, kept inside."""
    shades, mask = _drawn(words)
    left = min(max(x * SCALE - align * shades.width, 0), picture.width - shades.width)
    picture.paste(shades, (round(left), round(y * SCALE) - _HEIGHT // 2), mask)


def width(words: str) -> float:
    return _drawn(words)[0].width / SCALE


def fitted(words: str, room: float) -> str:
    """`words` on one line, cut short to `room` points."""
    kept = words = " ".join(words.split())
    while len(kept) > 1 and width(words) > room:
        kept = kept[:-1]
        words = kept.rstrip() + "\N{HORIZONTAL ELLIPSIS}"
    return words


@functools.lru_cache(maxsize=512)
def _drawn(words: str) -> tuple[Image.Image, Image.Image]:
    """The palette's indices, and where they are not white."""
    font = _font()
    ink = Image.new("L", (int(font.getlength(words)) + 2 * SCALE, _HEIGHT))
    ImageDraw.Draw(ink).text((SCALE, 0), words, fill=255, font=font)
    shades = np.asarray(ink) // (256 // GREYS)
    return Image.fromarray(shades), Image.fromarray(shades > 0)


@functools.cache
def _font() -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """That of the report's figures, found without the cost of importing matplotlib."""
    package = importlib.util.find_spec("matplotlib")
    file = Path((package and package.origin) or "").parent / "mpl-data/fonts/ttf/DejaVuSans.ttf"
    # Linux distributions move matplotlib's fonts elsewhere.
    return ImageFont.truetype(file, _SIZE) if file.exists() else ImageFont.load_default(_SIZE)
