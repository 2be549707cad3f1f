"""The pushed subpopulation ignores the constraints until it settles, and is then pulled."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.algorithms.auto.adaptation import running_mean
from torchpps.algorithms.auto.subpopulation import Selection
from torchpps.ops import scaling
from torchpps.ops.epsilon import largest_violation
from torchpps.ops.points import Points
from torchpps.toolkit.context import Context

_LATEST_SWITCH, _LATEST_END = 0.5, 0.85  # As shares of the run.
# In generations. A run with a vast budget, which a time limit will stop, must still finish a pull.
_LONGEST_PUSH, _SHORTEST_PULL, _LONGEST_PULL = 800, 100, 1500
_PULL_PER_PUSH = 4
# The share by which it would still improve, if it went on as long again. It can rest for long on a
# plateau, so this is strict.
_SETTLED = 1e-3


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
    """Epsilon falls from the switch's largest violation, as the sixth power of the time left."""
    members, generations, before = selection.members, context.generations, pushed.pull_left
    age = context.progress * generations
    improvement = running_mean(pushed.improvement, selection.gain)
    is_late = age > min(_LATEST_SWITCH * generations, _LONGEST_PUSH)
    switches = (before < 0) & ((improvement * age < _SETTLED) | is_late)
    length = torch.minimum(_SHORTEST_PULL + _PULL_PER_PUSH * age, _LATEST_END * generations - age)
    left = before - (before > 0).to(before.dtype)
    ratio = (left / before).where(before > 0, 1.0)
    cube = ratio * ratio * ratio
    epsilon = largest_violation(members.penalty).where(switches, pushed.epsilon * cube * cube)
    left = torch.where(switches, length.round().clamp(1, _LONGEST_PULL), left)
    return Pushed(members, selection.ideal, epsilon, left, improvement)
