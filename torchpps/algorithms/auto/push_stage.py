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


class _Rule(NamedTuple):
    latest_switch: float = 0.5  # This and the next are shares of the run.
    latest_end: float = 0.85
    # In generations. A run with a vast budget, which a time limit stops, must still finish a pull.
    longest_push: int = 800
    shortest_pull: int = 100
    pull_per_push: int = 4
    longest_pull: int = 1500
    decay: float = MEAN_DECAY
    # It can rest for long on a plateau, so this is strict. This is the share by which it
    # would still improve, if it went on as long again.
    settled: float = 1e-3


_RULE = _Rule()


class Pushed(NamedTuple):
    members: Points
    ideal: Tensor
    epsilon: Tensor  # This and the rest are (runs, 1). The largest finite number while it pushes.
    pull_left: Tensor  # The generations until epsilon is 0; -1 while it pushes.
    improvement: Tensor  # Its relative improvement in a generation, lately.
    lost: Tensor  # The generations' worth of slots that have gone to differential evolution.


def start(first: Points) -> Pushed:
    ones = torch.ones_like(first.penalty[:, :1])
    unlimited = ones * torch.finfo(ones.dtype).max
    return Pushed(first, scaling.best(first.f), unlimited, -ones, ones, 0 * ones)


def after(pushed: Pushed, selection: Selection, lost_share: Tensor, context: Context) -> Pushed:
    """The `lost_share` of this generation does not count towards the time of the push."""
    stage = pushed.epsilon, pushed.pull_left, pushed.improvement, pushed.lost, lost_share
    seen = selection.gain, selection.members.penalty, context.progress, context.generations
    return Pushed(selection.members, selection.ideal, *_next_stage(*stage, *seen, _RULE))


@fused(adapting.push_or_pull)
def _next_stage(
    epsilon: Tensor,
    pull_left: Tensor,
    improvement: Tensor,
    lost: Tensor,
    lost_share: Tensor,
    gain: Tensor,
    penalty: Tensor,
    progress: Tensor,
    generations: int,
    rule: _Rule,
) -> tuple[Tensor, ...]:
    """Epsilon falls from the switch's largest violation, as the sixth power of the time left."""
    elapsed, lost = progress * generations, lost + lost_share
    age, whole = elapsed - lost, generations - lost
    improvement = running_mean(improvement, gain, rule.decay)
    has_settled = improvement * elapsed < rule.settled * (1 - lost_share)
    is_late = age > (rule.latest_switch * whole).clamp(max=rule.longest_push)
    switches, pulls = (pull_left < 0) & (has_settled | is_late), pull_left > 0
    length = torch.minimum(
        rule.shortest_pull + rule.pull_per_push * age, rule.latest_end * whole - age
    )
    left = pull_left - pulls.to(improvement.dtype)
    ratio = (left / pull_left).where(pulls, 1.0)
    cube = ratio * ratio * ratio
    epsilon = torch.where(switches, largest_violation(penalty), epsilon * cube * cube)
    left = torch.where(switches, length.round().clamp(1, rule.longest_pull), left)
    return epsilon, left, improvement, lost
