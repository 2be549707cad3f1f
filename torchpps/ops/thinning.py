"""SPEA2's thinning: the point whose sorted distances to the rest are least goes, one at a time."""

import torch
from torch import Tensor

from torchpps.ops.distances import squared_distances
from torchpps.ops.fronts import is_never_waiting
from torchpps.ops.points import marked_first, take_rows

_READ_AT_NO_COST = ("cpu",)
_MOST_STEPS_WITHOUT_READ = 32


def thin(f: Tensor, is_member: Tensor, excess: Tensor, most: int) -> Tensor:
    """Marks the `excess` members that go. Of two with equal distances, the earlier does.

    An accelerator synchronizes with the host once, for the number of steps, unless `most` is small.

    Args:
        f: Objectives, (runs, objectives, points).
        is_member: Which points take part, (runs, points).
        excess: How many go, (runs, 1). At least one member must stay.
        most: No fewer than the largest excess.
    """
    reads_freely = f.device.type in _READ_AT_NO_COST
    if reads_freely or (most > _MOST_STEPS_WITHOUT_READ and not is_never_waiting()):
        most = int(excess.amax())
    table = squared_distances(f)
    table.masked_fill_(~(is_member[:, None] & is_member[..., None]), torch.inf)
    everyone = torch.arange(f.shape[2], device=f.device).expand_as(is_member)
    is_dropped = torch.zeros_like(is_member)
    for step in range(most):
        suspects = _closest(table, excess > step) if reads_freely else everyone
        loser = _first_in_lexical_order(take_rows(table, suspects).sort(dim=2).values, suspects)
        is_dropped |= (everyone == loser) & (excess > step)
        row = loser[..., None].expand(-1, -1, f.shape[2])
        table.scatter_(1, row, torch.inf).scatter_(2, row.mT, torch.inf)
    return is_dropped


def _closest(table: Tensor, is_thinning: Tensor) -> Tensor:
    """The points at the least distance, which alone can lose, and others to fill the batch."""
    nearest = table.amin(2)
    is_closest = (nearest == nearest.amin(1, keepdim=True)) & is_thinning
    return marked_first(is_closest)[:, : int(is_closest.sum(1).amax())]


def _first_in_lexical_order(rows: Tensor, labels: Tensor) -> Tensor:
    """The label of each run's least row, (runs, 1), by a knockout. The earlier wins a tie."""
    while (count := labels.shape[1]) > 1:
        left = torch.arange(0, count, 2, device=rows.device)
        one, other = rows[:, ::2], rows.index_select(1, (left + 1).clamp(max=count - 1))
        first_difference = (one != other).to(torch.uint8).argmax(2, keepdim=True)
        winner = left + (other < one).gather(2, first_difference).squeeze(2)
        rows, labels = take_rows(rows, winner), labels.gather(1, winner)
    return labels
