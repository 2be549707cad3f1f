"""Hypervolume on PlatEMO's scale from 0 to 1, which most papers since 2018 print."""

import numpy as np

from torchpps.metrics.estimates import FINAL_FRONTS

_MARGIN = 1.1


def normalized_hypervolume(points: np.ndarray, nadir: np.ndarray) -> float:
    """The share of a box that the finite, minimized `points` dominate; 0 for none.

    The box starts at the origin, or at the points' own best value where that is negative. It
    reaches 1.1 times as far as from there to `nadir`.
    """
    start = points.min(axis=0, initial=0)
    extent = _MARGIN * (nadir - start)
    if not (extent > 0).all():  # No point reaches the nadir, so there is no box.
        return 0.0
    return FINAL_FRONTS.hypervolume((points - start) / extent, np.ones(len(nadir)))
