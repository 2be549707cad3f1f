"""Evaluates Adam's iterates, with their gradients."""

from typing import Any

from torch import Tensor

from torchpps.algorithms.auto import adam
from torchpps.algorithms.auto.emitters.base import Emitter, Proposal, Told, with_memory
from torchpps.algorithms.auto.layout import Layout, phase_in, true_box
from torchpps.algorithms.auto.memory import Memory
from torchpps.ops.points import Points
from torchpps.toolkit.context import Context, State


class Descent(Emitter):
    def is_due(self, context: Context[Layout]) -> bool:
        return phase_in(context).steps_adam

    def ask(self, state: State[Memory], context: Context[Layout]) -> Proposal:
        x = _iterates(state).x
        return Proposal(x, passes=x.shape[1], loss=loss)

    def tell(
        self, state: State[Memory], note: Any, told: Told, context: Context[Layout]
    ) -> State[Memory]:
        known = state.population, true_box(context)
        return with_memory(
            state, iterates=adam.after(_iterates(state), told.children, *known, context)
        )


def _iterates(state: State[Memory]) -> adam.Iterates:
    assert state.memory.iterates is not None
    return state.memory.iterates


def loss(state: State[Memory], note: Any, children: Points, context: Context[Layout]) -> Tensor:
    return adam.loss(_iterates(state), children, context.layout.iterate_weights)
