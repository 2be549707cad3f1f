"""Adds the runs in other tools' tables to a study's."""

import math
import unicodedata
import warnings
from collections.abc import Iterable
from pathlib import Path

from torchpps.checks import canonical, unknown_name
from torchpps.files.tables import Row, Table, read_table
from torchpps.report.scores import METRICS, Score, Scores, find_label

_HEADINGS = {
    "problem": ("problem",),
    "algorithm": ("algorithm",),
    "seed": ("seed", "run"),
    "igd": ("igd",),
    "hv": ("hv", "hypervolume"),
    "feasible": ("feasible",),
}
_TRUTHS = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}
_INFEASIBLE = Score(math.inf, 0.0, False)


def join_files(scores: Scores, files: Iterable[Path]) -> None:
    """Add each file's runs to `scores`. An algorithm may be spread over several files."""
    own = set(scores.algorithms)
    for file in files:
        _join(scores, read_table(file), own)
    # They may be one algorithm spelt two ways, or two such as "GA" and "GA+"; only the user knows.
    spellings: dict[str, str] = {}
    for label in scores.algorithms[len(own) :]:
        first = spellings.setdefault(canonical(unicodedata.normalize("NFKC", label)), label)
        if first != label:
            warnings.warn(
                f"{first!r} and {label!r} count as two algorithms; if they are one, spell it alike",
                stacklevel=2,
            )


def _join(scores: Scores, table: Table, own: set[str]) -> None:
    columns = _columns(table)
    names = dict.fromkeys(_text(table, row, columns["problem"]) for row in table.rows)
    problems = {name: find_label(name, scores.problems) for name in names}
    strangers = [name for name, problem in problems.items() if problem is None]
    if len(strangers) == len(problems):
        advice = unknown_name("problem", strangers[0], scores.problems)
        raise ValueError(f"{table.path} has none of the study's problems: {advice}")
    for row in table.rows:
        if (problem := problems[row.cells[columns["problem"]]]) is None:
            continue
        algorithm = _text(table, row, columns["algorithm"])
        if algorithm in own:
            algorithm += f" ({table.path.stem})"
        if algorithm in own:
            raise ValueError(f"{table.path}: the study has an algorithm {algorithm!r}; rename it")
        if algorithm not in scores.algorithms:
            scores.algorithms.append(algorithm)
        cell = scores.runs.setdefault((problem, algorithm), {})
        seed = _text(table, row, columns["seed"]).removesuffix(".0")
        score = _score(table, row, columns)
        place = f"{table.path}, line {row.line}"
        if seed in cell:
            raise ValueError(
                f"{place} repeats seed {seed} of {algorithm!r} on {problem}; list each run once"
            )
        if cell and _known(score) != _known(next(iter(cell.values()))):
            raise ValueError(
                f"{place}: only some runs of {algorithm!r} on {problem} have an empty igd or hv; "
                "give an infeasible run an igd of inf and an hv of 0"
            )
        cell[seed] = score
    if strangers:
        warnings.warn(
            f"{table.path}: left out the problems that the study lacks: "
            + ", ".join(map(repr, strangers)),
            stacklevel=2,
        )


def _columns(table: Table) -> dict[str, int]:
    # "IGD+" is another metric, although it differs only in punctuation.
    header = [canonical(heading.replace("+", "plus")) for heading in table.header or ()]
    columns = {}
    for key, spellings in _HEADINGS.items():
        present = [spelling for spelling in spellings if spelling in header]
        if present:
            if header.count(present[0]) > 1:
                raise ValueError(f"{table.path} has several columns named {key!r}; keep one")
            columns[key] = header.index(present[0])
    missing = [key for key in ("problem", "algorithm", "seed") if key not in columns]
    if not any(metric.key in columns for metric in METRICS):
        missing.append("igd or hv")
    if missing:
        raise ValueError(
            f"{table.path} has no column for {', '.join(missing)}; it needs a row a run, "
            "under the header problem,algorithm,seed,igd,hv"
        )
    return columns


def _text(table: Table, row: Row, column: int) -> str:
    if not row.cells[column]:
        raise ValueError(f"{table.place(row, column)} is empty; fill it in on every row")
    return row.cells[column]


def _score(table: Table, row: Row, columns: dict[str, int]) -> Score:
    igd, hv = (_value(table, row, columns.get(metric.key)) for metric in METRICS)
    if hv == math.inf:
        raise ValueError(f"{table.place(row, columns['hv'])} is infinite; write 0 if infeasible")
    stated = _feasible(table, row, columns.get("feasible"))
    if stated is False or any(value is not None and not value < math.inf for value in (igd, hv)):
        if stated or (stated is None and any(v and v < math.inf for v in (igd, hv))):
            raise ValueError(
                f"{table.path}, line {row.line} is partly feasible and partly not; "
                "give an infeasible run an igd of inf and an hv of 0"
            )
        return _INFEASIBLE._replace(**{m.key: None for m in METRICS if m.key not in columns})
    # A hypervolume of 0 alone does not tell: the points may lie beyond the reference point.
    return Score(igd, hv, True if stated or igd is not None or hv else None)


def _value(table: Table, row: Row, column: int | None) -> float | None:
    if column is None or not row.cells[column]:
        return None
    value = table.number(row, column)
    if value < 0:
        raise ValueError(f"{table.place(row, column)}: {value} is negative; check its sign")
    return value


def _feasible(table: Table, row: Row, column: int | None) -> bool | None:
    if column is None or not row.cells[column]:
        return None
    text = row.cells[column].lower()
    if text not in _TRUTHS:
        raise ValueError(f"{table.place(row, column)}: expected 1 or 0, got {text!r}")
    return _TRUTHS[text]


def _known(score: Score) -> tuple[bool, bool]:
    return score.igd is not None, score.hv is not None
