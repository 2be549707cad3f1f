"""Adaptive operator selection: an option's share follows the square of its recent success."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.ops.points import add_by_group, ordered_sum

_DECAY = 0.93  # What is left of the credit after each generation.
_MEAN_DECAY = 0.9  # With this, a `running_mean` covers about ten generations.
_PRIOR_USES = 3.0  # An option starts as if it had been used this often, with average success.


class Options(NamedTuple):
    """A row of options for each decision, `(decisions, options)`."""

    floors: Tensor  # The least share of each.
    offered: Tensor  # 1 for those that exist.
    spare: Tensor  # What the floors leave to share out, (decisions, 1).
    adapts: bool


class Credit(NamedTuple):
    """What each option has gained and cost lately, `(runs, decisions, options)`."""

    gains: Tensor
    uses: Tensor
    shares: Tensor


def make_options(floors: Sequence[Sequence[float | None]], adapts: bool) -> Options:
    """From each decision's least shares, with None for an option that is not on offer."""
    width = max(map(len, floors))
    rows = [[-1.0 if each is None else each for each in row] for row in floors]
    padded = [row + [-1.0] * (width - len(row)) for row in rows]
    table = torch.tensor(padded, dtype=torch.float64, device="cpu")
    spare = (1 - table.clamp(min=0).sum(1, keepdim=True)).clamp(min=0)
    return Options(table.clamp(min=0), (table >= 0).double(), spare, adapts)


def first_credit(options: Options, runs: int) -> Credit:
    nothing = options.floors.new_zeros(runs, *options.floors.shape)
    return _with_shares(nothing, nothing, options)


def draw(shares: Tensor, u: Tensor) -> Tensor:
    """An option of each decision for each child, `(runs, decisions, children)`."""
    ends = shares.cumsum(2)
    return (ends[..., None, :] < (u * ends[..., -1:])[..., None]).sum(3)


def learn(credit: Credit, options: Options, picks: Tensor, gain: Tensor, counts: Tensor) -> Credit:
    """Credits each child's `gain` to its `picks`, where it `counts`.

    Every generation has the same weight, and the square root keeps one lucky child from deciding.
    """
    if not options.adapts:
        return credit
    counts = counts.to(gain.dtype)
    reward = gain.sqrt() * counts
    reward = reward / (ordered_sum(reward) * (1 / reward.shape[1]) + 1e-20)
    gains, uses = (
        add_by_group(old * _DECAY, picks, new[:, None].expand_as(picks))
        for old, new in ((credit.gains, reward), (credit.uses, counts))
    )
    return _with_shares(gains, uses, options)


def running_mean(improvement: Tensor, gain: Tensor) -> Tensor:
    """The recent mean `gain` of a child."""
    return _MEAN_DECAY * improvement + (1 - _MEAN_DECAY) / gain.shape[1] * ordered_sum(gain)


def _with_shares(gains: Tensor, uses: Tensor, options: Options) -> Credit:
    usual = (ordered_sum(gains) + 1e-9) / (ordered_sum(uses) + 1)
    rates = ((gains / usual + _PRIOR_USES) / (uses + _PRIOR_USES)).square() * options.offered
    return Credit(gains, uses, options.floors + options.spare * rates / ordered_sum(rates))
