"""What every algorithm is: checked parameters, and pure steps over an explicit state."""

from collections.abc import Hashable
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Generic, NamedTuple, Self

from torch import Tensor
from typing_extensions import TypeVar

from torchpps.algorithms.parameters import checked_value, parameter, require_dataclass
from torchpps.checks import check_options
from torchpps.ops.archive import empty_archive, update_archive
from torchpps.ops.points import Points, sum_columns
from torchpps.ops.variation import Box

Memory = TypeVar("Memory", default=Any)
Note = TypeVar("Note", default=Any)
Layout = TypeVar("Layout", default=Any)


class Context(NamedTuple, Generic[Layout]):
    """What an algorithm knows of the problem and of the time.

    Attributes:
        lower: The bounds, `(runs, 1, variables)`. An integer's lie half a unit further out.
        upper: Likewise.
        span: Their difference.
        is_integer: Which variables are rounded before they are evaluated, in the same shape.
        is_equality: Which constraints are equalities, `(runs, 1, constraints)`.
        tolerance: How far from 0 each equality may be, and 0 for the other constraints.
        key: This generation's place in each run's random stream, `(runs, 1)`.
        progress: The share of the generations that have passed, below 1, as a tensor.
        generations: How many there are, the first included.
        children: How many points `ask` must give for each run.
        layout: What the algorithm's `layout` returned, on the device.
        step: "init", "ask" or "tell".
        phase: For a built-in algorithm, which variant of its steps this generation takes.
    """

    lower: Tensor
    upper: Tensor
    span: Tensor
    is_integer: Tensor
    is_equality: Tensor
    tolerance: Tensor
    key: Tensor
    progress: Tensor
    generations: int
    children: int
    layout: Layout
    step: str
    phase: Hashable


def box_of(context: Context) -> Box:
    return Box(context.lower, context.upper, context.span)


class Task(NamedTuple):
    """What is fixed for a whole run, once the first points have been evaluated."""

    variables: int
    objectives: int
    constraints: int
    equalities: int
    children: int
    generations: int
    has_integers: bool
    has_reals: bool
    has_autograd: bool

    @property
    def jacobian_cost(self) -> int:
        """In evaluations, at one point: a forward pass, and a backward pass for each row."""
        return 1 + self.objectives + self.constraints

    @property
    def trial_cost(self) -> int:
        """Of holding one Jacobian against measured values, before the first is used."""
        return self.jacobian_cost + 3


def relative_penalty(misses: Tensor, violation: Tensor, typical: Tensor) -> Tensor:
    """A violation in which each constraint is measured against its `typical` miss."""
    # The floor keeps a tiny miss of a huge constraint from rounding to feasible.
    return sum_columns(misses / typical).clamp(min=violation.detach().sign() * 1e-30)


class State(NamedTuple, Generic[Memory]):
    """What the runs carry from one generation to the next.

    Attributes:
        population: The points that `init` or the last `tell` returned.
        archive: With `archive=True`, the best feasible points met, followed by invalid ones.
        memory: The algorithm's own tensors, with runs leading, in tuples, dicts or dataclasses.
    """

    population: Points
    archive: Points
    memory: Memory


@dataclass(frozen=True, kw_only=True)
class Algorithm(Generic[Memory, Note, Layout]):
    """The base of all algorithms: a frozen dataclass of parameters with `init`, `ask` and `tell`.

    The steps are pure functions of tensors whose leading axis is the runs. `check_algorithm` tests
    a subclass against the rules.

    Attributes:
        population: The most points that a run returns, and usually those of a generation too.
        archive: Return the best feasible points ever met, not those of the last population.
    """

    name: ClassVar[str]
    _reads_constraints: ClassVar[bool] = False  # Each one's value, and not only the penalty.

    population: int = parameter(300, least=2)
    archive: bool = False

    def __new__(cls, *_: Any, **parameters: Any) -> Self:
        require_dataclass(cls)
        check_options(getattr(cls, "name", ""), parameters, [each.name for each in fields(cls)])
        return super().__new__(cls)

    def __post_init__(self) -> None:
        for each in fields(self):
            value = checked_value(type(self), each.name, getattr(self, each.name))
            object.__setattr__(self, each.name, value)

    def batch_sizes(self, variables: int, evaluations: int) -> tuple[int, int]:
        """How many points a run evaluates at its start, and how many in each later generation."""
        return self.population, self.population

    def layout(self, objectives: int) -> Layout:
        """Constant tensors such as weights, built once on the CPU, for `context.layout`."""
        return None  # type: ignore[return-value]

    def init(self, first: Points, context: Context[Layout]) -> tuple[Points, Memory]:
        """The population and the memory to start from, given the first, random points."""
        raise NotImplementedError

    def ask(self, state: State[Memory], context: Context[Layout]) -> tuple[Tensor, Note]:
        """The children, `(runs, context.children, variables)`, and a note for `tell`."""
        raise NotImplementedError

    def tell(
        self, state: State[Memory], note: Note, children: Points, context: Context[Layout]
    ) -> tuple[Points, Memory]:
        """The next population and memory, in the same shapes as the last."""
        raise NotImplementedError

    def diagnostics(self, memory: Memory) -> dict[str, Tensor]:
        """Values for the history and for TensorBoard, each `(runs, 1)`."""
        return {}

    # The rest is for the built-in algorithms. The engine reaches it through `Hooks`.

    @property
    def _costs(self) -> tuple[int, ...]:
        """A point's evaluations in each generation of a cycle: 1, or 2 with a backward pass."""
        return (1,)

    def _for_run(self, generations: int, children: int) -> Self:
        """This algorithm with each field that is None set for a run of that size."""
        wanted = self._run_defaults(generations, children).items()
        unset = {name: value for name, value in wanted if getattr(self, name) is None}
        return replace(self, **unset) if unset else self

    def _objective_defaults(self, objectives: int) -> dict[str, Any]:
        """What the fields that follow the number of objectives are where they are None."""
        return {}

    def _run_defaults(self, generations: int, children: int) -> dict[str, Any]:
        return {}

    def _layout_for(self, task: Task) -> Layout:
        return self.layout(task.objectives)

    def _scratch_numbers(self, task: Task, has_kernels: bool) -> int:
        """The numbers that a step holds for each run, beyond what every algorithm does."""
        return 0

    def _phase(self, generation: int, generations: int, layout: Any = None) -> Hashable:
        """Which variant of the steps a generation takes. Each is compiled on its own."""
        return None

    def _reads_device(self, phase: Hashable) -> bool:
        """Whether `tell` may wait for an accelerator, which rules out a CUDA graph."""
        return True

    def _penalty(self, misses: Tensor, violation: Tensor, typical: Tensor) -> Tensor:
        """The violation as this algorithm weighs it.

        `misses` has a last axis of constraints, `violation` is its sum, and `typical` is each
        constraint's size in the first population.
        """
        return violation

    def _loss(
        self, state: State[Memory], f: Tensor, penalty: Tensor, context: Context[Layout]
    ) -> Tensor:
        """What to differentiate for each child, in a generation that pays for it."""
        raise NotImplementedError

    def _to_differentiate(self, note: Note, context: Context[Layout]) -> Tensor | None:
        """One point a run whose Jacobian is wanted. The last children are dropped to pay."""
        return None

    def _with_gradient(self, note: Note, gradient: Tensor) -> Note:
        """The note that `tell` gets after either kind of backward pass."""
        raise NotImplementedError

    def _first_archive(self, first: Points) -> Points:
        return update_archive(empty_archive(first, self.population), first)

    def _next_archive(self, archive: Points, children: Points) -> Points:
        return update_archive(archive, children) if self.archive else archive

    def _best_so_far(self, state: State[Memory]) -> Points:
        return state.archive if self.archive else update_archive(state.archive, state.population)
