"""What the entries of a study's `problems` and `algorithms` share: keys, labels and sweeps."""

import contextlib
import itertools
import json
import os
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from torchpps.interop.algorithm_file import is_algorithm
from torchpps.problem.problem import Problem
from torchpps.validation import unknown_name

Item = TypeVar("Item")
Combination = tuple[dict[str, Any], dict[str, Any]]  # All the values, and the swept ones.
_LONGEST_LABEL = 200
STUDY_KEYS = (
    "problems",
    "algorithms",
    "seeds",
    "evaluations",
    "population",
    "first_seed",
    "snapshots",
    "device",
    "dtype",
    "compile",
)


class Labels(NamedTuple):
    """An entry's label, and the one that it had before format 4: its file's or its base's name."""

    own: str
    former: str


@contextlib.contextmanager
def error_context(place: str) -> Iterator[None]:
    """Puts `place` in front of the message of a ValueError or TypeError."""
    try:
        yield
    except (TypeError, ValueError) as error:
        raise ValueError(f"{place}: {error}") from None


def is_file(name: str) -> bool:
    return name.lower().endswith(".py")


def located(path: str | os.PathLike[str], folder: Path) -> Path:
    """`path` relative to `folder`, also if it was written on Windows."""
    return folder / Path(os.fspath(path).strip().replace("\\", "/")).expanduser()


def check_keys(name: str, values: dict[str, Any], known: Sequence[str]) -> None:
    for key in (key for key in values if key not in known):
        if key in STUDY_KEYS:
            raise ValueError(
                f"{key} is for the whole study, not {name}; put it above any [[table]]"
            )
        raise ValueError(unknown_name(f"{name} option", key, [*known, "label"]))


def parsed_entries(
    key: str, entries: Any, group: str
) -> Iterator[tuple[Any, str | None, dict[str, Any]]]:
    """Each entry's name or object, label and values, which stand beside it or under `group`."""
    listed = entries if isinstance(entries, list) else [entries]
    if not listed:
        raise ValueError(f"{key} is empty; list at least one name (see `torchpps list`)")
    for entry in listed:
        values = dict(entry) if isinstance(entry, Mapping) else {"name": entry}
        given, label = values.pop("name", None), values.pop("label", None)
        if isinstance(given, str | os.PathLike):
            given = os.fspath(given).strip()
        elif not (isinstance(given, Problem) if key == "problems" else is_algorithm(given)):
            kind = "a Problem" if key == "problems" else "an algorithm"
            raise ValueError(
                f"each of {key} must be a name, a .py file, {kind}, or a table with one of them "
                f"as its name; got {entry!r}"
            )
        grouped = values.pop(group) if isinstance(values.get(group), dict) else {}
        if twice := values.keys() & grouped.keys():
            raise ValueError(f"{given} is given {min(twice)} twice; keep one")
        yield given, None if label is None else checked_label(label), values | grouped


def checked_label(label: Any) -> str:
    text = label.strip() if isinstance(label, str) else ""
    # Spaces of every kind are fine, and so are the joiners that some scripts need.
    is_plain = all(unicodedata.category(each) not in ("Cc", "Cs", "Zl", "Zp") for each in text)
    if not 0 < len(text) <= _LONGEST_LABEL or not is_plain:
        raise ValueError(
            f"label must be one line of text, 1 to {_LONGEST_LABEL} characters long; got {label!r}"
        )
    return text


def sweep(
    values: dict[str, Any], is_one_value: Callable[[str, list[Any]], bool]
) -> Iterator[Combination]:
    """Each combination of the lists among `values`."""
    lists = {k: v for k, v in values.items() if isinstance(v, list) and not is_one_value(k, v)}
    for key, choices in lists.items():
        if not choices:
            raise ValueError(f"{key} is an empty list; give a value, or a list of them to sweep")
    for combination in itertools.product(*lists.values()):
        swept = dict(zip(lists, combination, strict=True))
        yield values | swept, swept


def label_with(stem: str, values: dict[str, Any]) -> str:
    """Such as "pps-m2m regions=5"."""

    def text(value: Any) -> str:
        return json.dumps(value, separators=(",", ":"), default=lambda array: array.tolist())

    return " ".join([stem, *(f"{key}={text(value)}" for key, value in values.items())])


def add_once(found: dict[str, Item], key: str, label: str, item: Item) -> None:
    if label in found:
        raise ValueError(f"{key} holds {label!r} twice; remove one, or give each its own label")
    found[label] = item


def labels_in_use(entries: Sequence[Labels], has_cells: Callable[[str], bool]) -> list[str]:
    """The former label stays if the folder has cells under it, or if the own one is not unique."""
    uses = Counter(entry.own for entry in entries)
    return [
        former if uses[own] > 1 or (former not in uses and has_cells(former)) else own
        for own, former in entries
    ]
