"""The usual ways to make children. Points are `(runs, points, variables)`."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpps.ops import variation as operators
from torchpps.ops.points import take_rows
from torchpps.toolkit.context import Context, box_of
from torchpps.toolkit.randomness import Random
from torchpps.validation import unknown_name

_MOVES = ("rand/1", "rand/2", "best/1", "best/2", "current-to-rand/1", "current-to-best/1")


def breed(
    x: Tensor,
    parents: Sequence[Tensor],
    random: Random,
    context: Context,
    variation: str = "sbx",
    *,
    index: float = 20,
) -> Tensor:
    """Children by the usual operators, and then by Deb's bounded polynomial mutation.

    Args:
        x: The points to breed from, `(runs, points, variables)`.
        parents: Each child's parents a, b and c: three tensors of indices, `(runs, children)`.
        random: The step's random numbers.
        context: The step's context.
        variation: "sbx" crosses a with b, and "de" gives a + 0.5 (b - c).
        index: The distribution index of the crossover. That of the mutation is 20.
    """
    if variation not in ("sbx", "de"):
        raise ValueError(unknown_name("variation", variation, ["sbx", "de"]))
    shapes = [tuple(each.shape) for each in parents]
    if len(shapes) != 3 or any(shape != (len(x), shapes[0][-1]) for shape in shapes):
        raise ValueError(f"parents must be three tensors shaped (runs, children), got {shapes}")
    a, b = take_rows(x, parents[0]), take_rows(x, parents[1])
    if variation == "sbx":
        children = sbx(a, b, random, index=index)[:, : a.shape[1]]
    else:
        children = b.sub_(take_rows(x, parents[2])).mul_(0.5).add_(a)
    u_site, u_step = random.uniform(2, operators.mutation_draws(*a.shape[1:])).unbind(1)
    return operators.bounded_mutation(children, u_site, u_step, box_of(context))


def sbx(first: Tensor, second: Tensor, random: Random, *, index: float = 20) -> Tensor:
    """Simulated binary crossover: two children for each pair of parents in `first` and `second`.

    The result has the first child of every pair, and then the second of every pair. Each variable
    is crossed with probability 0.5, and may leave its bounds. A larger distribution `index` keeps
    the children closer to their parents.
    """
    u = random.uniform(*first.shape[1:])
    return operators.simulated_binary_crossover(first, second, u, index)


def differential(
    x: Tensor,
    random: Random,
    move: str = "rand/1",
    *,
    F: float | Tensor = 0.5,
    best: Tensor | None = None,
    directed: bool = False,
) -> Tensor:
    """A donor of differential evolution for each point of `x`. It may leave the bounds.

    The random points of a move differ from each other and from the current point.

    Args:
        x: The population, best first if the move or `directed` needs to know.
        random: The step's random numbers.
        move: "rand/1", "rand/2", "best/1", "best/2", "current-to-rand/1" or "current-to-best/1".
        F: The factor of each difference: a number, or one for each point, `(runs, points, 1)`.
        best: The index of each point's "best", `(runs, points)`, and by default 0. For a p-best
            move, pass `random.integers(p, points)`.
        directed: Make each random difference point from the later point to the earlier one.
    """
    if move not in _MOVES:
        raise ValueError(unknown_name("move", move, _MOVES))
    if x.ndim != 3 or (best is not None and best.shape != x.shape[:2]):
        raise ValueError("x must be shaped (runs, points, variables), and best (runs, points)")
    if isinstance(F, Tensor) and F.ndim not in (0, 3):
        raise ValueError(f"F has shape {tuple(F.shape)}, expected (runs, points, 1)")
    pairs, points = int(move[-1]), x.shape[1]
    if (count := 2 * pairs + ("rand" in move)) >= points:
        raise ValueError(f"the move {move} needs at least {count + 1} points, got {points}")
    mates = _distinct_others(random, points, count)
    if "rand" in move:
        donor = take_rows(x, mates.pop())
    else:
        donor = x[:, :1] if best is None else take_rows(x, best)
    if move.startswith("current"):
        donor = (donor - x) * F + x
    for a, b in zip(mates[:pairs], mates[pairs:], strict=True):
        head, tail = (torch.minimum(a, b), torch.maximum(a, b)) if directed else (a, b)
        donor = (take_rows(x, head) - take_rows(x, tail)) * F + donor
    return donor


def _distinct_others(random: Random, points: int, count: int) -> list[Tensor]:
    """Each draw is a place among the points that the draws before it have left."""
    drawn = [random.integers(points - 1 - taken, points) for taken in range(count)]
    others: list[Tensor] = []
    for place in [*reversed(drawn), torch.arange(points, device=drawn[0].device)]:
        others = [*(later + (later >= place) for later in others), place]
    return others[:-1]


def binomial_crossover(base: Tensor, donor: Tensor, random: Random, rate: float | Tensor) -> Tensor:
    """The crossover of differential evolution: `base`, with some variables taken from `donor`.

    Each variable is taken with probability `rate`, and at least one always is. To give each point
    its own rate, pass a tensor shaped `(runs, points, 1)`.
    """
    _, points, variables = base.shape
    crosses = random.uniform(points, variables) < rate
    return torch.where(crosses.scatter(2, random.integers(variables, points, 1), True), donor, base)


def polynomial_mutation(
    x: Tensor, random: Random, context: Context, *, index: float = 20
) -> Tensor:
    """Mutate each variable with probability 1/variables, and keep `x` within its bounds."""
    draws = operators.mutation_draws(*x.shape[1:])
    u_site, u_step = random.uniform(draws), random.uniform(draws)
    return operators.polynomial_mutation(x, u_site, u_step, box_of(context), index)
