"""One run under polish: which points move, which are dropped or added, and the budget left."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpps.differentiable.descent import Box, MovingPoints, is_valid, new_iterates
from torchpps.ops.tree import join_runs, map_tensors
from torchpps.results.run import Found, Run, best_indices, best_of, continued
from torchpps.results.scoring import Scoring

# A dominated point whose trust radius has shrunk to this will not get onto the front.
_STALLED_RADIUS = 1e-4
_NEW_SHARE = 0.1  # Of the population, in one round.
_STEPS_TO_SETTLE = 3  # Points are added only while the budget has this many steps for all.
# A new point that is worse than expected by this share of the front's extent is dropped.
_MOST_EXCESS = 0.25
# New points lie halfway from a point to a neighbour, and as far the other way.
_SHARES = (0.5, -0.5)


class PolishedRun:
    """Holds its points on the CPU, never more than `population` of them."""

    def __init__(self, run: Run, budget: int, population: int, scoring: Scoring) -> None:
        self.iterates = new_iterates(*best_of(run))
        self.left = budget
        self._invalid = run.invalid_evaluations
        self._run, self._budget, self._population, self._scoring = run, budget, population, scoring
        self._tried = self._worst_expected = np.empty((0, run.f.shape[1]))

    def take_moving(self, cost: int) -> MovingPoints:
        """Removes and charges for the points that step next: an even sample if not all can."""
        is_moving = self.iterates.radius > 0
        moving = is_moving.nonzero()[:, 0]
        count = min(len(moving), self.left // cost)
        chosen = moving[torch.arange(count, device="cpu") * len(moving) // max(count, 1)]
        is_chosen = torch.zeros_like(is_moving).index_fill(0, chosen, 1)
        taken, self.iterates = self._select(is_chosen), self._select(~is_chosen)
        self.left -= count * cost
        return taken

    def receive(self, iterates: MovingPoints) -> None:
        self._invalid += int(iterates.invalid_evaluations.sum())
        self.iterates = join_runs([self.iterates, iterates])

    def take_new_points(self, cost: int, box: Box) -> Tensor:
        """Drops stalled dominated points, and returns new ones, charged one evaluation each."""
        front = self._front()
        x, f = self.iterates.x[front], self._scoring.minimized(self.iterates.f[front])
        if len(front) < 2 or self.iterates.violation[front[0]] > 0:
            return x[:0]
        is_kept = (self.iterates.radius > _STALLED_RADIUS).index_fill(0, front, 1)
        self.iterates = self._select(is_kept)
        most = min(
            self._population - len(self.iterates.x),
            max(1, int(_NEW_SHARE * self._population)),
            self.left // (_STEPS_TO_SETTLE * cost) - int((self.iterates.radius > 0).sum()),
        )
        if most <= 0:
            return x[:0]
        gaps = _widest_gaps(f, self._tried, most, self._population)
        self._tried = np.concatenate([self._tried, gaps.f])
        self.left -= len(gaps.f)
        self._worst_expected = gaps.f + _MOST_EXCESS * np.ptp(f, axis=0)
        start, end = x[gaps.start], x[gaps.end]
        between = box.nearest(start.lerp(end, x.new_tensor(gaps.share)[:, None]))
        return torch.where(box.span > 0, between, start)

    def receive_new_points(self, iterates: MovingPoints) -> None:
        if len(iterates.x):
            is_near = (self._scoring.minimized(iterates.f) <= self._worst_expected).all(axis=1)
            has_values = is_valid(iterates.f, iterates.violation)
            self._invalid += int((~has_values).sum())
            is_kept = torch.from_numpy(is_near) & has_values
            self.receive(map_tensors(lambda values: values[is_kept], iterates))

    def finished(self) -> Run:
        best, old = Found(*self._select(self._front())[:4]), best_of(self._run)
        # Descent weighs the constraints by their gradients, so their plain sum may have risen.
        if len(old.x) and best.violation[0] > old.violation[0]:
            best = old
        used = self._run.evaluations + self._budget - self.left
        return continued(self._run, best, used, self._invalid)

    def _front(self) -> Tensor:
        """The indices of the least violated non-dominated points."""
        return best_indices(self.iterates.f, self.iterates.violation, self._scoring)

    def _select(self, which: Tensor) -> MovingPoints:
        return map_tensors(lambda values: values[which], self.iterates)


class _Gaps(NamedTuple):
    """Each lies `share` of the way from the front's point `start` to its point `end`."""

    start: np.ndarray
    end: np.ndarray
    share: np.ndarray
    f: np.ndarray  # The objectives to expect there.


def _widest_gaps(f: np.ndarray, tried: np.ndarray, most: int, population: int) -> _Gaps:
    """At most `most` places, each as far as can be from the front `f`, `tried` and the others.

    `f` holds two or more points, minimized. A place counts only if it is about as far from the
    rest as `population` evenly spread points would be.
    """
    # Imported here because it takes longer than a short run.
    from scipy.spatial import KDTree

    ideal, extent = f.min(axis=0), np.ptp(f, axis=0)

    def position(values: np.ndarray) -> np.ndarray:
        """Projected onto the plane of equal sums, so that only distance along the front counts."""
        scaled = (values - ideal) / np.where(extent > 0, extent, 1)
        return scaled - scaled.mean(axis=1, keepdims=True)

    # Near neighbours follow the front's bends, and far ones bridge its wide gaps.
    ranks = [1 + 2**power for power in range((len(f) - 1).bit_length())]
    neighbours = KDTree(position(f)).query(position(f), k=ranks)[1]
    start = np.arange(len(f)).repeat(len(ranks) * len(_SHARES))
    end = neighbours.ravel().repeat(len(_SHARES))
    share = np.tile(_SHARES, neighbours.size)
    expected = f[start] + share[:, None] * (f[end] - f[start])

    places = position(expected)
    distances = KDTree(position(np.concatenate([f, tried]))).query(places)[0]
    spacing = 0.5 * population ** (-1 / (f.shape[1] - 1))
    chosen: list[int] = []
    while len(chosen) < most and distances.max() > spacing:
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.linalg.norm(places - places[chosen[-1]], axis=1))
    return _Gaps(start[chosen], end[chosen], share[chosen], expected[chosen])
