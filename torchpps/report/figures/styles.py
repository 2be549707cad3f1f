"""How an algorithm looks in every figure, by its place in the study."""

import colorsys
from typing import Any

from matplotlib.colors import to_hex

# The first five are Okabe and Ito's, which stay apart for the colour-blind.
_COLOURS = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e6b400", "#000000"),
    *("#7a1fd1", "#7f1d1d", "#8fd400", "#00d5e0", "#ff1f8f", "#7a7a7a"),
)
_DASHES = ("solid", "dashed", "dashdot", "dotted")
# Eleven markers and four dashes: no two of 44 curves look alike, even in grey.
_MARKERS = "os^Dv*PX<>p"
_GOLDEN_RATIO = (5**0.5 - 1) / 2


def colour(index: int) -> str:
    if index < len(_COLOURS):
        return _COLOURS[index]
    # Steps of the golden ratio never return to a hue.
    return to_hex(colorsys.hls_to_rgb(index * _GOLDEN_RATIO % 1, (0.25, 0.72)[index % 2], 0.7))


def curve_style(index: int) -> dict[str, Any]:
    return {
        "color": colour(index),
        "linestyle": _DASHES[index % len(_DASHES)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linewidth": 0.9,
        "markersize": 3.4,
        "markerfacecolor": "white",
        "markeredgewidth": 0.7,
    }
