"""A report as one HTML page, which holds its figures and loads nothing."""

import base64
import html
from collections.abc import Iterable

from torchpps.report.document import Cell, Document, Picture, Table, printable

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1b1f24; background: #fff;
       max-width: 100rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
p, figcaption, .wraps { max-width: 72rem; }
nav { display: flex; flex-wrap: wrap; gap: 0.3rem 1.2rem; }
a { color: #0072b2; }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #d0d7de; }
h3 { margin: 1.8rem 0 0; }
.caption, figcaption { color: #57606a; margin: 0.2rem 0 0.6rem; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; border-block: 2px solid; font-variant-numeric: tabular-nums; }
th, td { padding: 0.1rem 0.7rem; text-align: left; white-space: nowrap; vertical-align: top; }
.wraps td:last-child { white-space: normal; min-width: 12rem; }
tbody { border-top: 1px solid #d0d7de; }
tbody th { font-weight: normal; }
.best { font-weight: bold; background: #e3f1fa; }
figure { margin: 1.5rem 0 2.5rem; }
img { max-width: 100%; }
"""
_MARKS = {"+": " +", "-": " &minus;", "=": " =", "": ""}


def document_text(document: Document) -> str:
    title = _escaped(document.title)
    links = (
        f'<a href="#section-{index}">{_escaped(section.title)}</a>'
        for index, section in enumerate(document.sections)
    )
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{title}</h1>",
        *_paragraphs(document.notes),
        f"<nav>{' '.join(links)}</nav>",
    ]
    for index, section in enumerate(document.sections):
        lines.append(f'<h2 id="section-{index}">{_escaped(section.title)}</h2>')
        lines += _paragraphs(section.notes)
        for table in section.tables:
            if table.title != section.title:
                lines.append(f"<h3>{_escaped(table.title)}</h3>")
            lines.append(_table(table))
        lines += map(_figure, section.pictures)
    return "\n".join([*lines, "</body>\n</html>\n"])


def _paragraphs(texts: Iterable[str]) -> list[str]:
    return [f"<p>{_escaped(text)}</p>" for text in texts]


def _table(table: Table) -> str:
    header = "".join(f'<th scope="col">{_escaped(name)}</th>' for name in table.header)
    lines = [
        f'<p class="caption">{_escaped(table.caption)}</p>',
        f'<div class="scroll{" wraps" * table.wraps}"><table>\n<thead><tr>{header}</tr></thead>',
    ]
    for group in table.groups:
        lines.append("<tbody>")
        for row in group:
            stubs = (f'<th scope="row">{_escaped(cell.text)}</th>' for cell in row[: table.stubs])
            lines.append(f"<tr>{''.join([*stubs, *map(_cell, row[table.stubs :])])}</tr>")
        lines.append("</tbody>")
    return "\n".join([*lines, "</table></div>"])


def _cell(cell: Cell) -> str:
    opening = '<td class="best">' if cell.best else "<td>"
    return f"{opening}{_escaped(cell.text)}{_MARKS[cell.mark]}</td>"


def _figure(picture: Picture) -> str:
    source = f"data:image/png;base64,{base64.b64encode(picture.png).decode()}"
    return (
        f'<figure><img alt="{_escaped(picture.name)}" src="{source}">\n'
        f"<figcaption>{_escaped(picture.caption)}</figcaption></figure>"
    )


def _escaped(text: str) -> str:
    return html.escape(printable(text))
