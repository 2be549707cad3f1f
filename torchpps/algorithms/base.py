"""What every algorithm is: checked parameters, and pure steps over an explicit state."""

import math
from collections.abc import Hashable
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, ClassVar, NamedTuple, Self

from torch import Tensor

from torchpps.checks import check_options, flag, real_number, whole_number
from torchpps.ops.archive import update_archive
from torchpps.ops.points import Points


class Context(NamedTuple):
    """What an algorithm knows of the problem and of the time."""

    lower: Tensor  # The bounds, repeated for each point: (population, variables).
    upper: Tensor
    span: Tensor
    layout: Any  # The algorithm's own constants.
    key: Tensor  # This generation's place in each run's random stream, (runs, 1).
    progress: Tensor  # The share of the generations that have passed, below 1.
    generations: int
    phase: Hashable
    has_equalities: bool = False  # Known to `_init` only.


class State(NamedTuple):
    population: Points
    archive: Points
    memory: Any  # The algorithm's own tensors, in named tuples, with runs leading.


def parameter(
    default: Any, least: float = 0, most: float = math.inf, *, above: bool = False
) -> Any:
    """A numeric field with its range. `above` excludes `least` itself."""
    return field(default=default, metadata={"least": least, "most": most, "above": above})


@dataclass(frozen=True, kw_only=True)
class Algorithm:
    """The base of all algorithms.

    Attributes:
        population: The points that each run evaluates in a generation, and the most it returns.
        archive: Return the best feasible points ever met, not those of the last population.
    """

    name: ClassVar[str]

    population: int = parameter(300, least=2)
    archive: bool = False

    def __new__(cls, *_: Any, **parameters: Any) -> Self:
        check_options(getattr(cls, "name", ""), parameters, [each.name for each in fields(cls)])
        return super().__new__(cls)

    def __post_init__(self) -> None:
        for each in fields(self):
            value, limits = getattr(self, each.name), each.metadata
            if each.type is bool:
                flag(each.name, value)
            elif value is None and each.type not in (int, float):
                continue
            elif each.type in (int, int | None):
                value = whole_number(each.name, value, least=limits["least"])
            else:
                value = real_number(each.name, value, least=limits["least"], most=limits["most"])
                if limits["above"] and value == limits["least"]:
                    raise ValueError(f"{each.name} must be above {limits['least']}")
            object.__setattr__(self, each.name, value)

    @property
    def _costs(self) -> tuple[int, ...]:
        """A point's evaluations in each generation of a cycle: 1, or 2 with a backward pass."""
        return (1,)

    def _describe(self) -> dict[str, Any]:
        return {"name": self.name, **asdict(self)}

    def _for_run(self, generations: int) -> Self:
        """This algorithm with each field that is None set for a run of that length."""
        wanted = self._run_defaults(generations).items()
        return replace(
            self, **{name: value for name, value in wanted if getattr(self, name) is None}
        )

    def _run_defaults(self, generations: int) -> dict[str, Any]:
        return {}

    def _layout(self, objectives: int) -> Any:
        """Constant tensors, built on the CPU, which the steps find in their context."""
        return None

    def _phase(self, generation: int, generations: int) -> Hashable:
        """Which variant of the steps a generation takes. Each is compiled on its own."""
        return None

    def _reads_device(self, phase: Hashable) -> bool:
        """Whether `_tell` waits for an accelerator, which rules out a CUDA graph."""
        return False

    def _penalty(self, misses: Tensor, violation: Tensor, typical: Tensor) -> Tensor:
        """The violation as this algorithm weighs it.

        `misses` has a last axis of constraints, `violation` is its sum, and `typical` is each
        constraint's size in the first population.
        """
        return violation

    def _init(self, first: Points, context: Context) -> tuple[Points, Any]:
        """The population and memory to start from."""
        raise NotImplementedError

    def _ask(self, state: State, context: Context) -> tuple[Tensor, Any]:
        """The children to evaluate, and a note for `_tell`."""
        raise NotImplementedError

    def _loss(self, state: State, f: Tensor, penalty: Tensor, context: Context) -> Tensor:
        """What to differentiate for each child, in a generation that pays for it."""
        raise NotImplementedError

    def _tell(
        self, state: State, note: Any, children: Points, context: Context
    ) -> tuple[Points, Any]:
        """The next population and memory. After a backward pass, `note` is (note, gradient)."""
        raise NotImplementedError

    def _diagnostics(self, memory: Any) -> dict[str, Tensor]:
        """Values worth watching, each (runs, 1)."""
        return {}

    def _advance(self, state: State, note: Any, children: Points, context: Context) -> State:
        population, memory = self._tell(state, note, children, context)
        archive = update_archive(state.archive, children) if self.archive else state.archive
        return State(population, archive, memory)
