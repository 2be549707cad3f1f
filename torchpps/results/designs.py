"""Points that know their names: what a user takes from a front to build."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpps.files.arrays import labels_of
from torchpps.files.columns import in_order_of
from torchpps.files.storage import PathLike
from torchpps.metrics.indicators import as_array
from torchpps.problem.evaluation import Evaluation
from torchpps.problem.names import index_of
from torchpps.results import display, export
from torchpps.results.columns import ColumnNames, Columns
from torchpps.results.display import GAP, abridged, shown
from torchpps.results.run import Found, Solutions, together
from torchpps.results.scoring import Scoring
from torchpps.results.view import Log, View
from torchpps.validation import unknown_name

_MOST_SHOWN = 12
# An inequality binds where its slack is below this share of its usual size.
_BINDING = 0.05
_FEW_POINTS = 10


class Designs(Solutions):
    """Points that know their names, as `Result.merged_front` and `Result.compromise` return them.

    Like `Solutions`, this is the named tuple `(x, f, violation)`, so its `len` is always 3. Count
    the designs with `size`, and pick some of them with `select`. `designs["mass"]` is that column
    of `table()`, and for a single design it is the value itself.
    """

    _outputs: Tensor
    # None in a copy with other fields, such as `_replace` makes, which is plain `Solutions` again.
    _column_names: ColumnNames | None = None
    _true_front: Tensor | None = None

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return super().__getitem__(key)
        if key not in (table := self.table()):
            raise KeyError(unknown_name("column", key, table))
        return table[key] if self.x.ndim > 1 else table[key].item()

    @property
    def outputs(self) -> Evaluation | None:
        """The evaluation of `x`, with constraints and extras. None for a result of format 1."""
        spec = self._column_names.spec if self._column_names else None
        return None if spec is None else spec.evaluation(self.f, self._outputs)

    @property
    def size(self) -> int:
        """The number of designs."""
        return len(torch.atleast_2d(self.x))

    def select(self, rows: Any) -> "Designs":
        """Some of the designs. `rows` is a boolean mask, a list of indices, a slice or an index."""
        found, column_names = self._named()
        if not isinstance(rows, slice):
            rows = _checked_rows(rows, self.size)
        return make_designs(found.at(rows), column_names, self._true_front)

    def best(self, objective: int | str) -> "Designs":
        """The design that is best in one objective, given by its name or index."""
        index = index_of("objective", objective, self._scoring().objective_names)
        return self.select(self._minimized()[:, index].argmin())

    def compromise(self, weights: Sequence[float] | Mapping[str, float] | None = None) -> "Designs":
        """The best balanced design, as in `Result.compromise`, but among these alone."""
        listed = listed_weights(weights, self._scoring().objective_names)
        return self.select(_compromise_index(self._minimized(), listed))

    def table(self) -> Columns:
        """Variables, objectives, constraints and extras by name, for `pandas.DataFrame`."""
        found, column_names = self._named()
        return column_names.columns(found.x, found.f, found.outputs)

    def to_csv(self, path: PathLike) -> None:
        """Write `table()` as a CSV file."""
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
        """Draw the designs, as `Result.plot` draws the fronts."""
        from torchpps.results.plotting import plot  # matplotlib is slow to import.

        view = View(*self._named(), self._scoring())
        return plot(view.with_choices(by, log, compare), path, kind)

    def __repr__(self) -> str:
        if self._column_names is None:
            return repr(Solutions(*self))
        return display.as_text(self._rows()) + f"\n{len(self.x):,} designs" * (self.x.ndim > 1)

    def _repr_html_(self) -> str | None:
        if self._column_names is None:
            return None
        count = display.paragraph(f"{len(self.x):,} designs") * (self.x.ndim > 1)
        return display.as_html(self._rows()) + count

    def _named(self) -> tuple[Found, ColumnNames]:
        """With an axis of designs, even for one."""
        if self._column_names is None:
            raise ValueError("these points were changed and have no names; take them from a result")
        parts = (*self, self._outputs)
        found = Found(*(part if self.x.ndim > 1 else part[None] for part in parts))
        return found, self._column_names

    def _scoring(self) -> Scoring:
        names = self._named()[1]
        maximize = tuple(names.settings["problem"]["maximize"])
        return Scoring(names.objective_names, maximize, self._true_front, None)

    def _minimized(self) -> np.ndarray:
        """The objectives from which to choose a design."""
        if not self.size:
            raise ValueError("there is no design to choose from; loosen the selection")
        return self._scoring().minimized(torch.atleast_2d(self.f))

    def _rows(self) -> list[list[str]]:
        columns = list(self.table().items())
        if self.x.ndim == 1:
            return [["", "design"], *_by_group(columns, self.x.shape[-1], self.f.shape[-1])]
        variables, objectives = self.x.shape[1], self.f.shape[1]
        kept = abridged(range(len(self.x)), 10, None)
        picked = [(name, np.array([c[i or 0] for i in kept])) for name, c in columns]
        rows = [list(row) for row in zip(*_by_group(picked, variables, objectives, 6), strict=True)]
        return [[GAP] * len(r) if i is None else r for i, r in zip([0, *kept], rows, strict=True)]


def make_designs(
    found: Found, column_names: ColumnNames, true_front: Tensor | None = None
) -> Designs:
    designs = Designs(found.x, found.f, found.violation)
    designs._outputs, designs._column_names = found.outputs, column_names
    designs._true_front = true_front
    return designs


def named_table(given: object) -> tuple[Columns, ColumnNames] | None:
    """The table of `Designs` and the names of its columns. None for anything else."""
    if isinstance(given, Designs) and given._column_names:
        return given.table(), given._column_names
    return None


def table_of(given: object) -> Columns:
    """The named columns of `Designs`, and none for anything else."""
    return named[0] if (named := named_table(given)) else {}


def listed_weights(weights: Any, names: Sequence[str]) -> Any:
    """Weights in the order of the objectives' `names`, if they are given by name."""
    if isinstance(weights, Mapping):
        by_index = {index_of("weights", key, names): value for key, value in weights.items()}
        if missing := [name for index, name in enumerate(names) if index not in by_index]:
            raise ValueError(f"weights lacks {missing}; give every objective one, which may be 0")
        return [by_index[index] for index in range(len(names))]
    if labels := labels_of(weights):
        return in_order_of("weights", as_array(weights), labels, names)
    return weights


def _compromise_index(f: np.ndarray, weights: Sequence[float] | None) -> int:
    """Of the point whose largest weighted shortfall is least, with all of `f` minimized."""
    shares = np.ones(f.shape[1]) if weights is None else as_array(weights)
    usable = np.isfinite(shares).all() and (shares >= 0).all() and shares.any()
    if shares.shape != f.shape[1:] or not usable:
        raise ValueError(f"weights must be {f.shape[1]} numbers >= 0, not all 0; got {weights}")
    extent = np.ptp(f, axis=0)
    shortfall = (f - f.min(axis=0)) / np.where(extent > 0, extent, 1)
    return int(np.lexsort((shortfall.sum(axis=1), (shortfall * shares).max(axis=1)))[0])


def notable(front: Designs) -> dict[str, Designs]:
    """By their headings: the best design in each objective, and the compromise of several."""
    if not front.size:
        return {}
    names = front._scoring().objective_names
    chosen = {f"best {name}": front.best(index) for index, name in enumerate(names)}
    return chosen | ({"compromise": front.compromise()} if len(names) > 1 else {})


def comparison(front: Designs, sizes: np.ndarray) -> list[list[str]]:
    """A column for each of the `notable` designs, with the constraints that bind marked.

    `sizes` are the constraints' usual ones. Those that bind nowhere are left out.
    """
    chosen = notable(front)
    found, column_names = front._named()
    x, f, _, outputs = together([design._named()[0] for design in chosen.values()])
    columns = list(column_names.columns(x, f, outputs).items())
    start = x.shape[1] + f.shape[1]
    kinds = column_names.spec.constraints if column_names.spec else []
    binding, slacks = [], found.outputs.abs().T
    for (kind, _), (name, values), size, slack in zip(
        kinds, columns[start:], sizes, slacks, strict=False
    ):
        # Random points may be so far off that a wide slack looks small beside theirs.
        is_reached = len(slack) < _FEW_POINTS or bool(slack.min() <= _BINDING * slack.max())
        binds = ((abs(values) <= _BINDING * size) & is_reached) | (kind == "eq")
        if binds.any():
            marked = zip(values.tolist(), binds, strict=True)
            binding.append([name, *(f"{v:.3g}" + " (binds)" * bool(b) for v, b in marked)])
    others = columns[:start] + columns[start + len(kinds) :]
    rows = _by_group(others, x.shape[1], f.shape[1])
    return [["", *chosen], *rows, *abridged(binding, _MOST_SHOWN, [GAP] * (len(chosen) + 1))]


def _checked_rows(given: Any, size: int) -> Tensor:
    rows = given.cpu().numpy() if isinstance(given, Tensor) else np.asarray(given)
    if rows.dtype == bool:
        if rows.shape != (size,):
            raise ValueError(f"rows has shape {rows.shape}; give {size} truth values, one a design")
        return torch.from_numpy(rows.copy())
    if rows.ndim > 1 or (rows.size and rows.dtype.kind not in "iu"):
        raise TypeError(
            f'rows must be indices or truth values, such as table()["cost"] < 5; got {given!r}'
        )
    if ((rows < -size) | (rows >= size)).any():
        raise IndexError(f"rows has an index beyond the {size} designs: {given!r}")
    return torch.from_numpy(rows.astype(np.int64))


def _by_group(
    columns: list[tuple[str, np.ndarray]], variables: int, objectives: int, most: int = _MOST_SHOWN
) -> list[list[str]]:
    """A row for each column: all the objectives, and only so many variables and outputs."""
    gap, end = (GAP, np.full(len(columns[0][1]), GAP)), variables + objectives
    kept = [
        *abridged(columns[:variables], most, gap),
        *columns[variables:end],
        *abridged(columns[end:], most, gap),
    ]
    return [[name, *map(shown, values.tolist())] for name, values in kept]
