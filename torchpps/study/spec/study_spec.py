"""A study's cells, all checked before any of them runs."""

import contextlib
from collections.abc import Hashable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from torchpps import validation
from torchpps.algorithms import Algorithm
from torchpps.engine import auto_device, capacity, devices
from torchpps.engine.budget import SNAPSHOTS
from torchpps.engine.optimizer import Engine
from torchpps.interop.pools import ending_pools
from torchpps.interop.pymoo.rival import Rival
from torchpps.interop.script import Script
from torchpps.problem.problem import (
    Problem,
    function_of,
    known_front,
    may_need_gpu,
    repair_of,
    runs_outside_torch,
)
from torchpps.results.settings import lasting
from torchpps.study.spec.algorithm_entries import expand_algorithms
from torchpps.study.spec.cell import Cell
from torchpps.study.spec.entries import (
    Labels,
    add_once,
    checked_label,
    error_context,
    labels_in_use,
)
from torchpps.study.spec.problem_entries import ProblemEntry, expand_problems, given_front
from torchpps.study.spec.recipes import AlgorithmRecipe, ProblemRecipe
from torchpps.study.storage.folder import has_cells
from torchpps.validation import dtype_name

# At this many evaluations, what compiled steps save covers a compilation in each of a few workers.
_EVALUATIONS_TO_COMPILE = 1_600_000_000


@dataclass(frozen=True)
class StudySpec:
    """Problems and algorithms by label, the settings that they share, and a cell for each pair."""

    problems: dict[str, ProblemRecipe]
    algorithms: dict[str, dict[str, Any]]  # As stored files describe them.
    settings: dict[str, Any]
    cells: list[Cell]
    aliases: dict[str, str]  # Labels by those of earlier releases, which programs may still use.


def make_spec(
    document: dict[str, Any], folder: Path, elsewhere: bool, out: Path | None = None
) -> StudySpec:
    """From the keys of a study file in `folder`, for the study's folder `out`.

    With `elsewhere`, the device is on other machines.
    """
    settings, population = _shared_settings(document), document.get("population")
    if population is not None:
        population = validation.whole_number("population", population, least=2)
    asked = document.get("device", "auto")
    device = _device(asked, settings["dtype"], elsewhere)
    entries = expand_problems(document["problems"], folder)
    algorithms, aliases = _algorithms(document["algorithms"], folder, population, out)
    # Checked on the CPU, which has the same dtypes as CUDA, so as to open no context on a GPU.
    options = {key: settings[key] for key in ("seeds", "evaluations", "snapshots", "dtype")}
    options["device"] = device if device.startswith("mps") and not elsewhere else "cpu"

    groups: dict[Hashable, list[Cell]] = {}
    problem_labels = []
    for label, entry in entries.items():
        with ending_pools(entry.recipe.source):
            compile_key, cells = _cells_on(label, entry, algorithms, options, (str(asked), device))
        problem_labels.append(Labels(_own_label(label, entry, cells[0]), label))
        for cell in cells:
            key = cell.algorithm, str(cell.settings["algorithm"]), compile_key
            groups.setdefault(key, []).append(cell)
    in_use = labels_in_use(problem_labels, lambda label: has_cells(out, problem=label))
    renamed = dict(zip(entries, in_use, strict=True))
    compiled = {key for key, members in groups.items() if _compiles(members, settings)}
    # Cells that share a compilation follow one another, while it is still cached.
    cells = [
        replace(cell, problem=renamed[cell.problem], compile=group in compiled)
        for algorithm in algorithms
        for group, members in groups.items()
        for cell in members
        if cell.algorithm == algorithm
    ]
    recipes = {cell.problem: cell.problem_recipe for cell in cells}
    problems: dict[str, ProblemRecipe] = {}
    for label in in_use:
        add_once(problems, "problems", label, recipes[label])
    described = {label: recipe.description() for label, recipe in algorithms.items()}
    aliases = {
        old: new for old, new in (renamed | aliases).items() if old not in problems | described
    }
    return StudySpec(problems, described, settings, cells, aliases)


def _algorithms(
    entries: Any, folder: Path, population: int | None, out: Path | None
) -> tuple[dict[str, AlgorithmRecipe], dict[str, str]]:
    """Each by its label, and that label by the former one."""
    labels, recipes = zip(*expand_algorithms(entries, folder, population), strict=True)
    found: dict[str, AlgorithmRecipe] = {}
    in_use = labels_in_use(labels, lambda label: has_cells(out, algorithm=label))
    for label, recipe in zip(in_use, recipes, strict=True):
        add_once(found, "algorithms", label, recipe)
    return found, {each.former: label for each, label in zip(labels, in_use, strict=True)}


def _own_label(label: str, entry: ProblemEntry, cell: Cell) -> str:
    """A file's problem is labelled by its name, which is known only once the file has run."""
    if isinstance(entry.recipe.source, Script) and not entry.is_labelled:
        with contextlib.suppress(ValueError):
            name = checked_label(cell.settings["problem"]["name"])
            return name + label.removeprefix(entry.recipe.name.strip())
    return label


def _compiles(group: list[Cell], settings: dict[str, Any]) -> bool:
    """Whether cells that share a compilation use it. On the CPU, the kernels are faster."""
    if settings["compile"] != "auto":
        return settings["compile"]
    work = len(settings["seeds"]) * sum(cell.settings["evaluations"] for cell in group)
    return group[0].planned_device.startswith("cuda") and work >= _EVALUATIONS_TO_COMPILE


def _shared_settings(document: dict[str, Any]) -> dict[str, Any]:
    seeds = validation.seed_list(document["seeds"])
    if "first_seed" in document:
        if isinstance(document["seeds"], list):
            raise ValueError("first_seed goes with a count of seeds; remove it, or the list")
        first = validation.whole_number("first_seed", document["first_seed"])
        seeds = [first + seed for seed in seeds]
    dtype, compile = document.get("dtype"), document.get("compile", "auto")
    if isinstance(dtype, torch.dtype):
        dtype = dtype_name(dtype)
    if dtype not in (None, *devices.DTYPES):
        raise ValueError(f'dtype must be "float32" or "float64", got {dtype!r}')
    if not isinstance(compile, bool) and compile != "auto":
        raise ValueError(f'compile must be true, false or "auto", got {compile!r}')
    evaluations = validation.whole_number("evaluations", document["evaluations"], least=1)
    snapshots = validation.whole_number("snapshots", document.get("snapshots", SNAPSHOTS), least=1)
    counts = {"seeds": seeds, "evaluations": evaluations, "snapshots": snapshots}
    return counts | {"dtype": dtype, "compile": compile}


def _device(device: Any, dtype: str | None, elsewhere: bool) -> str:
    if not elsewhere:
        return str(devices.choose_device(device, devices.choose_dtype(dtype)))
    known = ["auto", "cpu", "cuda", "mps"]
    with contextlib.suppress(RuntimeError):
        is_name = isinstance(device, str | torch.device)
        if is_name and (device == "auto" or torch.device(device).type in known):
            return str(device)
    raise ValueError(validation.unknown_name("device", device, known))


def _cells_on(
    label: str,
    entry: ProblemEntry,
    algorithms: dict[str, AlgorithmRecipe],
    options: dict[str, Any],
    device: tuple[str, str],
) -> tuple[Hashable, list[Cell]]:
    """A key that problems share if they can share a compilation, and the problem's cells.

    They are checked with `options`. `device` is the one that was asked for, and the best it allows.
    """
    recipe, problem = entry.recipe, entry.recipe.build()
    if function_of(problem) is None:
        raise ValueError(f"{label} has no function; a study needs one to evaluate")
    objectives = _objectives(recipe, problem)
    if entry.front is not None:
        with error_context(f"the front of {label}"):
            recipe = replace(recipe, front=given_front(entry.front, problem, objectives).numpy())
    budget = entry.evaluations or options["evaluations"]
    options, cells = options | {"evaluations": budget}, []
    for name, shared_recipe in algorithms.items():
        with error_context(f"{name} on {label}"):
            algorithm_recipe = shared_recipe.for_problem(entry.population, objectives)
            algorithm = algorithm_recipe.build(problem)
            settings = _cell_settings(problem, objectives, algorithm, options)
        stack_key, offspring = None, 1
        planned = _planned(*device, problem, algorithm, settings)
        # A rival from pymoo, a function outside torch and a problem with a repair run alone.
        if not (isinstance(algorithm, Rival) or runs_outside_torch(problem) or repair_of(problem)):
            stack_key = name, str(settings["algorithm"]), problem.variables, objectives, budget
            offspring = len(settings["seeds"]) * algorithm.batch_sizes(problem.variables, budget)[1]
        cell = Cell(
            problem=label,
            algorithm=name,
            problem_recipe=recipe,
            algorithm_recipe=algorithm_recipe,
            settings=settings,
            # For a rival from pymoo, "auto" would mean any GPU that its worker sees.
            device=planned if isinstance(algorithm, Rival) else device[0],
            planned_device=planned,
            compile=False,
            default_dtype=torch.get_default_dtype(),
            stack_key=stack_key,
            offspring=offspring,
        )
        cells.append(cell)
    return (problem.variables, objectives) if recipe.source is None else label, cells


def _planned(
    asked: str, best: str, problem: Problem, algorithm: Algorithm | Rival, settings: dict[str, Any]
) -> str:
    if asked != "auto" or best == "cpu":
        return best
    if isinstance(algorithm, Rival):
        return best if may_need_gpu(problem) else "cpu"
    return "cpu" if auto_device.reason_for_cpu(problem, algorithm, settings) else best


def _objectives(recipe: ProblemRecipe, problem: Problem) -> int | None:
    """Their number, if it can be told without a call of the user's function, which may be slow."""
    if recipe.source is None:
        return int(recipe.options.get("objectives") or problem.evaluate(problem.lower).f.shape[-1])
    if stated := problem.objective_names or problem.reference_point:
        return len(stated)
    front = known_front(problem)
    return None if front is None else front.shape[1]


def _cell_settings(
    problem: Problem, objectives: int | None, algorithm: Algorithm | Rival, options: dict[str, Any]
) -> dict[str, Any]:
    """The settings that a stored cell must match. Refuses a run that cannot fit in memory."""
    if isinstance(algorithm, Rival):
        settings = algorithm.settings(problem, **options)
    else:
        settings = Engine(problem, algorithm, **options).settings
    counts = len(settings["seeds"]), settings["algorithm"]["population"], problem.variables
    with error_context(f"with {objectives or 2:,} objectives"):
        size = capacity.Size(*counts, objectives or 2, devices.DTYPES[settings["dtype"]])
        capacity.runs_at_once(size, torch.device("cpu"))
    return lasting(settings)
