"""The pushed line's stages: it ignores the constraints until it settles, and is then pulled."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.algorithms.auto.choices import running_mean
from torchpps.algorithms.auto.lines import Contest
from torchpps.algorithms.base import Context
from torchpps.ops import epsilon, scaling
from torchpps.ops.points import Points

# A line can rest for long on a plateau, so this is strict. It is the share by which the line
# would still improve, if it went on as long again.
_SETTLED = 1e-3
_LATEST_SWITCH, _LATEST_END = 0.5, 0.85  # As shares of the run.
# In generations. A run with a vast budget, which a time limit will stop, must still finish a pull.
_LONGEST_PUSH = 800
_SHORTEST_PULL, _PULL_PER_PUSH, _LONGEST_PULL = 100, 4, 1500


class Pushed(NamedTuple):
    line: Points
    ideal: Tensor
    epsilon: Tensor  # This and the rest are (runs, 1). The largest finite number while it pushes.
    pull_left: Tensor  # The generations until epsilon is 0; -1 while it pushes.
    pace: Tensor  # Its relative improvement in a generation, lately.


def start(first: Points) -> Pushed:
    ones = torch.ones_like(first.penalty[:, :1])
    return Pushed(first, scaling.best(first.f), ones * torch.finfo(ones.dtype).max, -ones, ones)


def after(pushed: Pushed, contest: Contest, context: Context) -> Pushed:
    """Epsilon falls from the switch's largest violation, as the sixth power of the time left."""
    age = context.progress * context.generations
    pace = running_mean(pushed.pace, contest.gain)
    has_settled = (
        (pace * age < _SETTLED) | (context.progress > _LATEST_SWITCH) | (age > _LONGEST_PUSH)
    )
    switches = has_settled & (pushed.pull_left < 0)
    length = torch.minimum(
        _SHORTEST_PULL + _PULL_PER_PUSH * age, _LATEST_END * context.generations - age
    )
    pulls = pushed.pull_left > 0
    left = pushed.pull_left - pulls.to(pace.dtype)
    ratio = (left / pushed.pull_left).where(pulls, 1.0)
    cube = ratio * ratio * ratio
    first = epsilon.largest_violation(contest.line.penalty)
    return Pushed(
        contest.line,
        contest.ideal,
        torch.where(switches, first, pushed.epsilon * cube * cube),
        torch.where(switches, length.round().clamp(1, _LONGEST_PULL), left),
        pace,
    )
