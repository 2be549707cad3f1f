"""The `problems` and `algorithms` of a study file, with suites and sweeps expanded."""

import contextlib
import inspect
import itertools
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, TypeVar

from torchpps.algorithms import Algorithm, get_algorithm
from torchpps.checks import canonical, unknown_name
from torchpps.problem.problem import Problem
from torchpps.study.problem_file import problem_of
from torchpps.study.script import Script, read_script
from torchpps.suites import SUITES, get_problem

Item = TypeVar("Item")
_LONGEST_LABEL = 200
_PROBLEM_NAMES = [*SUITES, *itertools.chain(*SUITES.values())]
_PROBLEM_OPTIONS = [
    parameter.name
    for parameter in inspect.signature(get_problem).parameters.values()
    if parameter.kind is parameter.KEYWORD_ONLY
]
STUDY_KEYS = (
    "problems",
    "algorithms",
    "seeds",
    "evaluations",
    "first_seed",
    "device",
    "dtype",
    "compile",
)


@dataclass(frozen=True)
class Recipe:
    """How any process, on any machine, builds a problem: from its options or its file's source."""

    name: str
    options: dict[str, Any]
    file: Script | None = None

    def build(self) -> Problem:
        return (
            get_problem(self.name, **self.options) if self.file is None else problem_of(self.file)
        )


def expand_problems(entries: Any, folder: Path) -> dict[str, Recipe]:
    """Each problem by its label. Files are relative to `folder`, and are not executed yet."""
    found: dict[str, Recipe] = {}
    for name, label, options in _parts("problems", entries, "options"):
        _check_keys(name, options, _PROBLEM_OPTIONS)
        if name.lower().endswith(".py"):
            file = folder / Path(name.replace("\\", "/")).expanduser()
            if options:
                raise ValueError(f"{', '.join(options)} is for built-in problems; edit {file}")
            recipe = Recipe(file.stem, {}, read_script(file, "problem"))
            _add(found, "problems", label or _checked_label(file.stem), recipe)
            continue
        if canonical(name) not in _PROBLEM_NAMES:
            raise ValueError(unknown_name("problem or suite", name, _PROBLEM_NAMES))
        is_suite = canonical(name) in SUITES
        for member in SUITES[canonical(name)] if is_suite else [name]:
            for chosen, swept in _sweep(options):
                with blaming(member):
                    known = get_problem(member, **chosen).name
                stem = f"{label} {known}" if is_suite else label
                full = _with_values(stem, swept) if label and stem else _with_values(known, chosen)
                _add(found, "problems", full, Recipe(known, chosen))
    return found


def expand_algorithms(entries: Any) -> dict[str, Algorithm]:
    """Each algorithm by its label."""
    found: dict[str, Algorithm] = {}
    for name, label, parameters in _parts("algorithms", entries, "parameters"):
        _check_keys(name, parameters, [field.name for field in fields(get_algorithm(name))])
        for chosen, swept in _sweep(parameters):
            with blaming(label or name):
                algorithm = get_algorithm(name, **chosen)
            _add(found, "algorithms", _with_values(label or algorithm.name, swept), algorithm)
    return found


@contextlib.contextmanager
def blaming(place: str) -> Iterator[None]:
    """Says where in a study a refusal arose."""
    try:
        yield
    except (TypeError, ValueError) as error:
        raise ValueError(f"{place}: {error}") from None


def _check_keys(name: str, values: dict[str, Any], known: Sequence[str]) -> None:
    for key in values:
        if key in STUDY_KEYS:
            raise ValueError(
                f"{key} is for the whole study, not {name}; put it above any [[table]]"
            )
        if key not in known:
            raise ValueError(unknown_name(f"{name} option", key, [*known, "label"]))


def _parts(key: str, entries: Any, group: str) -> Iterator[tuple[str, str | None, dict[str, Any]]]:
    """Each entry's name, label and values, which stand beside the name or under `group`."""
    listed = entries if isinstance(entries, list) else [entries]
    if not listed:
        raise ValueError(f"{key} is empty; list at least one name (see `torchpps list`)")
    for entry in listed:
        values = dict(entry) if isinstance(entry, dict) else {"name": entry}
        name, label = values.pop("name", None), values.pop("label", None)
        if not isinstance(name, str):
            raise ValueError(f"each of {key} must be a name or a table with a name, got {entry!r}")
        grouped = values.pop(group) if isinstance(values.get(group), dict) else {}
        if twice := values.keys() & grouped.keys():
            raise ValueError(f"{name} is given {min(twice)} twice; keep one")
        yield name.strip(), None if label is None else _checked_label(label), values | grouped


def _checked_label(label: Any) -> str:
    text = label.strip() if isinstance(label, str) else ""
    if not 0 < len(text) <= _LONGEST_LABEL or not text.isprintable():
        raise ValueError(
            f"label must be one line of text, 1 to {_LONGEST_LABEL} characters long; got {label!r}"
        )
    return text


def _sweep(values: dict[str, Any]) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """For each combination of the lists among `values`: all the values, and the swept ones."""
    lists = {k: v for k, v in values.items() if isinstance(v, list) and not _is_triplet(k, v)}
    for key, choices in lists.items():
        if not choices:
            raise ValueError(f"{key} is an empty list; give a value, or a list of them to sweep")
    for combination in itertools.product(*lists.values()):
        swept = dict(zip(lists, combination, strict=True))
        yield values | swept, swept


def _is_triplet(key: str, value: list[Any]) -> bool:
    """DAS-CMOP's difficulty is the one option whose single value may be a list."""
    are_shares = all(isinstance(each, int | float) and 0 <= each <= 1 for each in value)
    return key == "difficulty" and len(value) == 3 and are_shares


def _with_values(stem: str, values: dict[str, Any]) -> str:
    words = (f"{key}={json.dumps(value, separators=(',', ':'))}" for key, value in values.items())
    return " ".join([stem, *words])


def _add(found: dict[str, Item], key: str, label: str, item: Item) -> None:
    if label in found:
        raise ValueError(f"{key} holds {label!r} twice; remove one, or give each its own label")
    found[label] = item
