"""CSV files that keep every digit, and whose labels stay text in a spreadsheet."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import Any

from torchpps.files.storage import PathLike, write_atomically
from torchpps.files.tables import FORMULA
from torchpps.results.run import Run


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    """`rows` as CSV. Pass numbers as numbers: a string such as "=1+1" or "-1" gets an apostrophe.

    `tables.read_table` takes the apostrophe off again.
    """
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_guarded, row) for row in rows)
    return text.getvalue()


def write_csv(
    runs: Sequence[Run], settings: dict[str, Any], objective_names: Sequence[str], path: PathLike
) -> None:
    """A row for each point of each run's front: its seed, variables and objectives."""
    integers = set(settings["problem"]["integers"])
    rows: list[list[object]] = [["seed", *settings["variable_names"], *objective_names]]
    for run in runs:
        for x, f in zip(run.x.tolist(), run.f.tolist(), strict=True):
            rows.append([run.seed, *(int(v) if i in integers else v for i, v in enumerate(x)), *f])
    write_atomically(path, csv_text(rows))


def _guarded(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and FORMULA.match(cell) else cell
