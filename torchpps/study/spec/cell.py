"""A cell: all seeds of one algorithm on one problem."""

import hashlib
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import torch

from torchpps.interop.script import Script
from torchpps.study.spec.recipes import AlgorithmRecipe, ProblemRecipe
from torchpps.study.spec.serialized import SerializedObject


@dataclass(frozen=True, eq=False)
class Cell:
    """Everything that a worker needs. `problem` and `algorithm` are labels."""

    problem: str
    algorithm: str
    recipe: ProblemRecipe
    method: AlgorithmRecipe
    settings: dict[str, Any]
    device: str
    compile: bool
    default_dtype: torch.dtype  # The caller's, since workers do not run the script that sets it.
    shape: Hashable = None  # Equal for cells that can be stacked; None for one that cannot.
    children: int = 1  # The offspring of all its runs in one generation.

    @property
    def labels(self) -> set[str]:
        return {self.problem, self.algorithm}

    @property
    def objects(self) -> list[SerializedObject]:
        sources = self.recipe.source, self.method.source
        return [source for source in sources if isinstance(source, SerializedObject)]

    @property
    def origin(self) -> dict[str, str]:
        """What identifies it besides its settings: a front, or code that is not built in."""
        origin = {}
        if isinstance(self.recipe.source, SerializedObject):
            origin["problem"] = "an object"
        if isinstance(self.method.source, SerializedObject | Script):
            is_file = isinstance(self.method.source, Script)
            origin["algorithm"] = "a file" if is_file else "an object"
        if self.recipe.front is not None:
            origin["front"] = hashlib.sha256(self.recipe.front.tobytes()).hexdigest()[:12]
        return origin

    def __str__(self) -> str:
        return f"{self.algorithm} on {self.problem}"
