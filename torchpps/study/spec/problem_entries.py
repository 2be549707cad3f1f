"""The `problems` of a study, with suites and sweeps expanded."""

import hashlib
import inspect
import itertools
import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchpps.files.tables import read_front
from torchpps.interop.pools import ending_pools
from torchpps.interop.script import read_script
from torchpps.problem.parameters import as_text, as_values, is_shown_whole
from torchpps.problem.problem import Problem, describe, function_of, known_front, with_front
from torchpps.study.spec.entries import (
    Combination,
    add_once,
    check_keys,
    checked_label,
    error_context,
    is_file,
    label_with,
    located,
    parsed_entries,
    sweep,
)
from torchpps.study.spec.recipes import ProblemRecipe
from torchpps.study.spec.serialized import SerializedObject
from torchpps.suites import SUITES, get_problem, unknown_problem
from torchpps.suites.benchmark import Benchmark
from torchpps.validation import canonical, whole_number

_PROBLEM_NAMES = [*SUITES, *itertools.chain(*SUITES.values())]
_PROBLEM_OPTIONS = [
    parameter.name
    for parameter in inspect.signature(get_problem).parameters.values()
    if parameter.kind is parameter.KEYWORD_ONLY
]
_PROBLEM_KEYS = [*_PROBLEM_OPTIONS, "evaluations", "population", "front"]


@dataclass(frozen=True)
class ProblemEntry:
    """A problem with its own budget, population and front, a path or points, if it has them."""

    recipe: ProblemRecipe
    evaluations: int | None
    population: int | None
    front: Any
    is_labelled: bool  # By the user.


def expand_problems(entries: Any, folder: Path) -> dict[str, ProblemEntry]:
    """Each problem by its label. Files are relative to `folder`."""
    found: dict[str, ProblemEntry] = {}
    for given, label, values in parsed_entries("problems", entries, "options"):
        for full_label, entry in _expanded(given, label, values, folder):
            add_once(found, "problems", full_label, entry)
    return found


def given_front(given: Any, problem: Problem, objectives: int | None) -> Tensor:
    """An entry's front, from a file or an array. `objectives` is None if it is not known yet."""
    if isinstance(given, os.PathLike):
        given = read_front(given, problem.objective_names, objectives)
    front = with_front(problem, given).pareto_front()
    if objectives not in (None, front.shape[1]):
        raise ValueError(f"it has {front.shape[1]} columns; give one for each of {objectives}")
    return front


def _expanded(
    given: str | Problem, label: str | None, values: dict[str, Any], folder: Path
) -> Iterator[tuple[str, ProblemEntry]]:
    """One entry's problems: each member of a suite, with each set of options and parameters."""
    name = given.name if isinstance(given, Problem) else given
    suite = SUITES.get(canonical(given)) if isinstance(given, str) else None
    variants = _take_parameters(given, name, values, folder)
    front = values.pop("front", None)
    if isinstance(front, str | os.PathLike):
        front = located(front, folder)
    if front is not None and (suite or len(variants) > 1):
        several = "is a suite" if suite else "has a sweep of parameters"
        raise ValueError(f"front is for one problem, and {name} {several}; list them apart")
    members: Sequence[str | Problem] = suite or [given]
    for member in members:
        for options, swept in sweep(values, _is_triplet):
            with error_context(str(member) if suite else name):
                sizes = (
                    _take_count(options, "evaluations", 1),
                    _take_count(options, "population", 2),
                )
            recipe = _problem_recipe(member, options, folder)
            if label is None:
                stem = label_with(checked_label(recipe.name), recipe.options | swept)
            else:
                stem = label_with(f"{label} {recipe.name}" if suite else label, swept)
            for parameters, varied in variants:
                shown = parameters if label is None else varied
                words = [stem, *(f"{key}={_label_text(parameters[key])}" for key in shown)]
                own = replace(recipe, parameters=parameters)
                yield " ".join(words), ProblemEntry(own, *sizes, front, label is not None)


def _take_count(options: dict[str, Any], key: str, least: int) -> int | None:
    count = options.pop(key, None)
    return None if count is None else whole_number(key, count, least=least)


def _take_parameters(
    given: str | Problem, name: str, values: dict[str, Any], folder: Path
) -> list[Combination]:
    """Removes the problem's parameters from `values`, and sweeps them. Refuses unknown keys."""
    grouped = values.pop("parameters", {})
    if not isinstance(grouped, Mapping):
        raise ValueError(f"{name}: parameters must be a table such as {{ load = [4, 5] }}")
    beside = {key: values.pop(key) for key in list(values) if key not in _PROBLEM_KEYS}
    is_built_in = isinstance(given, str) and not is_file(given)
    if not (grouped or beside) and (is_built_in or "population" not in values):
        return [({}, {})]
    if is_built_in:
        check_keys(name, beside, _PROBLEM_KEYS)
        raise ValueError(f"{name}: a built-in problem has no parameters; put options beside it")
    recipe = _problem_recipe(given, {}, folder)
    with ending_pools(recipe.source):
        problem = recipe.build()
    declared = problem.parameters
    if "population" in values.keys() & declared.keys() - grouped.keys():
        beside["population"] = values.pop("population")  # It is the problem's own parameter.
    check_keys(name, beside, [*declared, *_PROBLEM_KEYS, "parameters"])
    if twice := beside.keys() & grouped.keys():
        raise ValueError(f"{name} is given {min(twice)} twice; keep one")
    with error_context(name):
        return _sweep_parameters(problem, {**beside, **grouped})


def _sweep_parameters(problem: Problem, given: dict[str, Any]) -> list[Combination]:
    """As JSON has the values. A list is a sweep if it has one axis more than its parameter."""
    declared = problem.parameters

    def is_one_value(name: str, value: list[Any]) -> bool:
        return name not in declared or np.ndim(value) != declared[name].ndim + 1

    listed = {name: as_values(name, value).tolist() for name, value in given.items()}
    combinations = list(sweep(listed, is_one_value))
    problem.with_parameters(**combinations[0][0])  # It refuses another name or shape.
    return combinations


def _label_text(value: Any) -> str:
    """A large array is told from others by a digest."""
    if is_shown_whole(value):
        return as_text(value)
    return f"array-{hashlib.sha256(json.dumps(value).encode()).hexdigest()[:8]}"


def _problem_recipe(given: str | Problem, options: dict[str, Any], folder: Path) -> ProblemRecipe:
    if isinstance(given, str) and not is_file(given):
        if canonical(given) not in _PROBLEM_NAMES:
            raise ValueError(unknown_problem(given))
        with error_context(given):
            name = get_problem(given, **options).name
        return ProblemRecipe(name, json.loads(json.dumps(options, default=lambda x: x.tolist())))
    if options:
        raise ValueError(f"{', '.join(options)} is for built-in problems; edit {given}")
    if isinstance(given, Problem):
        return _object_recipe(given)
    script = read_script(located(given, folder), "problem")
    return ProblemRecipe(script.name, source=script)


def _object_recipe(problem: Problem) -> ProblemRecipe:
    """An unchanged object from `get_problem` counts as the built-in problem of that name."""

    def serialize(each: Problem) -> SerializedObject:
        known_front(each)  # Computed now, or the fingerprint would change when it is first used.
        return SerializedObject("problem", each)

    serialized, function = serialize(problem), function_of(problem)
    if isinstance(function, Benchmark) and function.name in _PROBLEM_NAMES:
        changed = re.findall(r"(\w+)=", describe(problem)["variant"])
        options = {key: getattr(function, key) for key in changed}
        recipe = _problem_recipe(function.name, options, Path())
        if serialize(recipe.build()).fingerprint == serialized.fingerprint:
            return recipe
    return ProblemRecipe(problem.name, source=serialized)


def _is_triplet(key: str, value: list[Any]) -> bool:
    """DAS-CMOP's difficulty is the one option whose single value may be a list."""
    are_shares = all(isinstance(each, int | float) and 0 <= each <= 1 for each in value)
    return key == "difficulty" and len(value) == 3 and are_shares
