"""Hypervolume that is exact where that is affordable, and estimated with more objectives."""

from typing import NamedTuple

import moocore
import numpy as np

from torchpps.metrics import indicators

_MOST_MOOCORE_OBJECTIVES = 31
_MOST_BOX_SAMPLES = 4096


class Effort(NamedTuple):
    """How much work one hypervolume deserves."""

    most_exact_objectives: int
    samples: int

    def is_exact(self, objectives: int) -> bool:
        return objectives <= self.most_exact_objectives

    def hypervolume(self, points: np.ndarray, corner: np.ndarray) -> float:
        if self.is_exact(len(corner)):
            return indicators.hypervolume(points, corner)
        return estimated_hypervolume(points, corner, self.samples)


# With more objectives, the exact hypervolume of 30 fronts takes longer than finding them.
FINAL_FRONTS = Effort(most_exact_objectives=5, samples=2**15)


def estimated_hypervolume(points: np.ndarray, corner: np.ndarray, samples: int) -> float:
    """A repeatable Monte Carlo estimate, whose cost does not explode with the objectives."""
    inside = points[(points < corner).all(axis=1)]
    if len(inside) < 2:
        return float((corner - inside).prod(axis=1).sum())
    # moocore samples directions, so it needs objectives of like scale.
    extent = corner - inside.min(axis=0)
    scaled = (inside - corner) / extent
    if len(corner) <= _MOST_MOOCORE_OBJECTIVES:
        share = moocore.hv_approx(scaled, ref=np.zeros(len(corner)), nsamples=samples)
    else:
        share = _union_volume(-scaled, min(samples, _MOST_BOX_SAMPLES))
    return float(share * extent.prod())


def _union_volume(boxes: np.ndarray, samples: int) -> float:
    """Karp and Luby's estimate for boxes at the origin: a sample in k of them counts 1/k."""
    volumes, generator = boxes.prod(axis=1), np.random.default_rng(0)
    if not (total := volumes.sum()):
        return 0.0
    chosen = generator.choice(boxes, samples, p=volumes / total)
    drawn = chosen * generator.random(chosen.shape)
    holders = np.sum([(drawn <= box).all(axis=1) for box in boxes], axis=0)
    return float(total * (1 / holders).mean())
