"""The one reader of tables, as text or .xlsx: fronts, start points and other tools' results."""

import csv
import io
import math
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import torch

from torchpps.files.columns import default_objective_names, match_columns
from torchpps.files.decoding import decoded, without_invisible_marks
from torchpps.files.header import (
    Cells,
    Expected,
    Header,
    filled_width,
    guessed_header,
    named_header,
    numbers_columns,
    usual_width,
)
from torchpps.files.numerals import Notation, StoredNumber, UncomputedFormula, is_number
from torchpps.files.workbook import is_workbook, sheets
from torchpps.user_warnings import warn

# What a spreadsheet would take for a formula, or for the apostrophe that writers put before one.
FORMULA = re.compile(r"'|\s*[=+\-@]")

_UNDECODED = "\N{REPLACEMENT CHARACTER}"
_BLANKS = " "
_SHEET = ""  # In place of a delimiter, for the cells of a workbook.
_DELIMITERS = ("\t", ";", _BLANKS, ",", "|")
_PRINTED_ROW = re.compile(r"[\[(]([^\[\]()]*\d[^\[\]()]*)[\])]")
_PRINTED_START = re.compile(
    r"^[ \t]*((np\.)?array\(|tensor\()?[\[(][\s\[(]*([-+.\d]|np\.)", re.MULTILINE
)
_PRINTED_FRAME = re.compile(r"(np\.)?array|tensor|\w+=(\([\d, ]*\)|[\w.:'<>]+)|[\[\](),\s]")


class NoRows(ValueError):
    """The file holds a header with the expected names, and no data."""


class Row(NamedTuple):
    """Trimmed cells, and the line of text or row of a sheet that holds them, counted from 1."""

    line: int
    cells: tuple[str, ...]


class _Grid(NamedTuple):
    """One way to read a file: a sheet of a workbook, or the text split at a delimiter."""

    source: str
    delimiter: str
    rows: list[Row]

    def place(self, row: Row) -> str:
        return f"{self.source}, {'row' if self.delimiter == _SHEET else 'line'} {row.line}"


@dataclass(frozen=True)
class Table:
    """A file's header, if it has one, and its rows of data, all equally wide."""

    path: Path
    header: tuple[str, ...] | None
    rows: tuple[Row, ...]
    notation: Notation
    skipped: tuple[int, ...]  # The lines of titles, units and comments.
    _grid: _Grid
    _positions: tuple[int, ...]  # Of the columns in the file, which may have empty ones too.

    def number(self, row: Row, column: int) -> float:
        """A cell as a number, which may be NaN or infinite, under the file's decimal mark."""
        try:
            return self.notation.parse(row.cells[column])
        except ValueError as error:
            raise ValueError(f"{self.place(row, column)}: {error}") from None

    def place(self, row: Row, column: int | None = None) -> str:
        """Where a row or one of its cells is, for a message."""
        place = self._grid.place(row)
        if column is None:
            return place
        position = self._positions[column] + 1
        label = _letters(position) if self._grid.delimiter == _SHEET else position
        name = f" ({self.header[column]})" if self.header and self.header[column] else ""
        return f"{place}, column {label}{name}"


def read_points(path: str | os.PathLike[str], names: Sequence[str]) -> torch.Tensor:
    """A table's points in float64: the columns headed by `names`, or else all its columns."""
    table = read_table(path, names)
    cells = list(zip(*(row.cells for row in table.rows), strict=True))
    columns = match_columns(str(table.path), table.header, cells, names)

    def finite(row: Row, column: int) -> float:
        if not math.isfinite(number := table.number(row, column)):
            raise ValueError(f"{table.place(row, column)}: {number} is not finite; drop the row")
        return number

    rows = [[finite(row, column) for column in columns] for row in table.rows]
    return torch.tensor(rows, dtype=torch.float64, device="cpu")


def read_front(
    path: str | os.PathLike[str], names: Sequence[str] | None, objectives: int | None
) -> torch.Tensor:
    """Before anything is evaluated, the file itself may have to tell the number of objectives."""
    if not names and objectives is None:
        table = read_table(path)
        names = default_objective_names(table.header, len(table.rows[0].cells))
    return read_points(path, names or default_objective_names(None, objectives or 0))


def read_table(
    path: str | os.PathLike[str],
    names: Sequence[str] = (),
    further: Sequence[str] = (),
    options: Sequence[str] = (),
) -> Table:
    """Read a table from a workbook or any kind of text.

    Its header is the row with the most of the needed `names` and the `further` ones, on whichever
    sheet. Titles, units, `#` comments, blank rows and empty columns are left out. `options` are
    words that cells of data may hold. All three tell the code page of a file that is not Unicode.
    """
    file, expected = Path(path), Expected(names, further, options)
    grid, header, positions = _laid_out(file, expected)
    body = [grid.rows[position] for position in positions]
    width = len(header) if header else usual_width([row.cells for row in body])
    if grid.delimiter == _SHEET:  # Its cells cannot slip, so a longer row has a note at its side.
        width = len(body[0].cells)
        header = header and header + ("",) * (width - len(header))
    else:
        _refuse_misread_rows(grid, body, width)
    padded = [Row(row.line, row.cells + ("",) * (width - len(row.cells))) for row in body]
    used = [i for i in range(width) if (header and header[i]) or any(r.cells[i] for r in padded)]
    body = [Row(row.line, tuple(row.cells[i] for i in used)) for row in padded]
    notation = Notation.of((cell for row in body for cell in row.cells), grid.delimiter)
    header = tuple(header[i] for i in used) if header else None
    skipped = sorted({row.line for row in grid.rows} - {row.line for row in body})
    return Table(file, header, tuple(body), notation, tuple(skipped), grid, tuple(used))


def _laid_out(file: Path, expected: Expected) -> tuple[_Grid, Cells | None, list[int]]:
    """The rows but the one that bears the names, the header, and which of the rows are data."""
    found: list[tuple[tuple[int, bool], _Grid, Header | None]] = []
    for grid in _grids(file, expected):
        header = named_header([row.cells for row in grid.rows], expected, grid.delimiter == _BLANKS)
        named = len(header.columns) if header else 0
        found.append(((named, bool(header and header.body)), grid, header))
        if grid.delimiter != _SHEET and named >= len({*expected.names, *expected.further}):
            break
    merit, grid, header = max(found, key=lambda each: each[0])
    if header is None:
        return grid, *_guessed(grid)
    if not header.body:
        raise NoRows(f"{grid.source} has no row of numbers below its header")
    alike = [other.source for own, other, _ in found if own == merit]
    if grid.delimiter == _SHEET and alike[1:]:
        warn(f"{alike[1]} has the same columns, and is not read; put all rows on one sheet")
    above, below = grid.rows[: header.position], grid.rows[header.position + 1 :]
    for row in above:
        cells = [row.cells[i] if i < len(row.cells) else "" for i in header.columns.values()]
        if len(cells) > 1 and all(map(is_number, cells)):
            warn(f"{grid.place(row)} has numbers but lies above the header, and is not read")
            break
    if grid.delimiter == _BLANKS:  # Blanks cannot show which cell of a row is missing.
        last = max(header.columns.get(name, 0) for name in (*expected.names, ""))
        for row in (grid.rows[position] for position in header.body):
            if last + 1 < len(row.cells) < len(header.cells):
                raise ValueError(f"{grid.place(row)} lacks a cell; separate the cells by commas")
    return grid._replace(rows=above + below), header.cells, [i - 1 for i in header.body]


def _guessed(grid: _Grid) -> tuple[tuple[str, ...] | None, list[int]]:
    rows = [row.cells for row in grid.rows]
    header, body = guessed_header(rows, grid.delimiter == _BLANKS)
    if not body:
        how = " separated by commas, semicolons, tabs or spaces"
        if grid.delimiter == _SHEET:
            how = " on its first sheet, and no other has the needed names"
        how = how if rows else ", as it is empty; check that it was saved"
        raise ValueError(f"{grid.source} has no row of numbers{how}")
    # pandas heads unnamed columns 0, 1, ..., and writes every float with a decimal mark.
    whole = any(cell.lstrip("-").isdigit() for i in body[1:] for cell in rows[i])
    if header is None and len(body) > 2 and numbers_columns(rows[body[0]]) and not whole:
        raise ValueError(
            f"{grid.place(grid.rows[body[0]])} could be a header of column numbers or a point; "
            "delete it, or if it is a point, put the columns' names above it"
        )
    return header, body


def _grids(file: Path, expected: Expected) -> Iterator[_Grid]:
    """The likeliest comes first."""
    try:
        content = file.read_bytes()
    except OSError as error:
        raise ValueError(f"cannot read {file}: {error.strerror}") from None
    if is_workbook(file, content):
        for index, (title, cells) in enumerate(sheets(file, content)):
            yield _Grid(f"{file}, sheet {title!r}" if index else str(file), _SHEET, _rows(cells))
        return
    text = decoded(file, content, [word for words in expected for word in words])
    try:
        if printed := _printed_rows(file, text):
            yield _Grid(str(file), _BLANKS, printed)
            return
        for delimiter in _likely_delimiters(text):
            yield _Grid(str(file), delimiter, _split(text, delimiter))
    except csv.Error as error:
        raise ValueError(f"{file} is not a readable table ({error}); check its quotes") from None


def _letters(column: int) -> str:
    """A sheet's name for a column: A for 1, and AA for 27."""
    before, last = divmod(column - 1, 26)
    return (_letters(before) if before else "") + chr(ord("A") + last)


def _rows(sheet: dict[int, dict[int, str]]) -> list[Row]:
    """All equally wide."""

    def plain(cell: str) -> str:
        is_text = not isinstance(cell, StoredNumber | UncomputedFormula)
        return _plain(without_invisible_marks(cell)) if is_text else cell

    columns = range(1, max(map(max, sheet.values()), default=0) + 1)
    rows = [Row(n, tuple(plain(cells.get(i, "")) for i in columns)) for n, cells in sheet.items()]
    return [row for row in rows if any(row.cells)]


def _refuse_misread_rows(grid: _Grid, body: list[Row], width: int) -> None:
    for row in body:
        if filled_width(row.cells) > width:
            raise ValueError(
                f"{grid.place(row)} has {filled_width(row.cells)} cells, expected {width}; "
                "make the rows equally long, and quote numbers that have a decimal comma"
            )
        if any(_UNDECODED in cell for cell in row.cells):
            raise ValueError(f"{grid.place(row)} is in an unknown encoding; save it as UTF-8")


def _printed_rows(file: Path, text: str) -> list[Row]:
    """The rows of an array as numpy, torch, JSON or Python prints it; none if it is no such."""
    text = io.StringIO(text, newline=None).read()
    if (start := _PRINTED_START.search(text)) is None:
        return []
    above, array = text[: start.start()], text[start.start() :]
    if "..." in array:
        raise ValueError(f"{file} was printed with '...' for some values; write it with np.savetxt")
    array = re.sub(r"np\.\w+\d\(([^()]*)\)|shape=\(.*?\)", lambda found: found[1] or "", array)
    if _PRINTED_FRAME.sub("", _PRINTED_ROW.sub("", array)):
        return []
    rows, line, place = _split(above, "," if "," in above else _BLANKS), above.count("\n") + 1, 0
    for found in _PRINTED_ROW.finditer(array):
        line, place = line + array.count("\n", place, found.start()), found.start()
        rows.append(Row(line, tuple(found[1].replace(",", " ").split())))
    return rows


def _likely_delimiters(text: str) -> list[str]:
    """First the one that leaves the most digits inside numbers, and then the most even rows."""
    sample = "\n".join(text.splitlines()[:500])

    def fit(delimiter: str) -> tuple[int, int]:
        rows = [row.cells for row in _split(sample, delimiter) if len(row.cells) > 1]
        if delimiter == _BLANKS:  # Labels hold blanks too, so those rows prove nothing.
            rows = [cells for cells in rows if all(map(is_number, cells))]
        numbers = "".join(cell for cells in rows for cell in cells if is_number(cell))
        widths = {len(cells) for cells in rows if any(map(is_number, cells))}
        return sum(map(str.isdigit, numbers)), -len(widths)

    fits = {delimiter: fit(delimiter) for delimiter in _DELIMITERS}
    if any(digits for digits, _ in fits.values()):
        return sorted(fits, key=fits.__getitem__, reverse=True)
    return [each for each in _DELIMITERS if each != _BLANKS and each in sample] + [_BLANKS]


def _split(text: str, delimiter: str) -> list[Row]:
    lines = io.StringIO(text, newline=None)
    trimmed = (" ".join(line.split()) for line in lines) if delimiter == _BLANKS else lines
    reader = csv.reader(trimmed, delimiter=delimiter, skipinitialspace=True)
    rows = [Row(reader.line_num, tuple(map(_plain, cells))) for cells in reader]
    return [row for row in rows if any(row.cells)]


def _plain(cell: str) -> str:
    text = cell.strip().replace("\N{NO-BREAK SPACE}", " ")
    guarded = text.startswith("'") and (FORMULA.match(text[1:]) or is_number(text[1:]))
    return text[1:] if guarded else text
