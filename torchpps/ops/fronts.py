"""Non-dominated sorting within segments, by peeling off one front a pass.

The points arrive sorted so that a dominating point comes before those it dominates. Two objectives
then need only a running maximum, and more need one bit for each pair of points.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

# Segments and positions get 16 bits each of a packed key.
MAX_POINTS = (1 << 16) - 1
_LOWEST = -(1 << 63)
_WORD_BITS = 63  # The sign bit stays clear, so that `amax` finds any set bit.
_PASSES_BETWEEN_READS = {"cpu": 3}
_PASSES_BETWEEN_READS_ELSEWHERE = 16


def run_numbers(starts: Tensor) -> Tensor:
    """Numbers runs of points from 0, given which points after the first start a new one."""
    return pad(starts, (1, 0)).cumsum(-1)


def run_ids(values: Tensor) -> Tensor:
    """Numbers the runs of equal neighbours along the last axis, from 0."""
    return run_numbers(values[..., 1:] != values[..., :-1])


def run_bounds(ids: Tensor) -> tuple[Tensor, Tensor]:
    """For each id of `run_ids`, where its run starts and where the next does."""
    sizes = torch.zeros_like(ids).scatter_add_(-1, ids, torch.ones_like(ids))
    ends = sizes.cumsum(-1)
    return ends - sizes, ends


class _Staircase:
    """Two objectives: a point is non-dominated if its second beats all before it."""

    def __init__(self, later_keys: Tensor, segment: Tensor, distinct: Tensor) -> None:
        # A later segment always tops the running maximum, and only an exact copy ties with it.
        key = ((segment - (1 << 15) + 1) << 48) + (((1 << 31) - later_keys[:, 0]) << 16) - distinct
        # A ranked point's key becomes its rank above _LOWEST; the first column stays above those.
        self._keys = pad(key, (1, 0), value=_LOWEST + MAX_POINTS + 1)
        self._points = self._keys[:, 1:]

    def peel(self, rank: int) -> None:
        front = self._keys.cummax(1).values[:, 1:] == self._points
        self._points.masked_fill_(front, _LOWEST + rank)

    def ranks(self, unranked: int) -> Tensor:
        return self._points.clamp(max=_LOWEST + unranked) - _LOWEST


class _Bitsets:
    """Any number of objectives: each point holds a bit for every point that dominates it."""

    def __init__(self, later_keys: Tensor, segment: Tensor, distinct: Tensor) -> None:
        runs, _, points = later_keys.shape
        words = -(-points // _WORD_BITS)
        position = torch.arange(words * _WORD_BITS, device=segment.device)
        word, self._bit = position // _WORD_BITS, 1 << (position % _WORD_BITS)
        own_bit = self._bit * (word == torch.arange(words, device=segment.device)[:, None])
        own_bit = own_bit.expand(runs, -1, -1)
        earlier = (own_bit[:1].cumsum(2) - own_bit[:1]).expand(runs, -1, -1)

        def columns(table: Tensor, index: Tensor) -> Tensor:
            return table.gather(2, index[:, None].expand(-1, words, -1))

        # The earlier points of the same segment, less copies, are the only ones that can dominate.
        self._dominators = columns(earlier, run_bounds(distinct)[0].gather(1, distinct))
        self._dominators -= columns(earlier, run_bounds(segment)[0].gather(1, segment))
        for at_most in later_keys.unbind(1):
            # Ties share a key, and a key counts the points that are at most as large.
            no_worse = own_bit.new_zeros(runs, words * (points + 1))
            slot = word[:points] * (points + 1) + at_most
            no_worse.scatter_add_(1, slot, self._bit[:points].expand(runs, -1))
            self._dominators &= columns(no_worse.view(runs, words, -1).cumsum(2), at_most)
        self._alive = torch.ones_like(segment)
        self._survived = torch.zeros_like(segment)

    def peel(self, rank: int) -> None:
        runs, words, points = self._dominators.shape
        bits = pad(self._alive, (0, len(self._bit) - points)) * self._bit
        alive_words = bits.view(runs, words, -1).sum(2, keepdim=True)
        self._alive = (self._dominators & alive_words).amax(1).sign()
        self._survived += self._alive

    def ranks(self, unranked: int) -> Tensor:
        return torch.maximum(self._survived, self._alive * unranked)


def _peel(
    later_keys: Tensor, segment: Tensor, distinct: Tensor, need: Tensor, passes: int, may_wait: bool
) -> Tensor:
    peeler = (_Staircase if later_keys.shape[1] == 1 else _Bitsets)(later_keys, segment, distinct)
    between_reads = _PASSES_BETWEEN_READS.get(
        segment.device.type, _PASSES_BETWEEN_READS_ELSEWHERE if may_wait else passes
    )
    for rank in range(passes):
        if rank and rank % between_reads == 0:
            is_ranked = (passes - peeler.ranks(passes)).sign()
            if not need.scatter_add(1, segment, -is_ranked).amax() > 0:
                break
        peeler.peel(rank)
    return peeler.ranks(passes)


# The compiler sees the loop as one op, so that its early exit does not break the graph.
_opaque_peel = torch.library.custom_op("torchpps::peel", _peel, mutates_args=())
_opaque_peel.register_fake(lambda later_keys, segment, *_: segment.new_empty(segment.shape))


def front_ranks(
    later_keys: Tensor, segment: Tensor, distinct: Tensor, need: Tensor, passes: int, may_wait: bool
) -> Tensor:
    """Each point's front within its segment, from 0; `passes` for a point that was not needed.

    Args:
        later_keys: The objectives after the first, (runs, objectives - 1, points): order keys for
            one, and for several the number of points that are at most as large.
        segment: Rising ids of the sets of points that are ranked together.
        distinct: Rising ids that only copies within a segment share.
        need: By segment id, how many of its points must get their true rank.
        passes: No fewer than the largest need.
        may_wait: Whether an accelerator may be read now and then, to stop early.
    """
    peel = _opaque_peel if torch.compiler.is_compiling() else _peel
    return peel(later_keys, segment, distinct, need, passes, may_wait)
