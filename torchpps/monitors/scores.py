"""The IGD of a snapshot's fronts, cheap enough to take while the runs go on."""

import numpy as np
import torch

# A block's distances stay in the cache.
_BLOCK = 512


class QuickIGD:
    """IGD against one front by a matrix product, right to about 1e-8 of the front's extent."""

    def __init__(self, front: np.ndarray) -> None:
        self._centre = front.mean(axis=0)
        centred = front - self._centre
        # Against a point's row (p, |p|^2, 1), a column gives the squared distance.
        columns = np.vstack([-2 * centred.T, np.ones(len(front)), (centred**2).sum(axis=1)])
        self._blocks = [block.contiguous() for block in torch.from_numpy(columns).split(_BLOCK, 1)]

    def __call__(self, points: np.ndarray) -> float:
        if not len(points):
            return np.inf
        centred = points - self._centre
        lengths = np.einsum("pk,pk->p", centred, centred)
        # Multiplied in torch, since numpy would start a second pool of threads beside its own.
        rows = torch.from_numpy(np.column_stack([centred, lengths, np.ones(len(points))]))
        squares = np.concatenate([(rows @ block).amin(dim=0).numpy() for block in self._blocks])
        return float(np.sqrt(np.maximum(squares, 0)).mean())
