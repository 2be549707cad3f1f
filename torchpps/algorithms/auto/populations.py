"""Offers the children to the constrained and the pushed subpopulation."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.algorithms.auto import push_stage, streams, subpopulation
from torchpps.algorithms.auto.emitters.breeding import Origins
from torchpps.algorithms.auto.memory import Search
from torchpps.kernels import adapting, fused
from torchpps.ops import scaling
from torchpps.ops.points import Points

_PUSH_CREDIT, _PULL_CREDIT = 1.5, 0.3  # What the pushed subpopulation's gains count for.
_LEAST_FRONT = 25  # Points in the archive, from which on members far behind are replaced.


class Outcome(NamedTuple):
    members: Points  # Of the constrained subpopulation.
    pushed: push_stage.Pushed
    fitness: Tensor  # As in the `Memory`.
    gain: Tensor  # How much each child improved both subpopulations.
    constrained_gain: Tensor
    is_promising: Tensor  # Whether a child would be wanted if it were feasible.


def select(search: Search, children: Points, origins: Origins) -> Outcome:
    return Outcome(*_selected(search, children, origins))


@fused(adapting.select_subpopulations)
def _selected(search: Search, children: Points, origins: Origins) -> tuple:
    context, pushed = search.context, search.memory.pushed
    no_epsilon = torch.zeros_like(pushed.epsilon)
    (u_turn,) = streams.uniforms(streams.Stream.TURNS, context, [context.children])
    has_front = search.archive_size >= min(search.archive.x.shape[1], _LEAST_FRONT)
    rules = _known_worst(search), search.layout.weights, origins.place, u_turn, has_front
    main = subpopulation.select(
        search.population, children, scaling.best(search.archive.f), no_epsilon, *rules
    )
    gain, other = main.gain, main
    if search.layout.pushes:
        other = subpopulation.select(pushed.members, children, pushed.ideal, pushed.epsilon, *rules)
        weight = (no_epsilon + _PULL_CREDIT).where(pushed.pull_left > 0, _PUSH_CREDIT)
        gain = gain + weight * other.gain * origins.in_pushed
        pushed = push_stage.after(pushed, other, context)
    ranks = torch.arange(context.children, device=gain.device, dtype=gain.dtype).expand_as(gain)
    fitness = torch.cat([main.fitness, other.fitness, ranks], dim=1)
    return main.members, pushed, fitness, gain, main.gain, main.is_promising


def _known_worst(search: Search) -> Tensor:
    """Keeps a subpopulation's scale from collapsing. One objective has no front to go by."""
    worst, exploring = scaling.worst(search.archive.f), search.memory.breeding.explorers.points.f
    if worst.shape[1] > 1:
        return worst
    median = exploring[..., exploring.shape[2] // 2, None]
    return worst.maximum(median.nan_to_num(posinf=-torch.inf))
