"""The runs that a report compares, from a study and from other tools."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from torchpps.checks import canonical
from torchpps.study.folder import StudyFolder


class Metric(NamedTuple):
    key: str  # Its column in runs.csv, and its field of `Score`.
    name: str
    maximize: bool


IGD, HV = METRICS = Metric("igd", "IGD", False), Metric("hv", "HV", True)


class Score(NamedTuple):
    """One run. Another tool's file may leave any of these unknown."""

    igd: float | None
    hv: float | None
    feasible: bool | None


@dataclass
class Scores:
    """`runs[problem, algorithm]` maps each seed to its score, for the cells that have runs."""

    problems: list[str]
    algorithms: list[str]
    runs: dict[tuple[str, str], dict[str, Score]]

    @classmethod
    def of(cls, folder: StudyFolder) -> "Scores":
        runs: dict[tuple[str, str], dict[str, Score]] = {}
        for row in folder.rows():
            if row.problem in folder.problems and row.algorithm in folder.algorithms:
                cell = runs.setdefault((row.problem, row.algorithm), {})
                cell[str(row.seed)] = Score(row.igd, row.hv, row.feasible)
        if not runs:
            raise ValueError(f"{folder.path} has no finished cell yet; run the study first")
        return cls(list(folder.problems), list(folder.algorithms), runs)


def measured(runs: Mapping[str, Score], metric: Metric) -> list[float]:
    """The values of `metric`, for the runs that have one."""
    values = (getattr(score, metric.key) for score in runs.values())
    return [value for value in values if value is not None]


def find_label(name: str, labels: Iterable[str]) -> str | None:
    """The label that is `name`, or else the only one that is so but for case and punctuation."""
    alike = [label for label in labels if canonical(label) == canonical(name)]
    if name in alike:
        return name
    return alike[0] if len(alike) == 1 and canonical(name) else None
