"""A study file, checked in full before anything runs."""

import contextlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from torchpps import checks
from torchpps.algorithms import Algorithm
from torchpps.engine import devices
from torchpps.engine.optimizer import Optimizer
from torchpps.problem.problem import Problem, function_of
from torchpps.results.settings import lasting
from torchpps.study.cell import Cell
from torchpps.study.compilation import compiled_groups, group_of
from torchpps.study.document import read_document
from torchpps.study.entries import STUDY_KEYS, Recipe, blaming, expand_algorithms, expand_problems

_REQUIRED = {
    "problems": '["lircmop7"]',
    "algorithms": '["pps-m2m"]',
    "seeds": "30",
    "evaluations": "300_000",
}


@dataclass(frozen=True)
class Study:
    """Problems and algorithms by label, the settings that they share, and a cell for each pair."""

    problems: dict[str, Recipe]
    algorithms: dict[str, Algorithm]
    settings: dict[str, Any]
    cells: list[Cell]


def read_study(path: Path, *, device: str | None = None, elsewhere: bool = False) -> Study:
    """`device` overrides the file's. `elsewhere` says that it belongs to other machines."""
    document = read_document(path)
    with blaming(str(path)):
        _check_keys(document)
        settings = _shared_settings(document)
        recipes = expand_problems(document["problems"], path.parent)
        algorithms = expand_algorithms(document["algorithms"])
    asked = document.get("device", "auto") if device is None else device
    if elsewhere:
        _check_remote_device(asked)
    else:
        asked = str(devices.choose_device(asked, devices.choose_dtype(settings["dtype"])))

    problems = {label: recipe.build() for label, recipe in recipes.items()}
    groups = {
        (problem, algorithm): group_of(algorithms[algorithm], recipes[problem], problems[problem])
        for algorithm in algorithms
        for problem in problems
    }
    compiled = compiled_groups(list(groups.values()), settings)
    # Cells that share a compilation follow one another, while it is still cached.
    places = {group: place for place, group in enumerate(dict.fromkeys(groups.values()))}
    cells = []
    for (problem, algorithm), group in sorted(groups.items(), key=lambda item: places[item[1]]):
        method, here = algorithms[algorithm], "cpu" if elsewhere else asked
        with blaming(f"{path}: {algorithm} on {problem}"):
            checked = _cell_settings(problems[problem], method, settings, here)
        cells.append(
            Cell(problem, algorithm, recipes[problem], method, checked, asked, group in compiled)
        )
    return Study(recipes, algorithms, settings, cells)


def _check_keys(document: dict[str, Any]) -> None:
    for key in document:
        if key not in STUDY_KEYS:
            raise ValueError(checks.unknown_name("key", key, STUDY_KEYS))
    for key, example in _REQUIRED.items():
        if key not in document:
            raise ValueError(f"{key} is missing; add `{key} = {example}`, above any [[table]]")


def _shared_settings(document: dict[str, Any]) -> dict[str, Any]:
    seeds = checks.seed_list(document["seeds"])
    if "first_seed" in document:
        if isinstance(document["seeds"], list):
            raise ValueError("first_seed goes with a count of seeds; remove it, or the list")
        first = checks.whole_number("first_seed", document["first_seed"])
        seeds = [first + seed for seed in seeds]
    dtype, compile = document.get("dtype"), document.get("compile", "auto")
    if dtype not in (None, *devices.DTYPES):
        raise ValueError(f'dtype must be "float32" or "float64", got {dtype!r}')
    if not isinstance(compile, bool) and compile != "auto":
        raise ValueError(f'compile must be true, false or "auto", got {compile!r}')
    evaluations = checks.whole_number("evaluations", document["evaluations"], least=1)
    return {"seeds": seeds, "evaluations": evaluations, "dtype": dtype, "compile": compile}


def _check_remote_device(device: Any) -> None:
    known = ["auto", "cpu", "cuda", "mps"]
    with contextlib.suppress(RuntimeError):
        if isinstance(device, str) and (device == "auto" or torch.device(device).type in known):
            return
    raise ValueError(checks.unknown_name("device", device, known))


def _cell_settings(
    problem: Problem, algorithm: Algorithm, shared: dict[str, Any], device: str
) -> dict[str, Any]:
    """The settings that a stored cell must have to stand for this one."""
    if function_of(problem) is None:
        raise ValueError("the problem has no function; a study needs one to evaluate")
    options = {key: shared[key] for key in ("seeds", "evaluations", "dtype")}
    return lasting(Optimizer(problem, algorithm, device=device, **options).settings)
