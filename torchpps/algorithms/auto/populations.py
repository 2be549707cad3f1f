"""Offers the children to the constrained and the pushed subpopulation."""

import torch
from torch import Tensor

from torchpps.algorithms.auto import push_stage, streams, subpopulation
from torchpps.algorithms.auto.emitters.breeding import Origins
from torchpps.algorithms.auto.layout import Layout
from torchpps.algorithms.auto.memory import Memory
from torchpps.ops import scaling
from torchpps.ops.archive import member_count
from torchpps.ops.points import Points
from torchpps.toolkit.context import Context, State

_PUSH_CREDIT, _PULL_CREDIT = 1.5, 0.3  # What the pushed subpopulation's gains count for.
_LEAST_FRONT = 25  # Points in the archive, from which on members far behind are replaced.


def select(
    state: State[Memory], children: Points, origins: Origins, context: Context[Layout]
) -> tuple[State[Memory], subpopulation.Selection, Tensor]:
    """The next state, the constrained subpopulation's selection, and each child's gain in both."""
    layout, memory, pushed = context.layout, state.memory, state.memory.pushed
    no_epsilon = torch.zeros_like(pushed.epsilon)
    (u_turn,) = streams.uniforms(streams.Stream.TURNS, context, [context.children])
    has_front = member_count(state.archive) >= min(state.archive.x.shape[1], _LEAST_FRONT)
    rules = _known_worst(state), layout.weights, origins.own, u_turn, has_front
    main = subpopulation.select(
        state.population, children, scaling.best(state.archive.f), no_epsilon, *rules
    )
    gain, other = main.gain, main
    if layout.pushes:
        other = subpopulation.select(pushed.members, children, pushed.ideal, pushed.epsilon, *rules)
        weight = (no_epsilon + _PULL_CREDIT).where(pushed.pull_left > 0, _PUSH_CREDIT)
        gain = gain + weight * other.gain * origins.in_pushed
        pushed = push_stage.after(pushed, other, context)
    ranks = torch.arange(context.children, device=gain.device, dtype=gain.dtype).expand_as(gain)
    fitness = torch.cat([main.fitness, other.fitness, ranks], dim=1)
    memory = memory._replace(pushed=pushed, fitness=fitness)
    return State(main.members, state.archive, memory), main, gain


def _known_worst(state: State[Memory]) -> Tensor:
    """Keeps a subpopulation's scale from collapsing. One objective has no front to go by."""
    worst, exploring = scaling.worst(state.archive.f), state.memory.explorers.points.f
    if worst.shape[1] > 1:
        return worst
    return worst.maximum(
        exploring[..., exploring.shape[2] // 2, None].nan_to_num(posinf=-torch.inf)
    )
