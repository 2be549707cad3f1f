"""The calls of src/breeding.h. Each takes the arguments of its op, and leaves log to torch."""

import math
from typing import Any

import torch
from torch import Tensor

from torchpps.kernels.library import call, empty


def uniform_block(key: Tensor, count: int, dtype: torch.dtype, start: int) -> Tensor:
    block = empty(dtype, key.shape[0], count)
    call("uniform_block", key, start, block)
    return block


def _site_scale(variables: int) -> float:
    return 1 / math.log1p(-1 / variables) if variables > 1 else 0.0


def site_logs(u_site: Tensor, variables: int) -> tuple[Tensor, float]:
    return u_site.log(), _site_scale(variables)


def breed_in_regions(
    x: Tensor, key: Tensor, regions: Any, local_share: float, sites: int, exponent: Tensor, box: Any
) -> tuple[Tensor, Tensor]:
    (runs, points, variables), dtype = x.shape, x.dtype
    u, u_refill = empty(dtype, runs, points + 2 * sites), empty(dtype, runs, points)
    call("region_draws", key, u, u_refill)
    logs, child = u.log_(), empty(dtype, runs, points, variables)
    mating = regions.first_slot, regions.size, float(local_share)
    moving = logs, logs.mul(exponent).exp_(), _site_scale(variables)
    call("breed_in_regions", x, key, *mating, *moving, *box, child)
    return child, u_refill


def mutate_within(x: Tensor, u_site: Tensor, step: Tensor, box: Any) -> Tensor:
    child = x.new_empty(x.shape)
    call("mutate_within", x, *site_logs(u_site, x.shape[2]), step, *box, child)
    return child


def differential_in_pools(
    x: Tensor, pools: Tensor, pool: Tensor, u_first: Tensor, u_second: Tensor
) -> Tensor:
    child = x.new_empty(x.shape)
    call("differential_in_pools", x, pools, pool, u_first, u_second, child)
    return child


def sparse_differential(x: Tensor, others: Tensor, move: Any, coin_key: Tensor, box: Any) -> Tensor:
    child = x.new_empty(x.shape[0], move.base.shape[1], x.shape[2])
    call("sparse_differential", x, others, *move, coin_key, *box, child)
    return child


def share_first_draw(u: Tensor, shares: Tensor) -> Tensor:
    shared = u.new_empty(u.shape)
    call("share_first_draw", u, shares, shared)
    return shared


def spread_terms(u: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
    base, exponent = u.new_empty(u.shape), u.new_empty(u.shape)
    call("spread_terms", u, index, base, exponent)
    return base, exponent


def crossed(first: Tensor, second: Tensor, u: Tensor, spread: Tensor) -> Tensor:
    runs, pairs, variables = first.shape
    children = first.new_empty((runs, 2 * pairs, variables))
    call("crossed", first, second, u, spread, children)
    return children


def guided_differential(x: Tensor, mates: Any, factor: Tensor, rate: Tensor, u: Tensor) -> Tensor:
    child = x.new_empty(u.shape)
    call("guided_differential", x, *mates, factor, rate, u, child)
    return child


def room_to_bound(x: Tensor, u_site: Tensor, direction: Tensor, box: Any) -> Tensor:
    room = x.new_empty(u_site.shape)
    call("room_to_bound", x.contiguous(), *site_logs(u_site, x.shape[2]), direction, *box, room)
    return room
