"""What every emitter is."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from torchpps.algorithms.auto.layout import Layout
from torchpps.algorithms.auto.memory import Memory
from torchpps.ops.points import Points
from torchpps.toolkit.context import Context, State


class Proposal(NamedTuple):
    """Points for some of a generation's slots.

    Attributes:
        x: For the slots from `first` on, `(runs, points, variables)`.
        claim: Which of them each run wants evaluated. None for all.
        note: For the emitter's own `tell`.
        passes: The backward passes that the points need, each of which takes one of the last slots.
        loss: As in a `GradientRequest`.
    """

    x: Tensor
    first: int = 0
    claim: Tensor | None = None
    note: Any = None
    passes: int = 0
    loss: Callable[..., Tensor] | None = None

    @property
    def slots(self) -> slice:
        return slice(self.first, self.first + self.x.shape[1])


class Told(NamedTuple):
    """A generation's outcome, for one emitter.

    Attributes:
        is_own: The slots whose points came from it, `(runs, slots)`.
        main: What the constrained subpopulation made of them. None before it has selected.
        gain: How much each child improved the subpopulations.
    """

    children: Points
    is_own: Tensor
    main: Any = None
    gain: Any = None


class Emitter:
    """It keeps its state in a field of the `Memory`, which `memory.py` starts.

    Attributes:
        competes: Whether its points are offered to the subpopulations. If not, they measure
            something, and it is told of them before the selection.
    """

    competes = True

    def is_due(self, context: Context[Layout]) -> bool:
        """Whether it takes part in this phase. That is the same for all runs."""
        raise NotImplementedError

    def ask(self, state: State[Memory], context: Context[Layout]) -> Proposal:
        raise NotImplementedError

    def tell(
        self, state: State[Memory], note: Any, told: Told, context: Context[Layout]
    ) -> State[Memory]:
        raise NotImplementedError


def with_memory(state: State[Memory], **fields: Any) -> State[Memory]:
    return State(state.population, state.archive, state.memory._replace(**fields))
