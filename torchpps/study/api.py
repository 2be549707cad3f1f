"""A study from Python."""

import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchpps import validation
from torchpps.engine.budget import SNAPSHOTS
from torchpps.files.storage import PathLike
from torchpps.results.result import Result
from torchpps.study.execution.runner import check_workers, run_cells
from torchpps.study.spec.study_spec import make_spec
from torchpps.study.storage.folder import Row, StudyFolder
from torchpps.user_warnings import warn


class Study:
    """What `run_study` returns. It stands for its folder wherever a path is taken.

    Attributes:
        path: The folder.
        failures: Why each failed cell failed, by the labels of its problem and its algorithm.
    """

    def __init__(
        self, path: Path, failures: dict[tuple[str, str], str], _aliases: Mapping[str, str] = {}
    ) -> None:
        self.path, self.failures, self._aliases = path, failures, _aliases

    def table(self) -> dict[str, np.ndarray]:
        """The columns of runs.csv by name, with NaN for the distances to an unknown front."""
        rows = StudyFolder.open(self.path).rows()
        return {
            name: np.array([math.nan if row[index] is None else row[index] for row in rows])
            for index, name in enumerate(Row._fields)
        }

    def result(self, problem: str, algorithm: str) -> Result:
        """The runs of one cell, by its labels."""
        problem, algorithm = (self._aliases.get(label, label) for label in (problem, algorithm))
        result = StudyFolder.open(self.path).result(problem, algorithm)
        if result is None:
            unfinished = f"{algorithm} on {problem} is not finished; run the study again"
            raise ValueError(self.failures.get((problem, algorithm), unfinished))
        return result

    def __fspath__(self) -> str:
        return str(self.path)

    def __repr__(self) -> str:
        return f"Study({str(self.path)!r}, failures={len(self.failures)})"


@validation.suggests_options
def run_study(
    problems: Any,
    algorithms: Any,
    *,
    seeds: int | Iterable[int],
    evaluations: int,
    out: PathLike,
    population: int | None = None,
    snapshots: int = SNAPSHOTS,
    device: str | torch.device = "auto",
    dtype: torch.dtype | str | None = None,
    compile: bool | str = "auto",
    jobs: int | None = None,
    cluster: str | None = None,
    redo: str | Iterable[str] = (),
    progress: bool = True,
    compare_objects: bool = True,
) -> Study:
    """Run every algorithm on every problem, as `torchpps study` does. The same call resumes.

    A cell that fails does not stop the others. It gives a warning, and the next call tries again.

    Args:
        problems: Names, suites, .py files, `Problem` objects, or dicts like a study file's tables
            with one of those as their "name". A list of them, or a dict of them by label.
        algorithms: Likewise. An object is an instance or a class of `Algorithm`, an instance
            of a pymoo algorithm, or a function that takes a problem and returns one for it.
        seeds: A count, for the seeds 0, 1, ..., or a list of integers.
        evaluations: Each run's budget, on the problems that have none of their own.
        out: The study's folder.
        population: For the algorithms that set none, on the problems that set none.
        snapshots: As in `minimize`.
        device: As in `minimize`.
        dtype: As in `minimize`.
        compile: True, False, or "auto", which compiles only a very large study on CUDA.
        jobs: Cells to run at once; by default one a core, or one a GPU.
        cluster: A Dask scheduler's address, or "local" to start one.
        redo: Labels of algorithms or problems whose cells run again. The old cells are replaced
            once all the new ones are stored.
        progress: Print a line as each cell ends.
        compare_objects: Refuse to resume if an object's code or values have changed.
    """
    if not isinstance(out, str | os.PathLike):
        raise TypeError(f"out must be a folder's path, got {out!r}")
    if not isinstance(cluster, str | None):
        raise TypeError(f'cluster must be "local" or a scheduler\'s address, got {cluster!r}')
    labels = [] if redo is None else _listed(redo)
    if not all(isinstance(label, str) for label in labels):
        raise TypeError(f"redo must list labels of algorithms or problems, got {redo!r}")
    validation.flag("progress", progress)
    validation.flag("compare_objects", compare_objects)
    jobs = None if jobs is None else validation.whole_number("jobs", jobs, least=1)
    path = Path(out).expanduser().absolute()  # A problem's function may change directory.
    document = {
        "problems": _listed(problems),
        "algorithms": _listed(algorithms),
        "seeds": seeds,
        "evaluations": evaluations,
        "population": population,
        "snapshots": snapshots,
        "device": device,
        "dtype": dtype,
        "compile": compile,
    }
    spec = make_spec(document, Path(), check_workers(jobs, cluster), path)
    failures = run_cells(
        spec,
        path,
        jobs=jobs,
        cluster=cluster,
        is_shown=progress,
        redo=labels,
        compare_objects=compare_objects,
    )
    for failure in failures.values():
        warn(failure)
    return Study(path, failures, spec.aliases)


def _listed(entries: Any) -> list[Any]:
    """As a study file would list them."""
    if isinstance(entries, Mapping) and "name" not in entries:
        return [
            {**(entry if isinstance(entry, Mapping) else {"name": entry}), "label": label}
            for label, entry in entries.items()
        ]
    is_many = isinstance(entries, Iterable) and not isinstance(entries, str | Mapping)
    return list(entries) if is_many else [entries]
