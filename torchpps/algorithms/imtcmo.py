"""Improved multitasking constrained multi-objective optimization (Qiao et al., 2024)."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchpps.algorithms.config import Config, Task, epsilon_among
from torchpps.algorithms.two_populations import (
    TwoPopulations,
    fittest_first,
    halves,
    mutated,
    next_population,
)
from torchpps.ops import random, scaling
from torchpps.ops.distances import nearest_at, unit_vectors
from torchpps.ops.points import Points
from torchpps.ops.ranking import lexical_order
from torchpps.ops.tree import stored_as
from torchpps.ops.variation import Mates, guided_differential
from torchpps.toolkit.context import Context, State

_NEIGHBOURS = 10
_LAST_LOG_EPSILON = -6
_MAIN, _HELPER = 2, 3  # The purposes of the two populations' random numbers.


@stored_as("helper", "ideal", "helper_ideal", "first_epsilon", "epsilon")
class Memory(NamedTuple):
    helper: Points
    ideal: Tensor  # Of the first population's start and its own children, (runs, objectives, 1).
    helper_ideal: Tensor
    first_epsilon: Tensor
    epsilon: Tensor


@dataclass(frozen=True, kw_only=True)
class IMTCMO(TwoPopulations):
    """IMTCMO: a constrained population, helped by one that tolerates a shrinking violation.

    Each has `population` points and makes as many children. The first is the result. Half of the
    children are x + F (a - b), with a and b among the 10 points nearest to x by angle. The others
    are x + F (best - x + a - b), with best among the fittest tenth. Each draws F from {0.6, 0.8, 1}
    and CR from {0.1, 0.2, 1}. The helper's epsilon falls from the largest first violation to e^-6.
    """

    name: ClassVar[str] = "imtcmo"

    def batch_sizes(self, variables: int, evaluations: int) -> tuple[int, int]:
        return 2 * self.population, 2 * self.population

    def layout(self, objectives: int) -> Tensor:
        """A row of values for F, and one for CR."""
        return torch.tensor([[0.6, 0.8, 1], [0.1, 0.2, 1]], dtype=torch.float64, device="cpu")

    def _configure(self, task: Task) -> Config:
        return super()._configure(task)._replace(epsilon=epsilon_among(self.diagnostics))

    def init(self, first: Points, context: Context) -> tuple[Points, Memory]:
        main, helper = halves(first)
        epsilon = scaling.positive_or(scaling.worst(first.penalty), 1.0)
        ideals = scaling.best(main.f), scaling.best(helper.f)
        return fittest_first(main), Memory(fittest_first(helper), *ideals, epsilon, epsilon)

    def ask(self, state: State, context: Context) -> tuple[Tensor, None]:
        memory = state.memory
        offspring = [
            _offspring(state.population, memory.ideal, context, _MAIN),
            _offspring(memory.helper, memory.helper_ideal, context, _HELPER),
        ]
        return mutated(torch.cat(offspring, dim=1), context), None

    def tell(
        self, state: State, note: None, children: Points, context: Context
    ) -> tuple[Points, Memory]:
        memory, (own, helpers) = state.memory, children.f.chunk(2, dim=2)
        epsilon = shrunk_epsilon(memory.first_epsilon, context.progress)
        return next_population(state.population, children), Memory(
            next_population(memory.helper, children, epsilon=epsilon),
            memory.ideal.minimum(scaling.best(own)),
            memory.helper_ideal.minimum(scaling.best(helpers)),
            memory.first_epsilon,
            epsilon,
        )

    def diagnostics(self, memory: Memory) -> dict[str, Tensor]:
        return {"epsilon": memory.epsilon}


def shrunk_epsilon(first: Tensor, progress: Tensor) -> Tensor:
    """The paper's clock counts one population's evaluations, so it ends at one half."""
    exponent = (first.log() - _LAST_LOG_EPSILON) / math.log(2)
    return first * ((1 - progress / 2).log() * exponent).exp()


def _offspring(parents: Points, ideal: Tensor, context: Context, purpose: int) -> Tensor:
    x = parents.x
    runs, size, variables = x.shape
    *u_mates, u_factor, u_rate, u_moves = random.uniforms(
        context.key, [size] * 7 + [size * variables], x.dtype, purpose
    )
    mates = choose_mates(parents.f - ideal, *u_mates)
    factor, rate = (
        values.expand(runs, -1).gather(1, random.below(u, len(values)))
        for values, u in zip(context.layout, (u_factor, u_rate), strict=True)
    )
    return guided_differential(x, mates, factor, rate, u_moves.view_as(x))


def choose_mates(
    offsets: Tensor,
    u_local: Tensor,
    u_guided: Tensor,
    u_guide: Tensor,
    u_first: Tensor,
    u_second: Tensor,
) -> Mates:
    """Half of the bases mate with neighbours by angle, and the rest follow one of the fittest."""
    size = offsets.shape[2]
    half, neighbours = size // 2, min(_NEIGHBOURS, size - 1)
    local = lexical_order(u_local[:, None])[:, :half]
    places = random.distinct_pair(u_first[:, :half], u_second[:, :half], neighbours)
    near = nearest_at(unit_vectors(offsets), local, torch.stack(places, dim=1), neighbours)

    guided = lexical_order(u_guided[:, None])[:, half:]
    guide = random.below(u_guide[:, half:], max(2, (size + 5) // 10))
    others = torch.stack(random.distinct_pair(u_first[:, half:], u_second[:, half:], size - 1), 1)
    pairs = torch.cat([near, others + (others >= guided[:, None])], dim=2)
    return Mates(torch.cat([local, guided], 1), torch.cat([local, guide], 1), *pairs.unbind(1))
