"""Feeds start points to the search, and keeps the best of them for the result."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.engine.initial import Known
from torchpps.engine.schedule import Schedule
from torchpps.engine.space import Space
from torchpps.problem.outputs import OutputSpec
from torchpps.results.merging import no_worse_than, thinned
from torchpps.results.run import Found, best_solutions, stored_outputs, together
from torchpps.results.scoring import Scoring

# Values that differ by less than this share of their column were merely rounded differently.
_AGREEMENT = 1e-5


class Kept(NamedTuple):
    """Each run's best start points so far, on the CPU."""

    fronts: tuple[Found, ...]
    # Whether the function gave an earlier result's values again, which vouches for all its points.
    is_confirmed: bool


class HeadStart:
    """An even sample of each seed's points leads its first population.

    The others take the place of children in the next generations, for up to half the budget,
    unless their values are known.
    """

    def __init__(self, known: Sequence[Known], schedule: Schedule, population: int) -> None:
        self._known, self._schedule, self._population = known, schedule, population
        self._samples = [_evenly(len(each.x), schedule.first) for each in known]
        spare = schedule.children * ((schedule.generations - 1) // 2)
        self._waiting = []
        for each, sample in zip(known, self._samples, strict=True):
            is_left = torch.ones_like(each.x[:, 0], dtype=torch.bool).index_fill(0, sample, False)
            self._waiting.append(each.x[is_left][_evenly(len(each.x) - len(sample), spare)])

    @property
    def digest(self) -> str:
        """What stored settings record of the points."""
        return hashlib.sha256(
            b"".join(points.numpy().tobytes() for points in self.due(0, None))
        ).hexdigest()[:16]

    def due(self, generation: int, kept: Kept | None) -> list[Tensor]:
        """Each run's points that lead this generation; an empty list if no run has any."""
        if not generation:
            return [each.x[index] for each, index in zip(self._known, self._samples, strict=True)]
        size = self._schedule.children
        start = (generation - 1) * size
        if kept is None or kept.is_confirmed or start >= max(map(len, self._waiting)):
            return []
        return [points[start : start + size] for points in self._waiting]

    def keep(
        self, kept: Kept | None, due: list[Tensor], told: Found, spec: OutputSpec, scoring: Scoring
    ) -> Kept:
        """`kept` after a generation, `told`, that the `due` points led."""
        fresh = [told.at(run).at(slice(len(points))) for run, points in enumerate(due)]
        if kept is not None:
            before, is_confirmed = kept
        else:
            earlier = [
                _confirmed(*each, spec)
                for each in zip(self._known, self._samples, fresh, strict=True)
            ]
            before = tuple(front for front in earlier if front is not None)
            is_confirmed = len(before) == len(fresh)
            before = before if is_confirmed else tuple(each.at(slice(0)) for each in fresh)
        pairs = zip(fresh, before, strict=True)
        return Kept(tuple(best_solutions(together(pair), scoring) for pair in pairs), is_confirmed)

    def scoring(self, scoring: Scoring, kept: Kept | None, is_noisy: bool) -> Scoring:
        """With the earlier result's reference point, if the problem is the same and has none."""
        earlier = self._known[0].scoring
        if kept is None or earlier is None or scoring.reference_point is not None:
            return scoring
        if (kept.is_confirmed or is_noisy) and earlier.signs.tolist() == scoring.signs.tolist():
            return replace(scoring, reference_point=earlier.reference_point)
        return scoring

    def sizes(self, sizes: Tensor, kept: Kept) -> Tensor:
        """The constraints' usual sizes, which an earlier front's own points would understate."""
        stored = [each.run and stored_outputs(each.run) for each in self._known]
        if not kept.is_confirmed or not all(stored):
            return sizes
        return torch.stack([each.sizes for each in stored if each]).to(sizes)

    def merged(self, run: int, best: Found, kept: Kept, scoring: Scoring) -> Found:
        """A run's `best` points, joined with those that it started from."""
        earlier = self._known[run].run
        most = max(self._population, len(best.f), len(earlier.f) if earlier else 0)
        return no_worse_than(thinned(kept.fronts[run], most, scoring), best, most, scoring)


def lead(due: list[Tensor], space: Space, searched: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """The search's points and the user's, with each run's `due` points in the first places."""
    searched, x = searched.clone(), x.clone()
    for run, points in enumerate(due):
        placed = points.to(x.dtype).to(x.device)
        searched[run, : len(points)] = space.encode(placed)
        x[run, : len(points)] = space.nearest(placed)
    return searched, x


def _evenly(count: int, most: int) -> Tensor:
    return torch.linspace(0, count - 1, min(count, most), device="cpu").round().long()


def _confirmed(known: Known, sample: Tensor, fresh: Found, spec: OutputSpec) -> Found | None:
    """The earlier points outside the `sample`, if those in it have their earlier values again."""
    found, stored = known.found, known.run and stored_outputs(known.run)
    if found is None or (found.f.shape[1], found.f.dtype) != (spec.objectives, fresh.f.dtype):
        return None
    if stored and stored.spec != spec:
        return None
    again = found.at(sample)
    compared = [(again.x, fresh.x), (again.f, fresh.f)]
    if stored:
        count = len(spec.constraints)
        compared.append((again.outputs[:, :count], fresh.outputs[:, :count]))
    else:
        compared.append((again.violation[:, None], fresh.violation[:, None]))
        found = found._replace(outputs=found.f.new_full((len(found.f), spec.width), torch.nan))
    for old, new in compared:
        if not ((old == new) | ((old - new).abs() <= _AGREEMENT * old.abs().amax(0))).all():
            return None
    is_left = torch.ones_like(found.violation, dtype=torch.bool).index_fill(0, sample, False)
    return found.at(is_left)
