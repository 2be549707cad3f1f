"""What every emitter is."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from torchpps.algorithms.auto.memory import Parents, Search
from torchpps.ops.points import Points


class Proposal(NamedTuple):
    """Points for some of a generation's slots.

    Attributes:
        x: For the slots from `first` on, `(runs, points, variables)`.
        claim: Which of them each run wants evaluated. None for all.
        goals: As in `model_steps.py`. With None, the points stay as they are.
        note: For the emitter's own `tell`.
        passes: The backward passes that the points need, each of which takes one of the last slots.
        loss: As in a `GradientRequest`.
    """

    x: Tensor
    first: int = 0
    claim: Tensor | None = None
    goals: Tensor | None = None
    note: Any = None
    passes: int = 0
    loss: Callable[..., Tensor] | None = None


class Told(NamedTuple):
    """What became of a generation, for one `emitter`. The `note` is that of its proposal."""

    children: Points
    owner: Tensor  # The number of each slot's emitter, (runs, slots).
    emitter: int
    note: Any
    outcome: Any  # That of `populations.py`. None for an emitter that does not compete.

    @property
    def is_own(self) -> Tensor:
        return self.owner == self.emitter


class Emitter(Protocol):
    """A module that may read the whole search, and returns its `own` field of the memory.

    If it `COMPETES`, its points are offered to the subpopulations. If not, they measure something,
    and it is told of them before the selection.
    """

    COMPETES: bool

    def init(self, members: Points, context: Any) -> Any: ...

    def ask(self, search: Search, own: Any, parents: Parents) -> Proposal: ...

    def tell(self, search: Search, own: Any, told: Told) -> Any: ...
