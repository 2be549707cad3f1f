"""The usual ways to make children. Points are `(runs, points, variables)`."""

import torch
from torch import Tensor

from torchpps.algorithms.base import Context, box_of
from torchpps.ops import variation
from torchpps.toolkit.randomness import Random


def sbx(first: Tensor, second: Tensor, random: Random, *, index: float = 20) -> Tensor:
    """Simulated binary crossover: each pair's first child, and then each pair's second.

    A variable crosses half the time, and may leave its bounds. A larger `index` stays closer.
    """
    u = random.uniform(*first.shape[1:])
    return variation.simulated_binary_crossover(first, second, u, index)


def binomial_crossover(base: Tensor, donor: Tensor, random: Random, rate: float | Tensor) -> Tensor:
    """`base` with each variable from `donor` with probability `rate`, and one of them always.

    A tensor of rates is `(runs, points, 1)`.
    """
    _, points, variables = base.shape
    crosses = random.uniform(points, variables) < rate
    return torch.where(crosses.scatter(2, random.integers(variables, points, 1), True), donor, base)


def polynomial_mutation(
    x: Tensor, random: Random, context: Context, *, index: float = 20
) -> Tensor:
    """`x` within its bounds, with each variable mutated with probability 1/variables."""
    draws = variation.mutation_draws(*x.shape[1:])
    u_site, u_step = random.uniform(draws), random.uniform(draws)
    return variation.polynomial_mutation(x, u_site, u_step, box_of(context), index)
