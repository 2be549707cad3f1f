"""The calls of pps-auto's kernels. Each takes the arguments of its op."""

from typing import Any

import torch
from torch import Tensor

from torchpps.kernels.library import call, empty


def decide(shares: Tensor, u: Tensor, *others: Tensor) -> tuple[Tensor, Tensor]:
    runs, decisions, size = u.shape
    decided = empty(torch.int64, runs, decisions, size), empty(torch.int64, runs, size)
    call("decide", shares, u, *others, *decided)
    return decided


def resolve_picks(picks: Tensor, base: Tensor, *others: Any) -> tuple[Tensor, ...]:
    resolved = _outputs(base, *[torch.int64] * 2, *[torch.bool] * 3)
    call("resolve_picks", picks, base, *others, *resolved)
    return resolved


def next_tries(tries: Tensor, *others: Any) -> Tensor:
    (following,) = _outputs(tries, torch.int64)
    call("next_tries", tries, *others, following)
    return following


def credit_options(credit: Any, options: Any, *others: Any) -> Any:
    following = _outputs(credit.gains, *[credit.gains.dtype] * 3)
    call("credit_options", *credit[:2], *options[:3], *others, *following)
    return type(credit)(*following)


def adapt_explorers(improvement: Tensor, *others: Any) -> tuple[Tensor, ...]:
    following = _outputs(improvement, *[improvement.dtype] * 4, torch.bool)
    call("adapt_explorers", improvement, *others[:-1], *others[-1], *following)
    return following


def push_or_pull(epsilon: Tensor, *others: Any) -> tuple[Tensor, ...]:
    following = _outputs(epsilon, *[epsilon.dtype] * 3)
    call("push_or_pull", epsilon, *others[:-1], *others[-1], *following)
    return following


def choose_parents(u: Tensor, *others: Tensor) -> Tensor:
    parents = empty(torch.int64, u.shape[0], 4, u.shape[2])
    call("choose_parents", u, *others, parents)
    return parents


def vary(x: Tensor, parents: Tensor, *others: Any) -> Tensor:
    *draws, box, is_integer = others
    children = empty(x.dtype, x.shape[0], parents.shape[2], x.shape[2])
    call("vary", x, parents, *draws, *box, is_integer, children)
    return children


def current_to_best(x: Tensor, *others: Any) -> Tensor:
    children = empty(x.dtype, *x.shape)
    call("current_to_best", x, *others[:-1], *others[-1], children)
    return children


def normalize_subpopulation(
    members: Tensor, children: Tensor, known_best: Tensor, *others: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    runs, rows, size = members.shape
    points = size + children.shape[2]
    offsets, penalty = (
        empty(members.dtype, runs, rows - 2, points),
        empty(members.dtype, runs, points),
    )
    ideal = empty(members.dtype, *known_best.shape)
    call("normalize_subpopulation", members, children, known_best, *others, offsets, penalty, ideal)
    return offsets, penalty, ideal


def credit_offspring(
    offsets: Tensor, penalty: Tensor, inverse: Tensor, home: Tensor, holders: Tensor, slack: float
) -> tuple[Tensor, Tensor, Tensor]:
    gain, is_promising = _outputs(home, penalty.dtype, torch.bool)
    verdict = empty(penalty.dtype, *holders.shape), gain, is_promising
    call("credit_offspring", offsets, penalty, inverse, home, holders, float(slack), *verdict)
    return verdict


def _outputs(like: Tensor, *dtypes: torch.dtype) -> tuple[Tensor, ...]:
    shape = like.shape
    return tuple([empty(dtype, *shape) for dtype in dtypes])
