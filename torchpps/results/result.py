"""What an optimization found."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import torch
from torch import Tensor

from torchpps.files import storage
from torchpps.files.storage import PathLike
from torchpps.metrics import indicators
from torchpps.results import export, result_file
from torchpps.results.history import History
from torchpps.results.run import Run, Solutions, best_solutions
from torchpps.results.scoring import Scoring

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Result(Sequence[Run]):
    """A sequence of runs, one a seed. Metrics give one float64 value a run."""

    _runs: tuple[Run, ...]
    _settings: dict[str, Any]
    _history: History

    @overload
    def __getitem__(self, index: int) -> Run: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Run]: ...
    def __getitem__(self, index: int | slice) -> Run | Sequence[Run]:
        return self._runs[index]

    def __len__(self) -> int:
        return len(self._runs)

    @property
    def settings(self) -> dict[str, Any]:
        """The problem, algorithm, seeds, budget, dtype, device and versions, as JSON values."""
        return copy.deepcopy(self._settings)

    @property
    def history(self) -> History:
        """How the runs converged."""
        return self._history

    @property
    def variable_names(self) -> tuple[str, ...]:
        return tuple(self._settings["variable_names"])

    @property
    def objective_names(self) -> tuple[str, ...]:
        return self._scoring.objective_names

    @property
    def reference_point(self) -> Tensor | None:
        """Where hypervolume is measured from by default, for every seed and snapshot."""
        return self._scoring.reference_point

    def igd(self, front: Any = None) -> Tensor:
        """IGD against `front` (points or a file) or the true front; inf for an infeasible run."""
        return self._scoring.distances(indicators.igd, self._each_front(), front)

    def igd_plus(self, front: Any = None) -> Tensor:
        """IGD+ against `front` (points or a file) or the true front."""
        return self._scoring.distances(indicators.igd_plus, self._each_front(), front)

    def hypervolume(self, reference_point: Any = None) -> Tensor:
        """Exact hypervolume; 0 for an infeasible run."""
        return self._scoring.hypervolumes(self._each_front(), reference_point)

    def merged_front(self) -> Solutions:
        """The non-dominated points of all runs together."""
        x, f = torch.cat([run.x for run in self]), torch.cat([run.f for run in self])
        return best_solutions(Solutions(x, f, f.new_zeros(len(f))), self._scoring)

    def compromise(self, weights: Sequence[float] | None = None) -> Solutions:
        """The point of the merged front whose largest weighted shortfall is least.

        A shortfall is the distance from an objective's best value, as a share of its range.
        """
        front = self.merged_front()
        if not len(front.f):
            raise ValueError("no run found a feasible point; see each run's least_violated")
        f = self._scoring.minimized(front.f)
        shares = np.ones(f.shape[1]) if weights is None else indicators.as_array(weights)
        usable = np.isfinite(shares).all() and (shares >= 0).all() and shares.any()
        if shares.shape != f.shape[1:] or not usable:
            raise ValueError(f"weights must be {f.shape[1]} numbers >= 0, not all 0; got {weights}")
        extent = np.ptp(f, axis=0)
        shortfall = (f - f.min(axis=0)) / np.where(extent > 0, extent, 1)
        best = np.lexsort((shortfall.sum(axis=1), (shortfall * shares).max(axis=1)))[0]
        return Solutions(*(values[best] for values in front))

    def save(self, path: PathLike) -> None:
        """Store the whole result, for `torchpps.load`."""
        storage.write_atomically(path, storage.encode(*to_parts(self)))

    def to_csv(self, path: PathLike) -> None:
        """Write a row for each point of each run: its seed, variables and objectives."""
        export.write_csv(self, self._settings, self.objective_names, path)

    def plot(self, path: PathLike | None = None, *, kind: str = "auto") -> "Figure":
        """Draw the fronts as "scatter", "3d" or "parallel", and save to `path` if given."""
        from torchpps.results.plotting import plot_result  # matplotlib is slow to import.

        return plot_result(self, self._settings, self._scoring, path, kind)

    def __repr__(self) -> str:
        settings, sizes = self._settings, [len(run.f) for run in self]
        lines = [
            f"Result of {settings['algorithm']['name']} on {settings['problem']['name']}: "
            f"{sum(run.feasible for run in self)} of {len(self)} runs feasible, "
            f"{max(run.evaluations for run in self):,} evaluations each, "
            f"population {settings['algorithm']['population']}, on {settings['device']}"
        ]
        if any(sizes):
            f = torch.cat(list(self._each_front()))
            lines.append(f"  points a run: {min(sizes)} to {max(sizes)}")
            for index, name in enumerate(self.objective_names):
                goal = "max" if index in self._scoring.maximize else "min"
                lines.append(
                    f"  {name} ({goal}): {f[:, index].min():.6g} to {f[:, index].max():.6g}"
                )
        return "\n".join(lines)

    @property
    def _scoring(self) -> Scoring:
        return self._history._scoring

    def _each_front(self) -> Iterator[Tensor]:
        return (run.f for run in self)


def load(path: PathLike) -> Result:
    """Open a saved result, or the result so far of a checkpoint."""
    return from_parts(path, *storage.read(path))


def to_parts(result: Result) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The tensors and the header of its stored form."""
    return result_file.take_apart(result, result._settings, result.history)


def from_parts(path: PathLike, tensors: dict[str, Tensor], header: dict[str, Any]) -> Result:
    try:
        return Result(*result_file.assemble(tensors, header))
    except (KeyError, TypeError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged or holds no torchpps result ({error!r})") from None


def scoring_of(result: Result) -> Scoring:
    return result._scoring


def make_result(runs: Sequence[Run], settings: dict[str, Any], history: History) -> Result:
    """A result, with its reference point settled."""
    scoring = history._scoring
    scoring = replace(scoring, reference_point=scoring.reference_for([run.f for run in runs]))
    return Result(tuple(runs), settings, replace(history, _scoring=scoring))
