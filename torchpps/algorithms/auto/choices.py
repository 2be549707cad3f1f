"""Adaptation by success: each option is taken by the square of what it has paid lately."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.kernels import adapting, fused
from torchpps.ops.points import ordered_sum

_DECAY = 0.93  # What is left of a record after each generation.
_PACE_DECAY = 0.9
_PRIOR_USES = 3  # An option starts as if it had been used this often, with average success.


class Menu(NamedTuple):
    """A row of options for each decision, `(decisions, options)`."""

    floors: Tensor  # The least share of each.
    offered: Tensor  # 1 for those that exist.
    spare: Tensor  # What the floors leave to share out, (decisions, 1).
    adapts: bool


class Record(NamedTuple):
    """What each option has gained and cost lately, `(runs, decisions, options)`."""

    gains: Tensor
    uses: Tensor
    shares: Tensor


def make_menu(floors: Sequence[Sequence[float | None]], adapts: bool) -> Menu:
    """From each decision's least shares, with None for an option that is not on offer."""
    width = max(map(len, floors))
    rows = [[-1.0 if each is None else each for each in row] for row in floors]
    padded = [row + [-1.0] * (width - len(row)) for row in rows]
    table = torch.tensor(padded, dtype=torch.float64, device="cpu")
    spare = (1 - table.clamp(min=0).sum(1, keepdim=True)).clamp(min=0)
    return Menu(table.clamp(min=0), (table >= 0).double(), spare, adapts)


def first_record(menu: Menu, runs: int) -> Record:
    nothing = menu.floors.new_zeros(runs, *menu.floors.shape)
    return _with_shares(nothing, nothing, menu)


@fused(adapting.draw)
def draw(shares: Tensor, u: Tensor) -> Tensor:
    """An option of each decision for each child, `(runs, decisions, children)`."""
    ends = shares.cumsum(2)
    return (ends[..., None, :] < (u * ends[..., -1:])[..., None]).sum(3)


def learn(record: Record, menu: Menu, picks: Tensor, gain: Tensor, counts: Tensor) -> Record:
    """Credits each child's `gain` to its `picks`, where it `counts`.

    Every generation has the same weight, and the root keeps one lucky child from deciding.
    """
    if not menu.adapts:
        return record
    counts = counts.to(gain.dtype)
    credit = gain.sqrt() * counts
    credit = credit / (credit.mean(1, keepdim=True) + 1e-20)
    gains, uses = (
        (old * _DECAY).scatter_add_(2, picks, new[:, None].expand_as(picks))
        for old, new in ((record.gains, credit), (record.uses, counts))
    )
    return _with_shares(gains, uses, menu)


def running_mean(pace: Tensor, gain: Tensor) -> Tensor:
    """The mean `gain` of a child over the last ten generations or so."""
    return _PACE_DECAY * pace + (1 - _PACE_DECAY) * gain.mean(1, keepdim=True)


def _with_shares(gains: Tensor, uses: Tensor, menu: Menu) -> Record:
    usual = (ordered_sum(gains) + 1e-9) / (ordered_sum(uses) + 1)
    rates = ((gains / usual + _PRIOR_USES) / (uses + _PRIOR_USES)).square() * menu.offered
    return Record(gains, uses, menu.floors + menu.spare * rates / ordered_sum(rates))
