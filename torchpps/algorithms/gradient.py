"""PPS+ whose children walk down their gradients before they settle."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchpps.algorithms.base import Context, State
from torchpps.algorithms.parameters import parameter
from torchpps.algorithms.plus import PPSPlus
from torchpps.ops import descent, epsilon
from torchpps.ops.points import Points, sum_rows, take_rows


class Memory(NamedTuple):
    ideal: Tensor
    stage: epsilon.Stage
    walkers: descent.Walkers


@dataclass(frozen=True, kw_only=True)
class PPSGradient(PPSPlus):
    """Push and pull search with gradients, for problems that are written in torch.

    Each child takes `steps` gradient steps, and every point on its way competes as in `PPSPlus`.
    A step costs two evaluations: one forward pass and one backward.

    Attributes:
        steps: The gradient steps between one breeding and the next.
    """

    name: ClassVar[str] = "pps-gradient"

    population: int = parameter(100, least=4)
    epsilon_end: float = parameter(0.8, most=1, above=True)
    rivals: int | None = parameter(4, least=1)
    coordinate_share: float | None = parameter(0.3, most=1)
    archive_mating: float | None = parameter(0.0, most=1)
    steps: int = parameter(12, least=1)

    @property
    def _costs(self) -> tuple[int, ...]:
        return (2,) * self.steps + (1,)

    def _phase(self, generation: int, generations: int, layout: Any = None) -> Hashable:
        turn = (generation - 1) % (self.steps + 1)
        return "breed" if turn == 0 else "walk" if turn < self.steps else "arrive"

    def init(self, first: Points, context: Context) -> tuple[Points, Any]:
        population, (ideal, stage) = super().init(first, context)
        return population, Memory(
            ideal, stage, descent.start_walking(first.x, first.x, context.span)
        )

    def ask(self, state: State, context: Context) -> tuple[Tensor, Any]:
        walkers = state.memory.walkers
        if context.phase == "breed":
            moves = self._moves(state, context)
            origin = take_rows(torch.cat([state.population.x, state.archive.x], dim=1), moves.base)
            children = self._children(state, moves, context)
            walkers = descent.start_walking(children, origin, context.span)
        return walkers.x, walkers

    def _loss(self, state: State, f: Tensor, penalty: Tensor, context: Context) -> Tensor:
        """A point's violation where that is not forgiven, or else its own sub-problem's value."""
        ideal, stage, _ = state.memory
        offsets = self._offsets(f, state.population, ideal)
        inverse_weights = context.layout.subproblems.inverse_weights
        slopes = descent.tchebycheff_slopes(offsets.detach(), inverse_weights)
        return torch.where(penalty > stage.epsilon, penalty, sum_rows(slopes * offsets))

    def _with_gradient(self, note: Any, gradient: Tensor) -> Any:
        return note, gradient

    def tell(
        self, state: State, note: Any, children: Points, context: Context
    ) -> tuple[Points, Any]:
        walkers = note
        if context.phase != "arrive":
            walkers, gradient = note
            excess = (children.penalty - state.memory.stage.epsilon).clamp(min=0)
            bounds = context.lower, context.upper, context.span
            walkers = descent.step(walkers, gradient, excess, *bounds)
        population, (ideal, stage) = super().tell(state, None, children, context)
        return population, Memory(ideal, stage, walkers)
