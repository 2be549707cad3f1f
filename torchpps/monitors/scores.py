"""IGD and hypervolume of a snapshot's fronts, cheap enough to take while the runs go on."""

import moocore
import numpy as np
import torch

from torchpps.metrics import indicators

_BLOCK = 1024


def quick_igd(points: np.ndarray, front: np.ndarray) -> float:
    """IGD from a matrix product, which is right to about 1e-8 of the front's extent."""
    if not len(points):
        return np.inf
    centre = front.mean(axis=0)
    found, wanted = torch.from_numpy(points - centre), torch.from_numpy(front - centre)
    lengths = found.square().sum(dim=1)
    # In blocks, which stay in the cache.
    nearest = [
        torch.addmm(lengths, block, found.T, alpha=-2).amin(dim=1) for block in wanted.split(_BLOCK)
    ]
    return float((torch.cat(nearest) + wanted.square().sum(dim=1)).clamp(min=0).sqrt().mean())


def estimated_hypervolume(points: np.ndarray, corner: np.ndarray, samples: int) -> float:
    """A repeatable quasi-Monte Carlo estimate, whose cost does not explode with the objectives."""
    inside = points[(points < corner).all(axis=1)]
    if len(inside) < 2:
        return indicators.hypervolume(inside, corner)
    # The estimate samples directions, so it needs objectives of like scale.
    extent = corner - inside.min(axis=0)
    scaled = (inside - corner) / extent
    share = moocore.hv_approx(scaled, ref=np.zeros(len(corner)), nsamples=samples)
    return float(share * extent.prod())
