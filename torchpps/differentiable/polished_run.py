"""One run under polish: which of its points move, which make way, and what it has spent."""

import numpy as np
import torch
from torch import Tensor

from torchpps.differentiable.descent import Box, Walkers, is_valid, joined, new_walkers
from torchpps.differentiable.gaps import widest_openings
from torchpps.ops.tree import map_tensors
from torchpps.ops.variation import clip
from torchpps.results.run import (
    Found,
    Run,
    Solutions,
    best_indices,
    best_of,
    make_run,
    stored_outputs,
)
from torchpps.results.scoring import Scoring

# A point off the front that has slowed to this will not reach it.
_HOPELESS_REACH = 1e-4
_NEW_SHARE = 0.1  # Of the population, in one round.
_STEPS_TO_SETTLE = 3  # Points are added only while the budget has this many steps for all.
# A new point that is worse than expected by this share of the front's extent is a stray.
_STRAY = 0.25


class PolishedRun:
    """Holds its points on the CPU, never more than `population` of them."""

    def __init__(self, run: Run, budget: int, population: int, scoring: Scoring) -> None:
        self.walkers = new_walkers(*best_of(run))
        self.left = budget
        self._invalid = run.invalid_evaluations
        self._run, self._budget, self._population, self._scoring = run, budget, population, scoring
        self._tried = self._worst_expected = np.empty((0, run.f.shape[1]))

    def take_moving(self, cost: int) -> Walkers:
        """Pays for and hands out the points that step next: an even sample if not all can."""
        moving = (self.walkers.reach > 0).nonzero()[:, 0]
        count = min(len(moving), self.left // cost)
        chosen = moving[torch.arange(count, device="cpu") * len(moving) // max(count, 1)]
        is_chosen = torch.zeros_like(self.walkers.reach, dtype=torch.bool).index_fill(0, chosen, 1)
        taken, self.walkers = self._select(is_chosen), self._select(~is_chosen)
        self.left -= count * cost
        return taken

    def receive(self, walkers: Walkers) -> None:
        self._invalid += int(walkers.invalid_evaluations.sum())
        self.walkers = joined([self.walkers, walkers])

    def take_newcomers(self, cost: int, box: Box) -> Tensor:
        """Drops hopeless points, and pays for one evaluation of new ones in the free places."""
        front = self._front()
        x, f = self.walkers.x[front], self._scoring.minimized(self.walkers.f[front])
        if len(front) < 2 or self.walkers.violation[front[0]] > 0:
            return x[:0]
        self.walkers = self._select((self.walkers.reach > _HOPELESS_REACH).index_fill(0, front, 1))
        most = min(
            self._population - len(self.walkers.x),
            max(1, int(_NEW_SHARE * self._population)),
            self.left // (_STEPS_TO_SETTLE * cost) - int((self.walkers.reach > 0).sum()),
        )
        if most <= 0:
            return x[:0]
        openings = widest_openings(f, self._tried, most, self._population)
        self._tried = np.concatenate([self._tried, openings.f])
        self.left -= len(openings.f)
        self._worst_expected = openings.f + _STRAY * np.ptp(f, axis=0)
        start, end = x[openings.start], x[openings.end]
        between = clip(start.lerp(end, x.new_tensor(openings.share)[:, None]), box.lower, box.upper)
        return torch.where(box.span > 0, between, start)

    def receive_newcomers(self, walkers: Walkers) -> None:
        if len(walkers.x):
            is_near = (self._scoring.minimized(walkers.f) <= self._worst_expected).all(axis=1)
            has_values = is_valid(walkers.f, walkers.violation)
            self._invalid += int((~has_values).sum())
            is_kept = torch.from_numpy(is_near) & has_values
            self.receive(map_tensors(lambda values: values[is_kept], walkers))

    def finished(self) -> Run:
        best, old = Found(*self._select(self._front())[:4]), best_of(self._run)
        # Descent weighs the constraints by their gradients, so their plain sum may have risen.
        if len(old.x) and best.violation[0] > old.violation[0]:
            best = old
        used = self._run.evaluations + self._budget - self.left
        stored = stored_outputs(self._run)
        outputs = stored._replace(values=best.outputs) if stored else None
        return make_run(self._run.seed, Solutions(*best[:3]), used, self._invalid, outputs)

    def _front(self) -> Tensor:
        """The indices of the least violated non-dominated points."""
        return best_indices(self.walkers.f, self.walkers.violation, self._scoring)

    def _select(self, which: Tensor) -> Walkers:
        return map_tensors(lambda values: values[which], self.walkers)
