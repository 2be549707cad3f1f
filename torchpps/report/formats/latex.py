"""A report as LaTeX in plain ASCII, which needs only the packages booktabs and graphicx."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence

from torchpps.report.document import Cell, Document, Picture, Table, printable

# What fits on a page at a size that can be read.
_MOST_ROWS, _MOST_COLUMNS, _MOST_CHARACTERS = 40, 9, 175
# A column of running text: its share of the line, and the characters that this holds.
_WRAPPED_SHARE, _WRAPPED_CHARACTERS = 0.55, 55
_PREAMBLE = r"""\documentclass{article}
\usepackage[a4paper,margin=2cm]{geometry}
\usepackage{booktabs,graphicx}
\setlength{\parindent}{0pt}
\setlength{\parskip}{1ex}
\begin{document}"""
_SYMBOLS = {
    **{character: "\\" + character for character in "#$%&_{}"},
    # Bare, these could be taken for an argument of the line break before them, or form a ligature.
    **{character: f"{{{character}}}" for character in "[]*`"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "\N{LATIN SMALL LETTER SHARP S}": r"\ss{}",
    "\N{EN DASH}": r"\textendash{}",
    "\N{EM DASH}": r"\textemdash{}",
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))
_GREEK_NAMES = (
    r"\alpha \beta \gamma \delta \varepsilon \zeta \eta \theta \iota \kappa \lambda \mu \nu \xi o "
    r"\pi \rho \varsigma \sigma \tau \upsilon \phi \chi \psi \omega"
)
_GREEK = {chr(0x3B1 + index): f"${name}$" for index, name in enumerate(_GREEK_NAMES.split())}


def document_text(document: Document) -> str:
    blocks = [_PREAMBLE, rf"\section*{{{_escaped(document.title)}}}"]
    blocks += map(_escaped, document.notes)
    for section in document.sections:
        blocks += [rf"\subsection*{{{_escaped(section.title)}}}", *map(_escaped, section.notes)]
        blocks += [*map(table_text, section.tables), *map(_figure, section.pictures), r"\clearpage"]
    return "\n\n".join([*blocks, "\\end{document}\n"])


def table_text(table: Table) -> str:
    """A float, or several where one would not fit on a page."""
    widest = max(len(cell.text) + 3 for row in table.rows for cell in row[table.stubs :])
    most = _MOST_COLUMNS if table.wraps else min(_MOST_COLUMNS, _MOST_CHARACTERS // widest)
    parts = [
        table._replace(groups=[table.groups[i] for i in groups]).columns(columns)
        for columns in _even_parts(range(table.stubs, len(table.header)), most)
        for groups in _pages(table)
    ]
    return "\n".join(_float(part, index) for index, part in enumerate(parts))


def _even_parts(indices: range, most: int) -> list[Sequence[int]]:
    count = math.ceil(len(indices) / most) or 1
    size = math.ceil(len(indices) / count)
    return [indices[part * size : (part + 1) * size] for part in range(count)]


def _pages(table: Table) -> list[list[int]]:
    pages: list[list[int]] = [[]]
    heights = [sum(_height(table, row) for row in group) for group in table.groups]
    for index, height in enumerate(heights):
        if pages[-1] and sum(heights[i] for i in pages[-1]) + height > _MOST_ROWS:
            pages.append([])
        pages[-1].append(index)
    return pages


def _height(table: Table, row: Sequence[Cell]) -> int:
    return 1 + table.wraps * (len(row[-1].text) // _WRAPPED_CHARACTERS)


def _row(table: Table, row: Sequence[Cell]) -> str:
    cells = list(map(_cell, row))
    if _height(table, row) > 1:
        cells[-1] = rf"\parbox[t]{{{_WRAPPED_SHARE}\linewidth}}{{\raggedright {cells[-1]}\strut}}"
    return _line(cells)


def _float(table: Table, index: int) -> str:
    bold = any(cell.best for row in table.rows for cell in row)
    caption = f"{table.title}, continued." if index else table.caption + " Bold is best." * bold
    groups = ["\n".join(_row(table, row) for row in group) for group in table.groups]
    lines = [
        r"\begin{table}[!htbp]",
        r"\centering\small",
        rf"\caption{{{_escaped(caption)}}}",
        rf"\label{{tab:{table.name}{f'-{index + 1}' if index else ''}}}",
        r"\smallskip",
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        rf"\begin{{tabular}}{{{'l' * len(table.header)}}}",
        r"\toprule",
        _line(map(_escaped, table.header)),
        r"\midrule",
        "\n\\addlinespace[2pt]\n".join(groups),
        r"\bottomrule",
        r"\end{tabular}}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _figure(picture: Picture) -> str:
    size = r"width=\linewidth,height=0.85\textheight,keepaspectratio"
    lines = [
        r"\begin{figure}[!htbp]",
        r"\centering",
        rf"\includegraphics[{size}]{{{picture.path('pdf')}}}",
        rf"\caption{{{_escaped(picture.caption)}}}",
        r"\end{figure}",
    ]
    return "\n".join(lines)


def _line(cells: Iterable[str]) -> str:
    return " & ".join(cells) + r" \\"


def _cell(cell: Cell) -> str:
    text = _escaped(cell.text)
    return (rf"\textbf{{{text}}}" if cell.best else text) + (f"~${cell.mark}$" if cell.mark else "")


def _escaped(text: str) -> str:
    spelt = "".join(map(_character, unicodedata.normalize("NFKC", printable(text))))
    return re.sub("-(?=-)", "-{}", spelt).replace(" - ", " $-$ ")


def _character(character: str) -> str:
    if character.isascii() or character in _SYMBOLS:
        return _SYMBOLS.get(character, character)
    letter, *accents = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and letter.isalpha() and len(accents) == 1 and accents[0] in _ACCENTS:
        return f"\\{_ACCENTS[accents[0]]}{{{letter}}}"
    # pdflatex stops at a character that its fonts lack.
    return _GREEK.get(character, f"{{[}}U+{ord(character):04X}{{]}}")
