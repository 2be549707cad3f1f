"""The `algorithms` of a study, with sweeps expanded."""

import typing
from collections.abc import Iterator, Sequence
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

from torchpps.algorithms import Algorithm, description, get_algorithm
from torchpps.interop.algorithm_file import class_of, is_factory, is_pymoo
from torchpps.interop.script import read_script
from torchpps.study.spec.entries import (
    Labels,
    check_keys,
    checked_label,
    error_context,
    is_file,
    label_with,
    located,
    parsed_entries,
    sweep,
)
from torchpps.study.spec.recipes import AlgorithmRecipe
from torchpps.study.spec.serialized import SerializedObject
from torchpps.toolkit.parameters import field_type


def expand_algorithms(
    entries: Any, folder: Path, population: int | None
) -> Iterator[tuple[Labels, AlgorithmRecipe]]:
    """Each algorithm with its labels. `population` is for those that set none."""
    parts = list(parsed_entries("algorithms", entries, "parameters"))
    objects = [given for given, label, _ in parts if isinstance(given, Algorithm) and not label]
    for given, label, parameters in parts:
        plain = _algorithm_recipe(given, folder)
        defined = plain.given()
        kind, name = class_of(defined), given if isinstance(given, str) else _name_of(defined)
        varied = [] if label else _varied_parameters(given, objects)
        takes_population = is_factory(defined)
        if issubclass(kind, Algorithm):
            check_keys(name, parameters, [field.name for field in fields(kind)])
            is_stated = "population" in (*parameters, *varied)
            takes_population = _has_default_population(defined) and not is_stated
        elif parameters:
            what = "of pymoo" if is_pymoo(defined) else "a function"
            raise ValueError(f"{name} is {what}; give {min(parameters)} to its constructor")
        for chosen, swept in sweep(parameters, partial(_is_one_value, kind)):
            shared = {"population": population} if population and takes_population else {}
            recipe = AlgorithmRecipe(plain.source, shared | chosen, takes_population)
            with error_context(label or name):
                described = {} if label else recipe.description()
                stem = label or checked_label(described["name"])
            shown = {key: described[key] for key in varied} | swept
            former = described.get("base", stem)
            yield Labels(label_with(stem, shown), label_with(former, shown)), recipe


def _algorithm_recipe(given: Any, folder: Path) -> AlgorithmRecipe:
    if isinstance(given, str):
        if is_file(given):
            return AlgorithmRecipe(read_script(located(given, folder), "algorithm"))
        return AlgorithmRecipe(get_algorithm(given))
    if class_of(given).__module__.startswith("torchpps."):
        return AlgorithmRecipe(given() if isinstance(given, type) else given)
    return AlgorithmRecipe(SerializedObject("algorithm", given))


def _name_of(given: Any) -> str:
    return vars(class_of(given)).get("name", getattr(given, "__name__", type(given).__name__))


def _has_default_population(given: Any) -> bool:
    return getattr(given, "population", None) == getattr(class_of(given), "population", None)


def _varied_parameters(given: Any, objects: Sequence[Algorithm]) -> list[str]:
    """The parameters in which the objects of `given`'s class differ, as in a sweep."""
    alike = [description.describe(each) for each in objects if type(each) is type(given)]
    return [key for one in alike[:1] for key in one if any(x[key] != one[key] for x in alike)]


def _is_one_value(kind: type, key: str, value: list[Any]) -> bool:
    """Whether a list is one value of a tuple field of `kind`, and so not a sweep."""
    declared = _depth_of_type(field_type(kind, key))
    return _depth(value) <= max(declared, _depth(getattr(kind, key, None)))


def _depth(value: Any) -> int:
    return 1 + max(map(_depth, value), default=0) if isinstance(value, list | tuple) else 0


def _depth_of_type(hint: Any) -> int:
    inner = max(map(_depth_of_type, typing.get_args(hint)), default=0)
    return inner + ((typing.get_origin(hint) or hint) in (tuple, list, Sequence))
