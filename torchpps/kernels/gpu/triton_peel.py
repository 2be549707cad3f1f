"""All passes of the front peeling in one launch, for any number of objectives.

A point's front is one more than the latest front among its dominators, and those come before it. So
a segment is ranked a tile of points at a time, each against the finished tiles and then itself.
"""

# Triton reads a kernel's annotations as its own types.
# mypy: allow-untyped-defs, allow-incomplete-defs
# mypy: disable-error-code="import-untyped, import-not-found"

import torch
import triton
import triton.language as tl
from torch import Tensor

_TILE = 64
_WARPS = 16  # With fewer, a thread's share of a tile no longer fits in its registers.


@triton.jit
def _dominates(later_keys, segment, distinct, theirs, own, rows, points):
    """Whether each of `theirs`, down, dominates each of `own`, across."""
    theirs = tl.minimum(theirs, points - 1)[:, None]
    own = tl.minimum(own, points - 1)[None, :]
    dominates = _word(segment + theirs) == _word(segment + own)
    dominates &= _word(distinct + theirs) < _word(distinct + own)
    for row in range(rows):
        keys = later_keys + row * points
        dominates &= _word(keys + theirs) <= _word(keys + own)
    return dominates


@triton.jit
def _word(pointer):
    """Every id and key fits in 32 bits, which a GPU compares in one instruction."""
    return tl.load(pointer).to(tl.int32)


@triton.jit
def _behind(rank, dominates, their_rank, passes):
    latest = tl.max(tl.where(dominates, their_rank[:, None] + 1, 0), axis=0)
    return tl.minimum(tl.maximum(rank, latest), passes)


# Nothing is specialized, so the binary that passed its trial serves every call, and no later call
# has to compile or load one in the midst of a CUDA graph's capture.
@triton.jit(
    do_not_specialize=["rows", "points", "passes"],
    do_not_specialize_on_alignment=["later_keys", "segment", "distinct", "ranks"],
)
def _peel(later_keys, segment, distinct, ranks, rows, points, passes, TILE: tl.constexpr):
    """A program ranks the segments that start in its tile, and follows the last one to its end."""
    offset = tl.program_id(0).to(tl.int64) * points
    later_keys += offset * rows
    segment += offset
    distinct += offset
    ranks += offset
    first = tl.program_id(1) * TILE
    before = tl.load(segment + first - 1, mask=first > 0, other=-1)
    last = tl.load(segment + tl.minimum(first + TILE, points) - 1)

    start = first
    goes_on = before < last
    while goes_on:
        own = start + tl.arange(0, TILE)
        rank = tl.zeros([TILE], tl.int32)
        for earlier in range(first, start, TILE):
            theirs = earlier + tl.arange(0, TILE)
            their_rank = tl.load(ranks + theirs, mask=tl.load(segment + theirs) == last, other=0)
            dominates = _dominates(later_keys, segment, distinct, theirs, own, rows, points)
            rank = _behind(rank, dominates, their_rank.to(tl.int32), passes)

        within = _dominates(later_keys, segment, distinct, own, own, rows, points)
        rise = tl.full([], 1, tl.int32)
        while rise > 0:
            deeper = _behind(rank, within, rank, passes)
            rise = tl.max(deeper - rank, axis=0)
            rank = deeper

        own_segment = tl.load(segment + own, mask=own < points, other=-1)
        tl.store(
            ranks + own, rank.to(tl.int64), mask=(own_segment > before) & (own_segment <= last)
        )
        tl.debug_barrier()  # Other threads of this program read these ranks for the next tile.
        start += TILE
        goes_on = tl.load(segment + start, mask=start < points, other=-1) == last


def launch(later_keys: Tensor, segment: Tensor, distinct: Tensor, passes: int) -> Tensor:
    runs, rows, points = later_keys.shape
    ranks = segment.new_empty((runs, points))
    inputs = (each.contiguous() for each in (later_keys, segment, distinct))
    with torch.cuda.device_of(ranks):
        _peel[runs, triton.cdiv(points, _TILE)](
            *inputs, ranks, rows, points, passes, TILE=_TILE, num_warps=_WARPS
        )
    return ranks
