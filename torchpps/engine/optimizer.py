"""The optimization loop, in the user's hands."""

import copy
import warnings
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchpps import checks
from torchpps.algorithms import Algorithm
from torchpps.engine import concerns
from torchpps.engine.course import Course
from torchpps.files.storage import PathLike, writable
from torchpps.problem.evaluation import Evaluation, Values
from torchpps.problem.problem import Problem
from torchpps.results.result import Result
from torchpps.results.run import Solutions


class Optimizer:
    """Runs `algorithm` on `problem` a generation at a time: `ask`, evaluate, `tell`, until `done`.

    Its arguments mean the same as in `minimize`. A `checkpoint` is resumed if it exists, and is
    written after every `tell`.
    """

    @checks.suggests_options
    def __init__(
        self,
        problem: Problem,
        algorithm: str | Algorithm = "pps-m2m",
        *,
        seeds: int | Iterable[int] = 30,
        evaluations: int = 300_000,
        device: str | torch.device = "auto",
        dtype: torch.dtype | str | None = None,
        compile: bool = False,
        initial: Any = None,
        checkpoint: PathLike | None = None,
    ) -> None:
        self._course = Course(
            problem, algorithm, seeds, evaluations, device, dtype, compile, initial
        )
        self._warned: set[str] = set()
        self._checkpoint = None if checkpoint is None else writable("checkpoint", checkpoint)
        if self._checkpoint is not None:
            self._course.resume(self._checkpoint)

    @property
    def done(self) -> bool:
        """Whether the budget has no room for another generation."""
        return self._course.done

    @property
    def generation(self) -> int:
        """How many generations have been told, the first population included."""
        return self._course.generation

    @property
    def evaluations_used(self) -> int:
        """What each run has used of its budget."""
        return self._course.evaluations_used

    @property
    def device(self) -> torch.device:
        return self._course.search.space.lower.device

    @property
    def settings(self) -> dict[str, Any]:
        """The same as the result's."""
        return copy.deepcopy(self._course.settings)

    @property
    def population(self) -> Solutions:
        """A copy of the working populations, feasible or not, with axes `(runs, points)`."""
        return self._course.population()

    def ask(self) -> Tensor:
        """The points to evaluate next, `(runs, points, variables)`; the same until `tell`."""
        with torch.set_grad_enabled(True):
            return self._course.pending()[1].clone()

    def tell(self, evaluation: Evaluation | Values) -> None:
        """Take the evaluation of the points that `ask` gave, with the same leading axes."""
        self._course.tell(evaluation)
        if self._checkpoint is not None:
            self._course.save(self._checkpoint)

    def result(self) -> Result:
        """The result. Before the budget is spent, it holds the best feasible points so far."""
        course, result = self._course, self._course.result()
        found = course.concerns | concerns.of_values(result)
        if "invalid" in found and course.record and (error := course.record.first_error()):
            found["invalid"] += f", among them calls that raised, first {error!r}"
        generations = course.schedule.generations
        found |= concerns.of_algorithm(result, course.search.algorithm, generations, self.done)
        if new := [text for topic, text in found.items() if topic not in self._warned]:
            self._warned |= set(found)
            warnings.warn(f"{course.problem.name}: {'; '.join(new)}", RuntimeWarning, stacklevel=2)
        return result

    def __repr__(self) -> str:
        settings, generations = self._course.settings, self._course.schedule.generations
        return (
            f"Optimizer({settings['algorithm']['name']} on {settings['problem']['name']}, "
            f"{len(settings['seeds'])} seeds on {self.device}, "
            f"generation {self.generation} of {generations})"
        )


def course_of(optimizer: Optimizer) -> Course:
    return optimizer._course
