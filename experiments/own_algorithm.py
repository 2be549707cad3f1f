"""Differential evolution with NSGA-II's selection, whose crossover rate follows its survivors.

torchpps run lircmop7 --algorithm experiments/own_algorithm.py --set F=0.4
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

import torchpps as tp
from torchpps import toolkit
from torchpps.toolkit import Context, Points, State


class Memory(NamedTuple):
    rate: Tensor  # (runs, 1)


@dataclass(frozen=True, kw_only=True)
class AdaptiveDE(tp.Algorithm[Memory, Tensor]):
    name = "adaptive-de"

    population: int = 100
    F: float = 0.5
    learning_rate: float = toolkit.parameter(0.1, least=0, most=1)

    def init(self, first: Points, context: Context) -> tuple[Points, Memory]:
        return first, Memory(torch.full_like(first.violation[:, :1], 0.5))

    def ask(self, state: State[Memory], context: Context) -> tuple[Tensor, Tensor]:
        random, parents, size = toolkit.Random(context), state.population, self.population
        a, b, c = (toolkit.take(parents, random.integers(size, size)).x for _ in range(3))
        rates = (state.memory.rate + 0.2 * random.normal(size)).clamp(0, 1)
        x = toolkit.binomial_crossover(parents.x, a + self.F * (b - c), random, rates[..., None])
        return toolkit.polynomial_mutation(x, random, context), rates

    def tell(
        self, state: State[Memory], rates: Tensor, children: Points, context: Context
    ) -> tuple[Points, Memory]:
        both = toolkit.join(children, state.population)
        kept = toolkit.survivors(both.f, self.population, both.violation)
        survived = torch.zeros_like(both.violation).scatter(1, kept, 1)[:, : self.population]
        pull = ((rates - state.memory.rate) * survived).sum(1, keepdim=True)
        step = self.learning_rate * pull / survived.sum(1, keepdim=True).clamp(min=1)
        return toolkit.take(both, kept), Memory(state.memory.rate + step)

    def diagnostics(self, memory: Memory) -> dict[str, Tensor]:
        return {"crossover_rate": memory.rate}


algorithm = AdaptiveDE()
