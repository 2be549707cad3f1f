"""Which cells `compile = "auto"` compiles. It depends on the study file alone, never on a clock."""

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

from torchpps.algorithms import Algorithm
from torchpps.problem.problem import Problem
from torchpps.study.entries import Recipe

# Rough figures for one CPU core: a cold compilation, and what it saves afterwards.
_SECONDS_TO_COMPILE = 60
_SECONDS_SAVED_PER_EVALUATION = 1.5e-7
# Each worker compiles for itself, so the saving must cover several compilations.
_MARGIN = 4


def group_of(algorithm: Algorithm, recipe: Recipe, problem: Problem) -> Hashable:
    """Equal for cells that share one compilation: the same algorithm on the same shapes."""
    if recipe.file is not None:
        return algorithm, recipe.file  # Its shapes would cost an evaluation, which may be slow.
    return algorithm, problem.variables, problem.evaluate(problem.lower).f.shape[-1]


def compiled_groups(groups: Sequence[Hashable], settings: dict[str, Any]) -> set[Hashable]:
    """The groups to compile, given each cell's group and the study's shared settings."""
    if settings["compile"] != "auto":
        return set(groups) if settings["compile"] else set()
    saved = len(settings["seeds"]) * settings["evaluations"] * _SECONDS_SAVED_PER_EVALUATION
    least = _MARGIN * _SECONDS_TO_COMPILE
    return {group for group, cells in Counter(groups).items() if cells * saved >= least}
