"""What an optimization found."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, overload

import numpy as np
import torch
from torch import Tensor

from torchpps.files import storage
from torchpps.files.storage import PathLike
from torchpps.metrics import indicators
from torchpps.problem.parameters import with_parameter_text
from torchpps.results import designs, display, export, result_file
from torchpps.results.columns import ColumnNames, Columns
from torchpps.results.designs import Designs
from torchpps.results.evaluated import evaluated_parts
from torchpps.results.history import History, split_history
from torchpps.results.run import (
    Found,
    Run,
    best_of,
    best_solutions,
    best_table,
    front_of,
    joined_outputs,
    named_runs,
    together,
)
from torchpps.results.scoring import Scoring
from torchpps.results.view import Log, View
from torchpps.workers.record import CallRecord


@dataclass(frozen=True, eq=False, repr=False)
class Result(Sequence[Run]):
    """What an optimization found: a sequence with one `Run` for each seed.

    `result[0].x` and `result[0].f` are the variables and the objectives of the first run's front.
    To choose a design from all runs, use `compromise` or `merged_front`. The scores `igd`,
    `igd_plus` and `hypervolume` are float64 tensors with one value for each run.
    """

    _runs: tuple[Run, ...]
    _settings: dict[str, Any]
    _history: History
    _record: CallRecord | None = None
    _stop_reason: str | None = None
    # The known points that it was given, which it passes on: see `Known.as_columns`.
    _known: tuple[np.ndarray, ...] = ()
    _column_names: ColumnNames = field(init=False)

    def __post_init__(self) -> None:
        runs, names = named_runs(self._runs, self._settings, self.objective_names)
        object.__setattr__(self, "_runs", runs)
        object.__setattr__(self, "_column_names", names)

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
        """How the runs converged: their scores at even steps of the budget."""
        return self._history

    @property
    def scoring(self) -> Scoring:
        """What the runs are scored against.

        It has `true_front` and `reference_point`, each None if it is unknown, `objective_names`,
        and `maximize`, the indices of the objectives that are maximized.
        """
        return self._history.scoring

    @property
    def stop_reason(self) -> str | None:
        """Why the runs ended: "budget", "converged", "time_limit" or "callback".

        It is None while they are under way, and for a result that was saved before version 0.3.0.
        """
        return self._stop_reason

    @property
    def variable_names(self) -> tuple[str, ...]:
        """The names of the columns of each run's `x`."""
        return tuple(self._settings["variable_names"])

    @property
    def objective_names(self) -> tuple[str, ...]:
        """The names of the columns of each run's `f`."""
        return self.scoring.objective_names

    @property
    def parameters(self) -> dict[str, Tensor]:
        """The values that the problem's parameters had, by name, in float64."""
        stored = self._settings["problem"].get("parameters", {}).items()
        return {name: torch.tensor(v, dtype=torch.float64, device="cpu") for name, v in stored}

    @property
    def reference_point(self) -> Tensor | None:
        """The point from which hypervolume is measured by default, in all runs and snapshots.

        It is the problem's own reference point if that has one. Otherwise it lies a little beyond
        the true front or, if that is unknown, beyond the fronts that the runs found.
        """
        return self.scoring.reference_point

    def igd(self, front: Any = None) -> Tensor:
        """Each run's inverted generational distance. Lower is better.

        This is the mean distance from a point of the true front to the nearest point of the run.
        It is infinite for a run that found no feasible point.

        Args:
            front: The true front, as an array `(points, objectives)`, a table or its path. By
                default it is the problem's own.
        """
        return self.scoring.distances(indicators.igd, self._each_front(), front)

    def igd_plus(self, front: Any = None) -> Tensor:
        """Like `igd`, but a distance counts only the objectives in which a run's point is worse."""
        return self.scoring.distances(indicators.igd_plus, self._each_front(), front)

    def hypervolume(self, reference_point: Any = None) -> Tensor:
        """The exact volume that each run's front dominates. Higher is better.

        It is 0 for a run that found no feasible point.

        Args:
            reference_point: The corner from which the volume is measured, in the objectives' own
                signs and units. By default it is `self.reference_point`. To compare two results,
                give both the same one.
        """
        return self.scoring.hypervolumes(self._each_front(), reference_point)

    def merged_front(self) -> Designs:
        """The non-dominated points of all runs together."""
        return designs.make_designs(merged(self), self._column_names, self.scoring.true_front)

    def compromise(self, weights: Sequence[float] | Mapping[str, float] | None = None) -> Designs:
        """The design of the merged front that is best balanced between the objectives.

        Each objective is scaled so that its best value on the front is 0 and its worst is 1, and
        is then multiplied by its weight. The design whose largest such value is lowest is chosen.

        Args:
            weights: A number for each objective, in a list or in a dict by name. A larger weight
                gives a design that is better in that objective. By default all are equal.
        """
        if not (front := self.merged_front()).size:
            raise ValueError("no run found a feasible point; see each run's least_violated")
        return front.compromise(weights)

    def table(self) -> Columns:
        """The fronts of all runs as a dict of columns, for `pandas.DataFrame`.

        Each point has a row. The columns are the seed, the variables, the objectives, the
        constraints and the extras.
        """
        (x, f, _, outputs), seeds = self._with_seeds([front_of(run) for run in self])
        return self._column_names.columns(x, f, outputs, {"seed": seeds})

    def evaluated(self) -> Columns:
        """Every call of a `from_pointwise` function, as a dict of columns like that of `table`.

        It has the further columns `feasible`, `error` and `seed`, and the extras that are text.
        The runs share their calls, so the seed is that of the first to ask for the point. A loaded
        checkpoint has these calls too, but a file from `save` does not.
        """
        if self._record is None:
            raise ValueError(
                "only calls of a from_pointwise function are recorded, and a saved result leaves "
                "them out; ask the result of minimize, or load its checkpoint"
            )
        parts = list(evaluated_parts(self._record, self._column_names))
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def save(self, path: PathLike) -> None:
        """Store the runs, settings and history in a safetensors file, for `torchpps.load`."""
        remedy = ".safetensors, or use to_csv"
        storage.refuse_suffixes(path, ".csv .tsv .xlsx .xls .ods", "a stored result", remedy)
        storage.write_atomically(path, storage.encode(*to_parts(self)))

    def to_csv(self, path: PathLike) -> None:
        """Write the fronts of all runs to a CSV file, with the columns of `table`."""
        export.write_csv([self.table()], path)

    def plot(
        self,
        path: PathLike | None = None,
        *,
        kind: str = "auto",
        by: str | None = None,
        log: Log = False,
        compare: Any = None,
    ) -> Any:
        """Draw the fronts of all runs, and return the matplotlib figure.

        Args:
            path: If given, the picture is also saved to this file. If it ends in ".html", an
                interactive page is written and returned instead, which a notebook shows.
            kind: "scatter", "3d" or "parallel" (for parallel coordinates). "auto" chooses by the
                number of objectives.
            by: The column of `table()` that colours the points, or "violation".
            log: The objectives that get a logarithmic axis, by name or index. True means all.
            compare: Another result or some `Designs` to draw on top, or a dict of those by label.
        """
        from torchpps.results.plotting import plot  # matplotlib is slow to import.

        # Each run shows its front or, if it is infeasible, its least violated points.
        points, seeds = self._with_seeds([best_of(run) for run in self])
        view = View(points, self._column_names, self.scoring, seeds, self.history)
        return plot(view.with_choices(by, log, compare), path, kind)

    def __repr__(self) -> str:
        settings, sizes = self._settings, [len(run.f) for run in self]
        problem = with_parameter_text(settings["problem"]["name"], self.parameters)
        name, population = settings["algorithm"]["name"], settings["algorithm"]["population"]
        # That of pps-auto only limits the points that it returns.
        size = "" if name == "pps-auto" else f"population {population}, "
        lines = [
            f"Result of {name} on {problem}: "
            f"{sum(run.feasible for run in self)} of {len(self)} runs feasible, "
            f"{max(run.evaluations for run in self):,} evaluations each, "
            f"{size}on {settings['device']}"
        ]
        if any(sizes):
            f = torch.cat(list(self._each_front()))
            lines.append(f"  points a run: {min(sizes)} to {max(sizes)}")
            for index, name in enumerate(self.objective_names):
                goal = "max" if index in self.scoring.maximize else "min"
                lines.append(
                    f"  {name} ({goal}): {f[:, index].min():.6g} to {f[:, index].max():.6g}"
                )
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        rows = notable_table(self)
        return display.paragraph(repr(self)) + (display.as_html(rows) if rows else "")

    def _each_front(self) -> Iterator[Tensor]:
        return (run.f for run in self)

    def _with_seeds(self, parts: Sequence[Found]) -> tuple[Found, np.ndarray]:
        """One part for each run, joined, and the seed of each point."""
        sizes = [len(part.f) for part in parts]
        return together(parts), np.repeat([run.seed for run in self], sizes)


def load(path: PathLike) -> Result:
    """Open a file from `Result.save`, or open a checkpoint as the result of its runs so far."""
    tensors, header = storage.read(path)
    if header.get("generations") == 0:
        raise ValueError(f"{path} has no finished generation yet; resume it with minimize")
    if "instances" in header.get("settings", {}).get("problem", {}):
        raise ValueError(f"{path} holds several instances; resume it with minimize_instances")
    result, record = from_parts(path, tensors, header), CallRecord.beside(path)
    is_recorded = "generations" in header and record.path.exists()
    return replace(result, _record=record) if is_recorded else result


def merged(result: Result) -> Found:
    return best_solutions(together([front_of(run) for run in result]), result.scoring)


def view_of_best(result: Result) -> View:
    """The merged front or, if no run is feasible, the least violated points of all runs."""
    points = best_solutions(together([best_of(run) for run in result]), result.scoring)
    return View(points, result._column_names, result.scoring)


def notable_table(result: Result) -> list[list[str]]:
    """A table of the best design in each objective and the compromise. Empty without a front."""
    if not (front := result.merged_front()).size:
        return []
    outputs = joined_outputs(result)
    sizes = np.median(indicators.as_array(outputs.sizes), axis=0) if outputs else np.empty(0)
    return designs.comparison(front, sizes)


def write_evaluated(result: Result, path: PathLike) -> None:
    """Writes `result.evaluated()` as CSV, or nothing if the calls were not recorded."""
    if result._record is not None:
        export.write_csv(evaluated_parts(result._record, result._column_names), path)


def to_parts(result: Result) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The tensors and the header of its stored form."""
    tensors, header = result_file.take_apart(result, result._settings, result.history)
    known_tensors, known_header = result_file.known_parts(result._known)
    return tensors | known_tensors, header | known_header | {"stop_reason": result.stop_reason}


def from_parts(path: PathLike, tensors: dict[str, Tensor], header: dict[str, Any]) -> Result:
    try:
        known = result_file.known_columns(tensors, header)
        return Result(
            *result_file.assemble(tensors, header), None, header.get("stop_reason"), known
        )
    except (KeyError, TypeError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged or holds no torchpps result ({error!r})") from None


def of_each_instance(whole: Result, count: int) -> list[Result]:
    """Splits the result of `count` instances, whose runs follow each other, into one for each."""
    settings, size = whole.settings, len(whole) // count
    instances = settings["problem"].pop("instances", None)
    if instances is None:
        return [whole]
    results = []
    for index, history in enumerate(split_history(whole.history, count, whole.scoring)):
        problem = settings["problem"] | {"parameters": {k: v[index] for k, v in instances.items()}}
        own = settings | {"problem": problem, "seeds": settings["seeds"][:size]}
        runs = whole[index * size : (index + 1) * size]
        results.append(make_result(runs, own, history, whole.stop_reason, whole._record))
    return results


def all_points(given: Any) -> tuple[Columns, ColumnNames, tuple[np.ndarray, ...]] | None:
    """Of a result, a run or designs: a table that begins with the variables, the names of its
    columns, and the known points to pass on. None for anything else.

    A result gives every recorded call if it has a record, and else the best points of each run.
    """
    if not isinstance(given, Result):
        found = best_table([given]) if isinstance(given, Run) else designs.named_table(given)
    elif given._record is not None and given._record.path.exists():
        found = given.evaluated(), given._column_names
    else:
        found = best_table(given)
    return found and (*found, given._known if isinstance(given, Result) else ())


def with_known(result: Result, columns: tuple[np.ndarray, ...]) -> Result:
    return replace(result, _known=columns)


def with_reference_point(result: Result, point: Tensor) -> Result:
    history = replace(result.history, scoring=replace(result.scoring, reference_point=point))
    return replace(result, _history=history)


def make_result(
    runs: Sequence[Run],
    settings: dict[str, Any],
    history: History,
    stop_reason: str | None,
    record: CallRecord | None = None,
) -> Result:
    """A result whose default reference point is fixed, from the runs' fronts if need be."""
    scoring = history.scoring
    scoring = replace(scoring, reference_point=scoring.reference_for([run.f for run in runs]))
    return Result(tuple(runs), settings, replace(history, scoring=scoring), record, stop_reason)
