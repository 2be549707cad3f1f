"""How the runs converged."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from torchpps.metrics import indicators
from torchpps.results.scoring import Scoring

_DIAGNOSTIC = "diagnostics."


class Snapshot(NamedTuple):
    """The runs after one generation. Tensors are on their device, and in the user's own signs."""

    evaluations: int
    # Each run's feasible non-dominated points, (runs, points, objectives), padded with NaN rows.
    fronts: Tensor
    # By name, one value a run.
    diagnostics: dict[str, Tensor]
    # The first run's working population, (points, objectives) and (points,); inf where invalid.
    # With several instances, that of each one's first run in turn.
    population_f: Tensor
    population_violation: Tensor


class Trail(NamedTuple):
    """The points of all snapshots, with snapshots as the leading axis."""

    fronts: Tensor
    population_f: Tensor
    population_violation: Tensor


@dataclass(frozen=True, eq=False, repr=False)
class History:
    """How the runs converged, from snapshots that were taken at even steps of the budget.

    Every curve is shaped `(snapshots, runs)`. The methods take the same arguments as `Result`'s.

    Attributes:
        evaluations: The evaluations that each run had used at each snapshot.
        diagnostics: Curves by name: the population's `feasible_fraction` and `mean_violation`
            and, where the algorithm has them, `epsilon`, `change_rate` (r_k in the PPS-M2M paper)
            and `pulling`.
        scoring: As `Result.scoring`.
    """

    evaluations: Tensor
    diagnostics: dict[str, Tensor]
    _trail: Trail
    scoring: Scoring

    def fronts(self, snapshot: int) -> list[Tensor]:
        """Each run's feasible non-dominated points at that snapshot, `(points, objectives)`."""
        padded = self._trail.fronts[snapshot]
        is_point = ~padded[..., 0].isnan()
        return list(padded[is_point].split(is_point.sum(1).tolist()))

    def igd(self, front: Any = None) -> Tensor:
        """Each run's IGD at each snapshot; inf until it has a feasible point."""
        return self._distances(indicators.igd, front)

    def igd_plus(self, front: Any = None) -> Tensor:
        """Each run's IGD+ at each snapshot."""
        return self._distances(indicators.igd_plus, front)

    def hypervolume(self, reference_point: Any = None) -> Tensor:
        """Each run's hypervolume at each snapshot, all from one reference point."""
        fronts = self._trail.fronts
        values = self.scoring.hypervolumes(fronts.flatten(0, 1), reference_point)
        return values.view(fronts.shape[:2])

    def __len__(self) -> int:
        return len(self.evaluations)

    def __repr__(self) -> str:
        return f"History({len(self)} snapshots of igd, hypervolume, {', '.join(self.diagnostics)})"

    def _distances(self, measure: Callable[[Any, Any], float], front: Any) -> Tensor:
        fronts = self._trail.fronts
        return self.scoring.distances(measure, fronts.flatten(0, 1), front).view(fronts.shape[:2])


def history_tensors(history: History) -> dict[str, Tensor]:
    """By their names in a stored file, after "history."."""
    curves = {_DIAGNOSTIC + name: curve for name, curve in history.diagnostics.items()}
    return {"evaluations": history.evaluations, **history._trail._asdict(), **curves}


def history_from(tensors: Mapping[str, Tensor], scoring: Scoring) -> History:
    """The inverse of `history_tensors`."""
    curves = {
        name.removeprefix(_DIAGNOSTIC): tensors[name]
        for name in sorted(tensors)
        if name.startswith(_DIAGNOSTIC)
    }
    trail = Trail(*(tensors[name] for name in Trail._fields))
    return History(tensors["evaluations"], curves, trail, scoring)


def make_history(snapshots: Sequence[Snapshot], scoring: Scoring) -> History:
    """Sizes and diagnostics may differ between snapshots, as after a checkpoint of a release."""

    def stacked(values: Sequence[Tensor], fill: float, axis: int = 0) -> Tensor:
        rows = [each.cpu().transpose(0, axis) for each in values]
        return pad_sequence(rows, True, fill).transpose(1, axis + 1).contiguous()

    evaluations, fronts, diagnostics, f, violation = zip(*snapshots, strict=True)
    unknown = torch.full_like(diagnostics[0]["feasible_fraction"], torch.nan)
    curves = {
        name: torch.stack([each.get(name, unknown).cpu() for each in diagnostics])
        for name in sorted(set().union(*diagnostics))
    }
    trail = Trail(
        stacked(fronts, torch.nan, axis=1), stacked(f, torch.inf), stacked(violation, torch.inf)
    )
    return History(torch.tensor(evaluations, device="cpu"), curves, trail, scoring)


def split_history(history: History, count: int, scoring: Scoring) -> Iterator[History]:
    """That of each of `count` instances."""
    curves = {name: curve.chunk(count, dim=1) for name, curve in history.diagnostics.items()}
    trails = zip(*(part.chunk(count, dim=1) for part in history._trail), strict=True)
    for index, trail in enumerate(trails):
        own = {name: parts[index] for name, parts in curves.items()}
        yield History(history.evaluations, own, Trail(*(t.clone() for t in trail)), scoring)


def with_fronts(snapshot: Snapshot, fronts: Sequence[Tensor]) -> Snapshot:
    """`snapshot` with other fronts, one for each run."""
    width = max(snapshot.fronts.shape[1], *map(len, fronts))
    padded = [pad(front, (0, 0, 0, width - len(front)), value=torch.nan) for front in fronts]
    return snapshot._replace(fronts=torch.stack(padded))


def snapshots_of(history: History) -> tuple[Snapshot, ...]:
    return tuple(
        Snapshot(
            evaluations,
            history._trail.fronts[index],
            {name: curve[index] for name, curve in history.diagnostics.items()},
            history._trail.population_f[index],
            history._trail.population_violation[index],
        )
        for index, evaluations in enumerate(history.evaluations.tolist())
    )
