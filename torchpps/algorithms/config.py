"""What the engine tells an algorithm before a run, and what the algorithm answers."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from torch import Tensor

from torchpps.ops.archive import update_archive
from torchpps.ops.discrete import Discrete
from torchpps.ops.points import Points, sum_columns
from torchpps.surrogate.model import Background


class Design(NamedTuple):
    """How a run starts, and what its generations cost. This is asked before anything is evaluated.

    Attributes:
        least: How many points the start needs, among which known points count.
        most_known: How many known points `init` can use. With 0 it gets exactly the first of
            `batch_sizes`, and otherwise these beside those of generation 0.
        is_stratified: Draw a Latin hypercube with no point twice, and not independent points.
        costs: What each generation of a repeating cycle may cost, in units of `context.children`.
        surrogate_seconds: Roughly, what each run spends on models, which work on the CPU.
    """

    least: int
    most_known: int = 0
    is_stratified: bool = False
    costs: tuple[int, ...] = (1,)
    surrogate_seconds: float = 0.0


class Task(NamedTuple):
    """The sizes and kinds of a run, which are known once its first points have been evaluated."""

    variables: int
    objectives: int
    constraints: int
    equalities: int  # They are the last constraints.
    children: int
    generations: int
    has_integers: bool
    has_reals: bool
    has_autograd: bool
    has_kernels: bool
    is_noisy: bool = False
    orderings: tuple[tuple[int, ...], ...] = ()  # The variables that hold each one's random keys.
    discrete: tuple[Discrete, ...] = ()
    budget: int = 0
    start_size: int = 0  # The most points that `init` gets.
    background: Background | None = None  # Known points that are for a surrogate alone.

    @property
    def jacobian_cost(self) -> int:
        """In evaluations, at one point: a forward pass, and a backward pass for each row."""
        return 1 + self.objectives + self.constraints

    @property
    def gradient_check_cost(self) -> int:
        """Of comparing one Jacobian with a central difference."""
        return self.jacobian_cost + 3


def relative_violation(violations: Tensor, total: Tensor, scale: Tensor) -> Tensor:
    """The sum of the violations, each divided by its constraint's `scale`."""
    # The floor keeps a tiny violation of a huge constraint from rounding to feasible.
    return sum_columns(violations / scale).clamp(min=total.detach().sign() * 1e-30)


class Config(NamedTuple):
    """How the engine runs an algorithm on one task.

    Attributes:
        layout: Constant tensors for `context.layout`, on the CPU.
        phase: From a generation's number, which variant of the steps it takes. Each variant is
            compiled and captured on its own.
        is_eager: Whether the steps of a phase are never compiled or captured.
        penalty: `Points.penalty`, from the violations `(runs, points, constraints)`, their total,
            and each constraint's largest violation in the first population. None for the total.
        update_archive: The next archive, from the last one and new points.
        epsilon: From the memory, the violation that each run still accepts, if it relaxes the
            constraints. A run has not converged until that is 0.
        estimates: From the state and a context, the points to return, if their values are means
            of several evaluations of a noisy function. They are used once the budget is spent.
        reads_constraints: Whether the steps use each constraint's value. If not, problems with
            different numbers of constraints can be stacked.
        requests_gradients: Whether `ask` may return a `GradientRequest`.
        tries_autograd: Whether it requests gradients only because `task.has_autograd`. The engine
            then checks them first, and configures it again without autograd if they fail.
        first_shortened: The first generation whose last children may be left out, to pay for
            the check of autograd. A surrogate would take them for failures.
        scratch: The numbers that a step holds for each run, beyond what every algorithm needs.
        memory_version: A checkpoint with another version resumes through `init`, from its
            population. Only an algorithm that need not keep its bits may change this.
    """

    layout: Any = None
    phase: Callable[[int], Hashable] = lambda generation: None
    is_eager: Callable[[Hashable], bool] = lambda phase: False
    penalty: Callable[[Tensor, Tensor, Tensor], Tensor] | None = None
    update_archive: Callable[[Points, Points], Points] = update_archive
    epsilon: Callable[[Any], Tensor | None] = lambda memory: None
    estimates: Callable[[Any, Any], Points] | None = None
    reads_constraints: bool = False
    requests_gradients: bool = False
    tries_autograd: bool = False
    first_shortened: int = 1
    scratch: int = 0
    memory_version: int = 0


def epsilon_among(
    diagnostics: Callable[[Any], dict[str, Tensor]],
) -> Callable[[Any], Tensor | None]:
    """For `Config.epsilon`. It also holds for a subclass whose memory has another structure."""
    return lambda memory: diagnostics(memory).get("epsilon")
