"""NSGA-II with constrained domination (Deb et al., 2002)."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchpps.algorithms.base import Algorithm, Context, State
from torchpps.ops import random, variation
from torchpps.ops.points import Points, join, take, take_rows
from torchpps.ops.ranking import order_keys, rank


@dataclass(frozen=True, kw_only=True)
class NSGA2CDP(Algorithm):
    """NSGA-II, with feasible points always first.

    The population is kept best first, so the lower of two random indices wins a tournament.
    """

    name: ClassVar[str] = "nsga2-cdp"

    def _reads_device(self, phase: Hashable) -> bool:
        return True

    def _init(self, first: Points, context: Context) -> tuple[Points, None]:
        return self._survivors(first), None

    def _ask(self, state: State, context: Context) -> tuple[Tensor, None]:
        x = state.population.x
        runs, points, variables = x.shape
        pairs, sites = (points + 1) // 2, variation.mutation_draws(points, variables)
        u_one, u_other, u_cross, u_site, u_step = random.uniforms(
            context.key, [2 * pairs, 2 * pairs, pairs * variables, sites, sites], x.dtype
        )
        winners = random.below(torch.minimum(u_one, u_other), points)
        first, second = take_rows(x, winners).chunk(2, dim=1)
        child = variation.simulated_binary_crossover(first, second, u_cross.view(runs, pairs, -1))
        bounds = context.lower, context.upper, context.span
        return variation.polynomial_mutation(child[:, :points], u_site, u_step, *bounds), None

    def _tell(
        self, state: State, note: None, children: Points, context: Context
    ) -> tuple[Points, None]:
        return self._survivors(join(state.population, children)), None

    def _survivors(self, points: Points) -> Points:
        order = rank(points.f, order_keys(points.penalty), self.population, ordered=True)
        return take(points, order[:, : self.population])
