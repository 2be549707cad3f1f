"""A report as one HTML page, which holds its figures and loads nothing."""

import base64
import html
from collections.abc import Iterable

from torchpps.report.document import Cell, Document, Picture, Table, printable

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1b1f24; background: #fff;
       max-width: 100rem; margin: 1rem auto; padding: 0 1rem; overflow-wrap: break-word; }
p, figcaption, .wraps { max-width: 72rem; }
nav { display: flex; flex-wrap: wrap; gap: 0.3rem 1.2rem; }
a { color: #0072b2; }
h1 { margin: 0; }
h2 { margin: 1.8rem 0 0.6rem; border-bottom: 1px solid #d0d7de; }
h3 { margin: 1.8rem 0 0; }
.caption, figcaption { color: #57606a; margin: 0.2rem 0 0.6rem; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; border-block: 2px solid; font-variant-numeric: tabular-nums;
        font-size: clamp(10px, (min(100vw, 100rem) - 3rem) / var(--ems, 1), 15px); }
th, td { padding: 0.15em 0.7em; text-align: left; white-space: nowrap; vertical-align: top; }
thead th { white-space: normal; vertical-align: bottom; background: #fff; }
.stacked th, .stacked td { padding-inline: 0.45em; }
td small { display: block; font: inherit; color: #57606a; line-height: 1.1; }
@media (min-width: 1300px) {
  .fits { overflow-x: visible; }
  .fits thead th { position: sticky; top: 0; }
}
summary { cursor: pointer; }
.wraps td:last-child { white-space: normal; min-width: 12rem; }
tbody { border-top: 1px solid #d0d7de; }
tbody th { font-weight: normal; }
.best { font-weight: bold; background: #e3f1fa; }
figure { margin: 1rem 0 1.8rem; }
img { max-width: 100%; }
"""
_MARKS = {"+": " +", "-": " &minus;", "=": " =", "": ""}
# The width of a digit in a wide font, in ems.
_DIGIT = 0.65
# The characters that a window of 1,366 pixels holds at an easy size, and at the smallest.
_ROOMY, _FULL = 150, 220
# With more figures than this, a section lists them by problem, to be opened one by one.
_MOST_OPEN = 16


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
        is_long = len(section.pictures) > _MOST_OPEN
        lines += (_figure(picture, is_long) for picture in section.pictures)
        for table in section.tables:
            if len(section.tables) > 1:
                lines.append(f"<h3>{_escaped(table.title)}</h3>")
            lines.append(_table(table))
    return "\n".join([*lines, "</body>\n</html>\n"])


def _paragraphs(texts: Iterable[str]) -> list[str]:
    return [f"<p>{_escaped(text)}</p>" for text in texts]


def _table(table: Table) -> str:
    header = "".join(f'<th scope="col">{_escaped(name)}</th>' for name in table.header)
    stacked = not table.wraps and sum(table.widths(stacked=False)) > _ROOMY
    width = 1 if table.wraps else sum(table.widths(stacked=stacked))
    kind = " wraps" if table.wraps else " fits" * (width <= _FULL) + " stacked" * stacked
    lines = [
        f'<p class="caption">{_escaped(table.caption)}</p>',
        f'<div class="scroll{kind}"><table style="--ems: {width * _DIGIT:.0f}">',
        f"<thead><tr>{header}</tr></thead>",
    ]
    for group in table.groups:
        lines.append("<tbody>")
        for row in group:
            stubs = (f'<th scope="row">{_escaped(cell.text)}</th>' for cell in row[: table.stubs])
            cells = (_cell(cell, stacked) for cell in row[table.stubs :])
            lines.append(f"<tr>{''.join([*stubs, *cells])}</tr>")
        lines.append("</tbody>")
    return "\n".join([*lines, "</table></div>"])


def _cell(cell: Cell, stacked: bool) -> str:
    opening = '<td class="best">' if cell.best else "<td>"
    first, *others = map(_escaped, cell.lines if stacked else [cell.text])
    below = "".join(f" <small>{line}</small>" for line in others)
    return f"{opening}{first}{_MARKS[cell.mark]}{below}</td>"


def _figure(picture: Picture, is_folded: bool) -> str:
    source = f"data:image/png;base64,{base64.b64encode(picture.png).decode()}"
    figure = (
        f'<figure><img alt="{_escaped(picture.name)}" src="{source}">\n'
        f"<figcaption>{_escaped(picture.caption)}</figcaption></figure>"
    )
    if is_folded and picture.subject:
        return f"<details><summary>{_escaped(picture.subject)}</summary>{figure}</details>"
    return figure


def _escaped(text: str) -> str:
    return html.escape(printable(text))
