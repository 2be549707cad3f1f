"""What a picture or an interactive page is to show, with the user's choices checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torchpps.metrics.indicators import as_array
from torchpps.problem.names import index_of
from torchpps.results.columns import ColumnNames, Columns
from torchpps.results.history import History
from torchpps.results.run import Found
from torchpps.results.scoring import Scoring
from torchpps.validation import unknown_name

Log = bool | int | str | Sequence[int | str]


@dataclass(frozen=True, eq=False)
class View:
    """Points with their names, and how to show them."""

    points: Found
    column_names: ColumnNames
    scoring: Scoring
    seeds: np.ndarray | None = None  # Each point's. Designs have none.
    history: History | None = None
    by: str | None = None  # The column that colours the points.
    log: tuple[int, ...] = ()  # The objectives that have a logarithmic axis.
    compared: dict[str, np.ndarray] = field(default_factory=dict)  # Other points' objectives.

    @property
    def title(self) -> str:
        settings = self.column_names.settings
        problem = settings["problem"]["name"]
        return (
            f"{settings['algorithm']['name']} on {problem}" if "algorithm" in settings else problem
        )

    @property
    def objectives(self) -> slice:
        """Their place among the columns of `table`."""
        start = (self.seeds is not None) + self.points.x.shape[1]
        return slice(start, start + self.points.f.shape[1])

    def table(self, rows: Any = slice(None)) -> Columns:
        """The columns of a result's table, followed by the violation."""
        x, f, violation, outputs = self.points.at(rows)
        seeds = {} if self.seeds is None else {"seed": self.seeds[rows]}
        return self.column_names.columns(x, f, outputs, seeds, {"violation": as_array(violation)})

    def with_choices(self, by: str | None, log: Log, compare: Any) -> "View":
        """The arguments are those of `Result.plot`."""
        headings = list(self.table(slice(0)))
        if by is not None and by not in headings:
            raise ValueError(f"by: {unknown_name('column', by, headings)}")
        compared = {
            label: _objectives(other, headings[self.objectives])
            for label, other in _labelled(compare).items()
        }
        f = np.concatenate([as_array(self.points.f), *compared.values()])
        return replace(self, by=by, log=_log_axes(log, f, self.scoring), compared=compared)


def sample(f: np.ndarray, most: int) -> np.ndarray:
    """The indices of about `most` points at even steps, with those that end each objective."""
    if len(f) <= most:
        return np.arange(len(f))
    even = np.linspace(0, len(f) - 1, most).astype(int)
    return np.unique([*even, *f.argmin(0), *f.argmax(0)])


def _log_axes(log: Log, f: np.ndarray, scoring: Scoring) -> tuple[int, ...]:
    names = scoring.objective_names
    if log is None or isinstance(log, bool):
        log = names if log else ()
    listed = log if isinstance(log, list | tuple) else [log]
    indices = tuple(index_of("log", each, names) for each in listed)
    for index in indices:
        if (f[:, index] <= 0).any():
            raise ValueError(
                f"log: {names[index]} goes down to {f[:, index].min():.6g}, and a logarithmic axis "
                "needs values above 0; list only the other objectives"
            )
    return indices


def _labelled(compare: Any) -> dict[str, Any]:
    if compare is None or isinstance(compare, Mapping):
        return {str(label): other for label, other in (compare or {}).items()}
    algorithm = getattr(compare, "settings", {}).get("algorithm")
    return {algorithm["name"] if algorithm else "designs": compare}


def _objectives(other: Any, names: list[str]) -> np.ndarray:
    """They are matched by name, since another problem may list them in another order."""
    if not callable(getattr(other, "table", None)):
        raise TypeError(
            "compare takes a result or designs, or a dict of those by their labels; "
            f"got {type(other).__name__}"
        )
    table = other.table()
    if missing := [name for name in names if name not in table]:
        raise ValueError(f"compare lacks {missing}; give a result with the same objectives")
    return np.column_stack([table[name] for name in names])
