"""A report for the terminal."""

import os
from collections.abc import Iterator, Sequence

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from torchpps.report.document import Cell, Document, Table, printable

_GAP, _LEAST_WRAPPED = 2, 24
_WIDTH_IN_A_FILE = 200


def show(document: Document) -> None:
    console = _console()
    _paragraphs(document.notes, console)
    for section in document.sections:
        for table in section.tables:
            console.print(Text(f"\n{printable(table.title)}", style="bold"))
            starred = any(cell.best for row in table.rows for cell in row)
            _paragraphs([table.caption + " * marks the best." * starred], console)
            for part in _parts(table, console.width):
                console.print(_drawn(part))
        if section.notes:
            console.print()
            _paragraphs(section.notes, console)


def repeat(notes: Sequence[str]) -> None:
    _paragraphs(["", *notes] if notes else [], _console())


def _console() -> Console:
    console = Console()
    if not console.is_terminal and "COLUMNS" not in os.environ:
        console.width = _WIDTH_IN_A_FILE
    return console


def _paragraphs(texts: Sequence[str], console: Console) -> None:
    for text in texts:
        console.print(Text(printable(text)))


def _parts(table: Table, width: int) -> Iterator[Table]:
    """As many tables as it takes to show every column whole."""
    lines = [[printable(name) for name in table.header]]
    lines += [[_text(cell).plain for cell in row] for row in table.rows]
    widths = [max(map(cell_len, column)) + _GAP for column in zip(*lines, strict=True)]
    if table.wraps:
        widths[-1] = min(widths[-1], _LEAST_WRAPPED)
    room = width + _GAP - sum(widths[: table.stubs])
    chosen: list[int] = []
    for column in range(table.stubs, len(widths)):
        if chosen and sum(widths[i] for i in [*chosen, column]) > room:
            yield table.columns(chosen)
            chosen = []
        chosen.append(column)
    yield table.columns(chosen)


def _drawn(table: Table) -> RichTable:
    drawn = RichTable(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=(0, 1, 0, 0))
    for index, name in enumerate(table.header, 1):
        is_kept_whole = table.wraps and index < len(table.header)
        drawn.add_column(Text(f"\n{printable(name)}"), overflow="fold", no_wrap=is_kept_whole)
    for row in table.rows:
        drawn.add_row(*map(_text, row))
    return drawn


def _text(cell: Cell) -> Text:
    text = f"{printable(cell.text)}{'*' * cell.best} {cell.mark}".rstrip()
    return Text(text, style="bold" if cell.best else "")
