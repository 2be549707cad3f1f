"""A report as GitHub-flavoured Markdown."""

import re
from collections.abc import Iterable

from torchpps.report.document import Cell, Document, Table, printable

_ENTITIES = {"&": "&amp;", "<": "&lt;", ">": "&gt;"}
_SPECIAL = re.compile(r"[&<>\\`*_\[\]|~$#]")


def document_text(document: Document) -> str:
    blocks = [f"# {_escaped(document.title)}", *map(_escaped, document.notes)]
    for section in document.sections:
        blocks += [f"## {_escaped(section.title)}", *map(_escaped, section.notes)]
        for picture in section.pictures:
            caption = _escaped(picture.caption)
            blocks += [f"![{_escaped(picture.name)}]({picture.path('png')})", caption]
        for table in section.tables:
            if len(section.tables) > 1:
                blocks.append(f"### {_escaped(table.title)}")
            blocks += [_escaped(table.caption), _table(table)]
    return "\n\n".join(blocks) + "\n"


def _table(table: Table) -> str:
    lines = [_line(map(_escaped, table.header)), _line("---" for _ in table.header)]
    return "\n".join(lines + [_line(map(_cell, row)) for row in table.rows])


def _line(cells: Iterable[str]) -> str:
    return f"| {' | '.join(cells)} |"


def _cell(cell: Cell) -> str:
    text = _escaped(cell.text)
    return f"{f'**{text}**' if cell.best else text} {cell.mark}".rstrip()


def _escaped(text: str) -> str:
    return _SPECIAL.sub(lambda found: _ENTITIES.get(found[0], "\\" + found[0]), printable(text))
