"""The results of several instances of a problem, as one table and one picture."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from torchpps.files.storage import PathLike
from torchpps.problem.blocks import element_names
from torchpps.results import display, export
from torchpps.results.columns import Columns
from torchpps.results.result import Result, view_of_best
from torchpps.validation import unknown_name

_INDEX = "instance"
_MOST_ROWS, _MOST_COLUMNS = 10, 6


class InstanceResults(list[Result]):
    """A list with a `Result` for each instance of one problem.

    `minimize_instances` returns one. It can also be made from results that were found one by one.
    """

    def __getitem__(self, index: Any) -> Any:
        found = super().__getitem__(index)
        return InstanceResults(found) if isinstance(index, slice) else found

    def table(self) -> Columns:
        """The results' tables, one after another, led by the instance's index and its parameters.

        An array has a column for each element, unless it is the same in all instances.
        """
        parts = list(self._tables())
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def to_csv(self, path: PathLike) -> None:
        """Write `table()`."""
        export.write_csv(self._tables(), path)

    def plot(
        self, path: PathLike | None = None, *, by: str | None = None, kind: str = "auto"
    ) -> Any:
        """Draw each instance's merged front in its own colour, and save to `path` if given.

        If `path` ends in ".html", it writes an interactive page, on which a slider moves `by`.

        Args:
            by: What the colours stand for: "instance", or a parameter's column of `table()`. By
                default the first parameter that varies and is one number.
            kind: As in `Result.plot`.
        """
        from torchpps.results.plotting import plot_instances  # matplotlib is slow to import.

        columns = self._parameter_columns()
        if by is None:
            numbers = (name for name in self[0].parameters if name in columns)
            by = next((name for name in numbers if np.ptp(columns[name])), _INDEX)
        if by not in (known := {_INDEX: np.arange(len(self))} | columns):
            raise ValueError(unknown_name("parameter", by, known))
        return plot_instances(list(map(view_of_best, self)), known, by, path, kind)

    def __repr__(self) -> str:
        summary = self._summary()
        return f"{summary[0]}\n{display.as_text(summary[1])}" if summary else super().__repr__()

    def _repr_html_(self) -> str | None:
        summary = self._summary()
        return display.paragraph(summary[0]) + display.as_html(summary[1]) if summary else None

    def _summary(self) -> tuple[str, list[list[str]]] | None:
        """A heading, and a row for each of the first and last instances."""
        try:
            columns = dict(list(self._parameter_columns().items())[:_MOST_COLUMNS])
        except (TypeError, ValueError):
            return None
        best = [f"best {name}" for name in self[0].objective_names]
        rows = [[_INDEX, *columns, "feasible runs", *best]]
        for index in display.abridged(range(len(self)), _MOST_ROWS, None):
            if index is None:
                rows.append([display.GAP] * len(rows[0]))
                continue
            result, front = self[index], self[index].merged_front()
            feasible = f"{sum(run.feasible for run in result)} of {len(result)}"
            f = [front.best(i).f[i].item() if front.size else "-" for i in range(len(best))]
            cells = [index, *(column[index] for column in columns.values()), feasible, *f]
            rows.append(list(map(display.shown, cells)))
        solved = sum(any(run.feasible for run in result) for result in self)
        name = self[0].settings["problem"]["name"]
        return f"Results of {name}: {solved:,} of {len(self):,} instances feasible", rows

    def _parameter_columns(self) -> Columns:
        """With a row for each instance. Refuses results that are not of one problem."""
        if not self:
            raise ValueError("the list holds no results")
        if strangers := [each for each in self if not isinstance(each, Result)]:
            raise TypeError(f"the list must hold only results, got {type(strangers[0]).__name__}")
        parameters = [result.parameters for result in self]
        kinds = [
            (result.variable_names, result.objective_names, {k: v.shape for k, v in own.items()})
            for result, own in zip(self, parameters, strict=True)
        ]
        if others := [index for index, kind in enumerate(kinds) if kind != kinds[0]]:
            raise ValueError(
                f"results 0 and {others[0]} differ in their variables, objectives or parameters; "
                "list only instances of one problem"
            )
        columns: Columns = {}
        for name in parameters[0]:
            values = np.stack([own[name].numpy() for own in parameters])
            if values.ndim == 1 or (values != values[0]).any():
                names = element_names(name, values.shape[1:])
                columns.update(zip(names, values.reshape(len(self), -1).T, strict=True))
        return columns

    def _tables(self) -> Iterator[Columns]:
        parameters = self._parameter_columns()
        # An instance whose calls have all failed has neither rows nor the constraints' columns.
        first = next((each for each in self if any(run.feasible for run in each)), self[0])
        names = list(first.table())
        headings = [f"{_INDEX} (index)" if _INDEX in names else _INDEX]
        headings += [f"{n} (parameter)" if n in (*names, _INDEX) else n for n in parameters]
        for index, result in enumerate(self):
            table = result.table()
            if not (rows := len(next(iter(table.values())))) and result is not first:
                continue
            if list(table) != names:
                raise ValueError(
                    f"result {index} has other constraints or extras than those before it; "
                    "list only instances of one problem"
                )
            values = index, *(column[index] for column in parameters.values())
            yield {h: np.full(rows, v) for h, v in zip(headings, values, strict=True)} | table
