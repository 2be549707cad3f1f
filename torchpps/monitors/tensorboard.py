"""TensorBoard logs of an optimization. docs/tensorboard.md lists the tags."""

import hashlib
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchpps.files.storage import PathLike
from torchpps.metrics.estimates import Effort
from torchpps.metrics.indicators import as_array, igd_of_few
from torchpps.monitors import events, folders, pictures
from torchpps.results.history import Snapshot, snapshots_of
from torchpps.results.result import Result
from torchpps.results.scoring import Scoring

# These keep logging to a small share of a run.
_MOST_FRONT_POINTS = 1000
_MOST_OF_A_CELL, _THINNED = 101, 21  # Snapshots.
_EFFORT = Effort(most_exact_objectives=3, samples=256)
# By default TensorBoard shows no more of a tag's pictures than this.
_MOST_PICTURES = 10
# TensorBoard opens on the tags that sort first, and a digit sorts before any letter.
_OPENING_GROUP = "0 Convergence"
_OPENING_CURVES = {"igd": "IGD", "hv": "hypervolume", "hv_estimate": "hypervolume (estimate)"}
# Every other curve is one of the algorithm's internals.
_RESULT_CURVES = (*_OPENING_CURVES, "feasible_fraction", "mean_violation")


class TensorBoardLog:
    """Writes each snapshot as it comes, over the evaluations that a run has used."""

    def __init__(
        self,
        log_dir: PathLike,
        *,
        settings: dict[str, Any],
        scoring: Scoring,
        each_seed: bool = False,
    ) -> None:
        # A problem's function may change the working directory.
        self._root = Path(log_dir).absolute()
        self._root.mkdir(parents=True, exist_ok=True)
        self._settings, self._scoring, self._each_seed = settings, scoring, each_seed
        self._problem = settings["problem"]["name"]
        front = scoring.true_front
        self._front = None if front is None else as_array(front)
        # The summary's file and then each seed's, from the first snapshot on.
        self._files: list[events.EventFile] = []
        self._logged_until = self._drawn_until = -1
        self._has_failed = False

    def record(self, snapshot: Snapshot) -> None:
        self._write_or_warn(self._record, snapshot)

    def close(self, result: Result) -> None:
        """Add what is not logged yet: a stopped run's end, and curves that needed the result."""
        self._write_or_warn(self._complete, result)

    def _write_or_warn(self, write: Callable[[Any], None], content: Any) -> None:
        """A folder that never worked is an error. One that fails later costs only the logs."""
        if self._has_failed:
            return
        try:
            write(content)
        except OSError as error:
            self._has_failed = True
            if self._logged_until < 0:
                raise
            message = f"the run goes on without TensorBoard logs in {self._root}: {error.strerror}"
            warnings.warn(message, RuntimeWarning, stacklevel=1)

    def _record(self, snapshot: Snapshot, *, is_last: bool = False) -> None:
        if not self._files:
            self._files = self._open(snapshot)
            self._write_settings()
        fronts = _without_padding(snapshot.fronts)
        curves = {name: as_array(values) for name, values in snapshot.diagnostics.items()}
        # Snapshots are evenly spaced, so the last is the one that leaves no room for another.
        stride = snapshot.evaluations - max(self._logged_until, 0)
        is_last |= snapshot.evaluations + stride > self._settings["evaluations"]
        if self._front is not None:
            target = self._front if is_last else _sample(self._front)
            curves["igd"] = np.array([igd_of_few(f, target) for f in fronts])
        if self._scoring.reference_point is not None:
            curves |= self._hypervolumes(fronts, self._scoring.reference_point)
        self._write_curves(snapshot.evaluations, curves)
        feasible = events.scalar(f"{self._problem}/feasible_runs", sum(len(f) > 0 for f in fronts))
        self._files[0].write(snapshot.evaluations, [feasible])
        if self._part_of_budget(snapshot.evaluations) > self._part_of_budget(self._drawn_until):
            self._draw(snapshot)
        self._logged_until = snapshot.evaluations

    def _part_of_budget(self, evaluations: int) -> int:
        """The budget is cut into equal parts with a picture each; the run's end gets one more."""
        return evaluations * (_MOST_PICTURES - 1) // self._settings["evaluations"]

    def _draw(self, snapshot: Snapshot) -> None:
        png = pictures.population_png(
            as_array(snapshot.population_f),
            as_array(snapshot.population_violation),
            self._front,
            self._scoring.objective_names,
        )
        picture = events.image(f"{self._problem}/population", png, pictures.SIZE)
        self._files[0].write(snapshot.evaluations, [picture])
        self._drawn_until = snapshot.evaluations

    def _complete(self, result: Result) -> None:
        snapshots = self._logged(snapshots_of(result.history))
        for snapshot in snapshots:
            if snapshot.evaluations > self._logged_until:
                self._record(snapshot, is_last=snapshot is snapshots[-1])
        if snapshots[-1].evaluations > self._drawn_until:
            self._draw(snapshots[-1])
        if self._scoring.reference_point is None and result.reference_point is not None:
            self._write_reference_point(result.reference_point)
            for snapshot in snapshots:
                fronts = _without_padding(snapshot.fronts)
                curves = self._hypervolumes(fronts, result.reference_point)
                self._write_curves(snapshot.evaluations, curves)

    def _logged(self, snapshots: Sequence[Snapshot]) -> Sequence[Snapshot]:
        return snapshots

    def _open(self, first: Snapshot) -> list[events.EventFile]:
        """Start this optimization's files, in place of any from an earlier attempt at it."""
        identity = folders.identity(self._settings, first)
        folder = folders.own_folder(self._root, self._settings, identity)
        name = folders.fresh_name(folder, identity)
        seeds = self._settings["seeds"] if self._each_seed else []
        places = [folder, *(folder / f"seed_{seed}" for seed in seeds)]
        return [events.EventFile(place / name) for place in places]

    def _write_settings(self) -> None:
        settings = self._settings
        listed = _table(settings) | {key: settings.get(key) for key in ("seeds", "versions")}
        text = events.text(f"{self._problem}/settings", _verbatim(listed))
        self._files[0].write(0, [events.hyperparameters(self._hyperparameters()), text])
        if self._scoring.reference_point is not None:
            self._write_reference_point(self._scoring.reference_point)

    def _hyperparameters(self) -> dict[str, Any]:
        return _table(self._settings)

    def _write_reference_point(self, point: Tensor) -> None:
        values = dict(zip(self._scoring.objective_names, point.tolist(), strict=True))
        text = events.text(f"{self._problem}/reference_point", _verbatim(values))
        self._files[0].write(0, [text])

    def _hypervolumes(self, fronts: list[np.ndarray], point: Tensor) -> dict[str, np.ndarray]:
        name = "hv" if _EFFORT.is_exact(len(point)) else "hv_estimate"
        return {name: as_array(self._scoring.hypervolumes(fronts, point, _EFFORT))}

    def _write_curves(self, step: int, curves: dict[str, np.ndarray]) -> None:
        """Infinite values are left out; `feasible_runs` and `pulling` tell how many remain."""
        summary = []
        for name, values in curves.items():
            finite = values[np.isfinite(values)]
            if len(finite):
                summary += [events.scalar(tag, finite.mean()) for tag in self._mean_tags(name)]
            if len(finite) > 1:
                # In a group of its own, so that the means and pictures fit on the first page.
                tag = f"{self._problem}_spread/{name}/std"
                summary.append(events.scalar(tag, finite.std(ddof=1)))
        self._files[0].write(step, summary)
        for run, file in enumerate(self._files[1:]):
            own = {f"{self._problem}_seeds/{name}": values[run] for name, values in curves.items()}
            file.write(step, [events.scalar(tag, v) for tag, v in own.items() if np.isfinite(v)])

    def _mean_tags(self, curve: str) -> list[str]:
        group = self._problem if curve in _RESULT_CURVES else f"{self._problem}_internals"
        tags = [f"{group}/{curve}/mean"]
        if curve in _OPENING_CURVES:
            tags.append(f"{_OPENING_GROUP}/{self._problem} {_OPENING_CURVES[curve]}")
        return tags


class _CellLog(TensorBoardLog):
    """One problem's file in a folder that holds an algorithm's logs on all of a study's."""

    def __init__(
        self, folder: PathLike, result: Result, problem: str, algorithm: Mapping[str, Any]
    ) -> None:
        settings = result.settings
        settings["problem"]["name"], settings["algorithm"]["name"] = problem, algorithm["name"]
        super().__init__(folder, settings=settings, scoring=result.scoring)
        self._algorithm = algorithm

    def _logged(self, snapshots: Sequence[Snapshot]) -> Sequence[Snapshot]:
        """Scoring a thousand snapshots would take longer than the runs did."""
        if len(snapshots) <= _MOST_OF_A_CELL:
            return snapshots
        return [snapshots[i] for i in np.linspace(0, len(snapshots) - 1, _THINNED, dtype=int)]

    def _open(self, first: Snapshot) -> list[events.EventFile]:
        identity = hashlib.sha256(self._problem.encode()).hexdigest()[:10]
        name = folders.fresh_name(self._root, identity)
        # A restart would make TensorBoard forget the other problems.
        return [events.EventFile(self._root / name, restarts=False)]

    def _hyperparameters(self) -> dict[str, Any]:
        """The folder has one row in the table, so it holds what is true on every problem."""
        return _parameters(self._algorithm)


def log_cell(folder: PathLike, result: Result, problem: str, algorithm: Mapping[str, Any]) -> None:
    """Write or replace the logs of a study's `result` on the problem labelled `problem`.

    TensorBoard gives each folder a colour, so `folder` is the same for all of an algorithm's
    problems. `algorithm` holds its parameters as the study gives them, and its label as "name".
    """
    _CellLog(folder, result, problem, algorithm)._complete(result)


def _table(settings: Mapping[str, Any]) -> dict[str, Any]:
    table = {"problem": settings["problem"]["name"], **_parameters(settings["algorithm"])}
    table |= {"variables": len(settings["variable_names"]), "seeds": len(settings["seeds"])}
    return table | {key: settings.get(key) for key in ("evaluations", "dtype", "device")}


def _parameters(algorithm: Mapping[str, Any]) -> dict[str, Any]:
    return {"algorithm" if key == "name" else key: value for key, value in algorithm.items()}


def _without_padding(fronts: Tensor) -> list[np.ndarray]:
    return [f[~np.isnan(f[:, 0])] for f in as_array(fronts)]


def _sample(front: np.ndarray) -> np.ndarray:
    """One point from each of equal stretches. An even stride would fall in step with a lattice."""
    if len(front) <= _MOST_FRONT_POINTS:
        return front
    places = np.arange(_MOST_FRONT_POINTS) + np.random.default_rng(0).random(_MOST_FRONT_POINTS)
    return front[(places * len(front) / _MOST_FRONT_POINTS).astype(int)]


def _verbatim(values: dict[str, Any]) -> str:
    """An indented block, in which Markdown takes names as they are."""
    return "\n".join(f"    {name} = {value}" for name, value in values.items())
