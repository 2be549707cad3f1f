"""Samples from the evolution strategy of `cma.py`, for as many slots as its success earns."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.algorithms.auto import cma, explorers, streams
from torchpps.algorithms.auto.emitters.base import Proposal, Told
from torchpps.algorithms.auto.layout import Layout, true_box
from torchpps.algorithms.auto.memory import Parents, Search
from torchpps.algorithms.auto.streams import Stream
from torchpps.kernels import adapting, fused
from torchpps.ops.points import Points, ordered_sum
from torchpps.ops.tree import map_tensors, updated_where, where_runs
from torchpps.toolkit.context import Context, generation_of

COMPETES = True
# Its least share of the children, and what is added if the search stalls with a front or with none.
_LEAST_SHARE, _STALLED_SHARE, _FRONTLESS_SHARE = 0.1, 0.05, 0.3
_MOST_SHARE, _MOST_FRONTLESS_SHARE = 0.4, 0.8
_SINGLE_OBJECTIVE_SHARE = 0.6
_LEAST_SAMPLES = 6
_SUCCESS_DECAY, _LEAST_SUCCESS = 0.9, 0.15
_TRIAL_PERIOD, _TRIAL_LENGTH = 120, 10  # Generations.


class Sampler(NamedTuple):
    strategy: cma.Strategy
    success: Tensor  # Its recent part in all gains, (runs, 1).


def init(members: Points, context: Context[Layout]) -> Sampler:
    strategy = cma.start(members, true_box(context), _for_a_start(Stream.SAMPLES, context))
    return Sampler(strategy, torch.zeros_like(members.penalty[:, :1]))


def ask(search: Search, own: Sampler, parents: Parents) -> Proposal:
    claim, x, *samples = _sampled(search, own)
    return Proposal(x, search.layout.strategy_slots.start, claim, note=cma.Samples(*samples))


@fused(adapting.sample_strategy)
def _sampled(search: Search, own: Sampler) -> tuple[Tensor, ...]:
    """The claim, the points and the fields of their `Samples`. All are 0 while it is paused."""
    context, offered = search.context, search.layout.strategy_slots
    slots = offered.stop - offered.start
    (u,) = streams.uniforms(Stream.SAMPLES, context, [slots * search.layout.task.variables])
    x, samples = cma.sample(own.strategy, u.view(len(u), slots, -1), search.box)
    if search.layout.task.has_integers:
        x = x.round().where(context.is_integer, x)
    claim = torch.arange(slots, 0, -1, device=u.device) <= _earned_slots(search, own.success)
    # Once the front is full and the strategy gains little, it is only tried now and then.
    is_full = search.archive_size >= max(search.archive.x.shape[1], 2)
    is_tried = generation_of(context) % _TRIAL_PERIOD < _TRIAL_LENGTH
    is_paused, drawn = is_full & (own.success < _LEAST_SUCCESS) & ~is_tried, (claim, x, *samples)
    return where_runs(is_paused, map_tensors(torch.zeros_like, drawn), drawn)


def _earned_slots(search: Search, success: Tensor) -> Tensor:
    """The strategy's share follows its part in the recent gains."""
    memory, size = search.memory, search.context.children
    stalled = explorers.stalled(memory.breeding.explorers)
    # Until a front has formed, the problem is much like one with a single objective.
    frontless = (1 - search.archive_size.to(stalled.dtype) * (1 / size)).clamp(min=0)
    least = _LEAST_SHARE + stalled * (_STALLED_SHARE + _FRONTLESS_SHARE * frontless)
    if search.layout.task.objectives == 1:  # The subpopulation's small gains hide that it is slow.
        least = least.masked_fill(search.archive_size > 0, _SINGLE_OBJECTIVE_SHARE)
    most = _MOST_SHARE + (_MOST_FRONTLESS_SHARE - _MOST_SHARE) * frontless
    return (success.clamp(least, most) * size * (1 - memory.allowance.share)).clamp(_LEAST_SAMPLES)


def tell(search: Search, own: Sampler, told: Told) -> Sampler:
    (strategy, success), moments = _adapted(search, own, told)

    def restarted() -> cma.Strategy:
        known = told.outcome.members, search.archive, search.box
        return cma.restarted(
            strategy, moments, *known, _for_a_start(Stream.RESTART, search.context)
        )

    if search.phase.reallocates:
        strategy = updated_where(told.is_own.any(1), restarted, strategy)
    return Sampler(strategy, success)


@fused(adapting.adapt_strategy)
def _adapted(search: Search, own: Sampler, told: Told) -> tuple[Sampler, Tensor]:
    """Also the mean and the spread of the samples' weighted sums."""
    slots, children, is_own = search.layout.strategy_slots, told.children, told.is_own
    values = children.values[..., slots], children.constraints[:, slots], is_own[:, slots]
    strategy, moments = cma.after(
        own.strategy, told.note, *values, search.context.is_equality, search.layout.rates
    )
    gain = told.outcome.constrained_gain
    part, total = ordered_sum(gain * is_own), ordered_sum(gain)
    success = _SUCCESS_DECAY * own.success + (1 - _SUCCESS_DECAY) * (part / total)
    adapted = Sampler(strategy, success.where(total > 0, own.success))
    return where_runs(is_own.any(1), adapted, own), moments


def _for_a_start(stream: Stream, context: Context[Layout]) -> Tensor:
    task = context.layout.task
    return streams.uniforms(stream, context, [task.variables + task.objectives])[0]
