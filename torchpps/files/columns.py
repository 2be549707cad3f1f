"""Which of a table's columns hold the named variables or objectives, in a file or in memory."""

import difflib
import functools
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

from torchpps.files.headings import UNIT, split_limits
from torchpps.validation import canonical

_NUMBERED = re.compile(r"(\D*)(\d+)")
_ROW_NUMBERS = ("", "Unnamed: 0")  # As pandas and R head them.


def match_columns(
    source: str, header: Sequence[str] | None, cells: Sequence[Any], names: Sequence[str]
) -> list[int]:
    """The column of each name: by the header if that has them all, and otherwise in order.

    `cells` has the values of each column. Case, punctuation and units are ignored.
    """
    columns = list(range(len(cells)))
    if header and header[0] in _ROW_NUMBERS:
        columns = columns[1:]
    found = headed(source, header, cells, names) if header else {}
    if header and len(columns) == len(names):
        found |= _headed_with_bare_units(header, names, found)
    if header and len(found) == len(names):
        _refuse_further_numbers(source, header, names)
        return [found[name] for name in names]
    wanted = ", ".join(names if len(names) <= 8 else [*names[:3], "...", names[-1]])
    if header and found and len(columns) != len(names):
        raise ValueError(no_column(source, "", next(n for n in names if n not in found), header))
    if len(columns) != len(names):
        raise ValueError(
            f"{source} has {len(columns)} columns, expected {len(names)} ({wanted}); keep "
            "just those or name them in a header, and use semicolons with decimal commas"
        )
    if header and (stray := _out_of_place(header, columns, names, found)) is not None:
        raise ValueError(
            f"{source} has {header[columns[stray]]!r} where {names[stray]!r} is expected; "
            f"name every column in the header ({wanted})"
        )
    return columns


def no_column(source: str, kind: str, name: str, header: Sequence[str]) -> str:
    """The message for a missing column. `kind` is such as "the objective "."""
    near = difflib.get_close_matches(name, header, n=1)
    remedy = f"if {near[0]!r} is meant, rename it" if near else f"it has {listed(header)}"
    return f"{source} has no column for {kind}{name!r}; {remedy}"


def listed(words: Sequence[Any], most: int = 8) -> str:
    """For a message, which must stay short however many there are."""
    more = f" and {len(words) - most:,} more" * (len(words) > most)
    return f"{[word[:60] if isinstance(word, str) else word for word in words[:most]]}{more}"


def names_among(row: Sequence[str], names: Sequence[str]) -> dict[str, int]:
    """The columns in which a row of a file bears any of the names."""
    found = headed("", row, [None] * len(row), names)
    return found | _headed_with_bare_units(row, names, found)


@functools.lru_cache(maxsize=64)
def _order_by_name(source: str, labels: tuple[str, ...], names: tuple[str, ...]) -> tuple[int, ...]:
    """The column of each name, among as many `labels`. Labels that are no names count by place."""
    found = headed(source, labels, range(len(labels)), names)
    found |= _headed_with_bare_units(labels, names, found)
    if len(found) == len(names):
        return tuple(found[name] for name in names)
    if any(names[column] != name for name, column in found.items()):
        raise ValueError(
            f"{source} has the columns {list(labels)}, which match {list(names)} only in part and "
            "in another order; give every column its name, or give a plain array"
        )
    return tuple(range(len(names)))


def in_order_of(source: str, values: Any, labels: tuple[str, ...] | None, names: Any) -> Any:
    """An array or tensor whose last axis has `labels`, in the order of `names` if there are any."""
    if not (labels and names and values.shape[-1:] == (len(labels),) == (len(names),)):
        return values
    return values[..., list(_order_by_name(source, labels, tuple(names)))]


def named_rows(source: str, given: Any, names: Sequence[str] | None) -> Any:
    """The objectives' rows in a DataFrame, a Series, a dict or a list of dicts; else `given`.

    Without `names`, the table tells how many objectives there are.
    """
    if (table := as_columns(given)) is None:
        return given
    header, cells = table
    names = names or default_objective_names(header, len(cells))
    return list(zip(*(cells[i] for i in match_columns(source, header, cells, names)), strict=True))


def default_objective_names(header: Sequence[str] | None, width: int) -> list[str]:
    """f1, f2, ...: as many as the header has of that kind, or else one for each column."""
    count = sum(bool(re.fullmatch(r"f\d+", _key(heading))) for heading in header or ())
    count = count or width - bool(header and header[0] in _ROW_NUMBERS)
    return [f"f{number}" for number in range(1, count + 1)]


def as_columns(given: Any) -> tuple[list[str] | None, list[list[Any]]] | None:
    """The header and the columns of a table in memory. None for anything else."""
    if isinstance(given, list | tuple) and given and hasattr(given[0], "items"):
        keys = dict.fromkeys(name for row in given for name, _ in row.items())
        given = {name: [row.get(name) for row in given] for name in keys}
    if getattr(getattr(given, "dtype", None), "names", None):  # A structured array.
        given = {name: given[name] for name in given.dtype.names}
    if hasattr(given, "items"):
        items = list(given.items())
    elif hasattr(given, "columns"):
        items = [(name, given[name]) for name in given.columns]
    else:
        return None
    cells = [values.tolist() if hasattr(values, "tolist") else values for _, values in items]
    cells = [[v] if isinstance(v, str) or not hasattr(v, "__iter__") else list(v) for v in cells]
    is_named = any(isinstance(name, str) for name, _ in items)
    return [str(name) for name, _ in items] if is_named else None, cells


def headed(
    source: str, header: Sequence[str], cells: Sequence[Any], names: Sequence[str]
) -> dict[str, int]:
    """The columns that bear the names, by the strictest spelling that finds each."""
    found: dict[str, int] = {}
    for spelling in (str.strip, _folded, _key, _key_without_limits):
        if len(found) == len(names):
            break
        free: dict[str, list[int]] = {}
        for column in sorted(set(range(len(header))) - set(found.values())):
            free.setdefault(spelling(header[column]), []).append(column)
        wanted: dict[str, list[str]] = {}
        for name in (name for name in names if name not in found):
            wanted.setdefault(spelling(name), []).append(name)
        for spelled, (name, *alike) in wanted.items():
            if not alike and (columns := free.get(spelled)):
                if any(cells[column] != cells[columns[0]] for column in columns[1:]):
                    raise ValueError(
                        f"{source} has {len(columns)} columns named {name!r}; rename one"
                    )
                found[name] = columns[0]
    return found


def _headed_with_bare_units(
    header: Sequence[str], names: Sequence[str], taken: Mapping[str, int]
) -> dict[str, int]:
    """The columns headed as in `width_mm` or `Width / mm`, where only one column can be meant."""
    stems: dict[str, list[int]] = {}
    for column in set(range(len(header))) - set(taken.values()):
        stem = re.sub(r"(\s*[,/]|\s+in\s).*$|[\s_]+[^\s_\d][^\s_]*$", "", header[column])
        stems.setdefault(_key(stem), []).append(column)
    keys = {_key(name): name for name in names if name not in taken}
    if len(keys) + len(taken) < len(names):
        return {}
    return {name: stems[key][0] for key, name in keys.items() if len(stems.get(key, ())) == 1}


def _out_of_place(
    header: Sequence[str], columns: list[int], names: Sequence[str], found: Mapping[str, int]
) -> int | None:
    """The first place whose heading shows that the columns are not in the order of `names`."""
    if series := _series([header[column] for column in columns]):
        stray = next((i for i, n in enumerate(sorted(series[1])) if series[1][i] != n), None)
        # Tools count x and f from 0 or from 1, so there only the order of the numbers tells.
        if stray is not None or _series(names):
            return stray
    owners = {column: name for name, column in found.items()}
    keys = {name: _key(name) for name in names}
    for own, column in zip(names, columns, strict=True):
        # A heading such as "beam width" speaks of a name without bearing it.
        heading = _key(header[column])
        mentioned = [name for name, key in keys.items() if len(key) > 2 and key in heading]
        if mentioned and keys[own] not in heading:
            owners.setdefault(column, mentioned[0])
    return next((i for i, c in enumerate(columns) if owners.get(c, names[i]) != names[i]), None)


def _refuse_further_numbers(source: str, header: Sequence[str], names: Sequence[str]) -> None:
    """A column f3 beside f1 and f2 shows a table that was made for another problem."""
    if (series := _series(names)) and series[0] in ("x", "f"):
        for heading in header:
            other = _series([heading])
            if other and other[0] == series[0] and other[1][0] not in series[1]:
                raise ValueError(
                    f"{source} has a column {heading!r}, but the problem has only {names[0]} to "
                    f"{names[-1]}; check that the table is for this problem, or drop the column"
                )


def _series(headings: Sequence[str]) -> tuple[str, list[int]] | None:
    """The stem and the numbers of headings such as x1, x2, x3."""
    parts = [found for each in headings if (found := _NUMBERED.fullmatch(_key(each)))]
    if len(parts) < len(headings) or len({found[1] for found in parts}) != 1:
        return None
    return parts[0][1], [int(found[2]) for found in parts]


def _folded(name: str) -> str:
    return name.strip().casefold()


@functools.lru_cache(maxsize=4096)
def _key_without_limits(heading: str) -> str:
    """Also without a unit as in `Width / mm`, `width, mm`, `width in mm` or `heat °C`."""
    return _key(re.sub(r"( /|,| in) \S+$|\s°\w$", "", split_limits(heading)[0]))


@functools.lru_cache(maxsize=4096)
def _key(name: str) -> str:
    return canonical(UNIT.sub("", unicodedata.normalize("NFKC", name))) or name.strip()
