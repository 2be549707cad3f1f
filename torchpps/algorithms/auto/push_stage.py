"""The pushed subpopulation ignores the constraints until it settles, and is then pulled."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.algorithms.auto.adaptation import MEAN_DECAY, running_mean
from torchpps.algorithms.auto.subpopulation import Selection
from torchpps.kernels import adapting, fused
from torchpps.ops import scaling
from torchpps.ops.epsilon import largest_violation
from torchpps.ops.points import Points
from torchpps.toolkit.context import Context

_LATEST_SWITCH, _LATEST_END = 0.5, 0.85  # As shares of the run.
# In generations. A run with a vast budget, which a time limit will stop, must still finish a pull.
_LONGEST_PUSH = 800


class _Rule(NamedTuple):
    """The times are in generations."""

    latest_switch: float
    latest_end: float
    shortest_pull: int = 100
    pull_per_push: int = 4
    longest_pull: int = 1500
    decay: float = MEAN_DECAY
    # It can rest for long on a plateau, so this is strict. This is the share by which it
    # would still improve, if it went on as long again.
    settled: float = 1e-3


class Pushed(NamedTuple):
    members: Points
    ideal: Tensor
    epsilon: Tensor  # This and the rest are (runs, 1). The largest finite number while it pushes.
    pull_left: Tensor  # The generations until epsilon is 0; -1 while it pushes.
    improvement: Tensor  # Its relative improvement in a generation, lately.


def start(first: Points) -> Pushed:
    ones = torch.ones_like(first.penalty[:, :1])
    return Pushed(first, scaling.best(first.f), ones * torch.finfo(ones.dtype).max, -ones, ones)


def after(pushed: Pushed, selection: Selection, context: Context) -> Pushed:
    members, generations = selection.members, context.generations
    rule = _Rule(min(_LATEST_SWITCH * generations, float(_LONGEST_PUSH)), _LATEST_END * generations)
    before = pushed.epsilon, pushed.pull_left, pushed.improvement
    stage = _next_stage(
        *before, selection.gain, members.penalty, context.progress, generations, rule
    )
    return Pushed(members, selection.ideal, *stage)


@fused(adapting.push_or_pull)
def _next_stage(
    epsilon: Tensor,
    pull_left: Tensor,
    improvement: Tensor,
    gain: Tensor,
    penalty: Tensor,
    progress: Tensor,
    generations: int,
    rule: _Rule,
) -> tuple[Tensor, ...]:
    """Epsilon falls from the switch's largest violation, as the sixth power of the time left."""
    age, improvement = progress * generations, running_mean(improvement, gain, rule.decay)
    switches = (pull_left < 0) & ((improvement * age < rule.settled) | (age > rule.latest_switch))
    length = torch.minimum(rule.shortest_pull + rule.pull_per_push * age, rule.latest_end - age)
    pulls = pull_left > 0
    left = pull_left - pulls.to(improvement.dtype)
    ratio = (left / pull_left).where(pulls, 1.0)
    cube = ratio * ratio * ratio
    epsilon = torch.where(switches, largest_violation(penalty), epsilon * cube * cube)
    return (
        epsilon,
        torch.where(switches, length.round().clamp(1, rule.longest_pull), left),
        improvement,
    )
