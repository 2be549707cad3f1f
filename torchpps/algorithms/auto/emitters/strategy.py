"""Samples from the evolution strategy of `cma.py`, for as many slots as its success earns."""

import torch
from torch import Tensor

from torchpps.algorithms.auto import cma, explorers, streams
from torchpps.algorithms.auto.emitters.base import Emitter, Proposal, Told, with_memory
from torchpps.algorithms.auto.layout import Layout, phase_in, true_box
from torchpps.algorithms.auto.memory import Memory
from torchpps.algorithms.auto.streams import Stream
from torchpps.ops.archive import member_count
from torchpps.ops.eager import is_eager_on_cpu
from torchpps.ops.tree import where_runs
from torchpps.toolkit.context import Context, State, generation_of

# Its least share of the children, and what is added if the search stalls with a front or with none.
_LEAST_SHARE, _STALLED_SHARE, _FRONTLESS_SHARE = 0.1, 0.05, 0.3
_MOST_SHARE, _MOST_FRONTLESS_SHARE = 0.4, 0.8
_SINGLE_OBJECTIVE_SHARE = 0.6
_LEAST_SAMPLES = 6
_SUCCESS_DECAY, _LEAST_SUCCESS = 0.9, 0.15
_TRIAL_PERIOD, _TRIAL_LENGTH = 120, 10  # Generations.


class Strategy(Emitter):
    def is_due(self, context: Context[Layout]) -> bool:
        return context.layout.samples.stop > context.layout.samples.start

    def ask(self, state: State[Memory], context: Context[Layout]) -> Proposal:
        layout, strategy, like = context.layout, state.memory.strategy, context.lower
        assert strategy is not None
        shape = len(like), layout.samples.stop - layout.samples.start, like.shape[2]
        is_paused = _is_paused(state, context)
        if is_eager_on_cpu(like) and is_paused.all():
            # The note has its usual shape, since runs that are asked in parts are joined again.
            z = like.new_zeros(shape)
            return Proposal(z[:, :0], note=cma.Samples(z, z, z[..., 0]))
        (u,) = streams.uniforms(Stream.SAMPLES, context, [shape[1] * shape[2]])
        x, samples = cma.sample(strategy, u.view(shape), true_box(context))
        if layout.task.has_integers:
            x = x.round().where(context.is_integer, x)
        return Proposal(x, layout.samples.start, _claim(state, context) & ~is_paused, samples)

    def tell(
        self, state: State[Memory], note: cma.Samples, told: Told, context: Context[Layout]
    ) -> State[Memory]:
        layout, memory, (children, is_own, main, _) = context.layout, state.memory, told
        assert memory.strategy is not None
        if is_eager_on_cpu(is_own) and not is_own.any():
            return state
        slots = layout.samples
        values = children.values[..., slots], children.constraints[:, slots], is_own[:, slots]
        strategy, now = cma.after(memory.strategy, note, *values, context.is_equality, layout.rates)
        if phase_in(context).reallocates:
            counts = [layout.task.variables + layout.task.objectives]
            (u,) = streams.uniforms(Stream.RESTART, context, counts)
            known = main.members, state.archive, true_box(context)
            strategy = cma.restarted(strategy, now, *known, u)
        total, success = main.gain.sum(1, keepdim=True), memory.strategy_success
        part = (main.gain * is_own).sum(1, keepdim=True) / total
        success = (_SUCCESS_DECAY * success + (1 - _SUCCESS_DECAY) * part).where(total > 0, success)
        has_sampled = is_own.any(1, keepdim=True)
        return with_memory(
            state,
            strategy=where_runs(has_sampled, strategy, memory.strategy),
            strategy_success=success.where(has_sampled, memory.strategy_success),
        )


def _is_paused(state: State[Memory], context: Context[Layout]) -> Tensor:
    """Once the front is full and the strategy gains little, it is only tried now and then."""
    is_full = member_count(state.archive) >= max(state.archive.x.shape[1], 2)
    is_tried = generation_of(context) % _TRIAL_PERIOD < _TRIAL_LENGTH
    return is_full & (state.memory.strategy_success < _LEAST_SUCCESS) & ~is_tried


def _claim(state: State[Memory], context: Context[Layout]) -> Tensor:
    """The strategy's share follows its part in the recent gains."""
    layout, memory, size = context.layout, state.memory, context.children
    stalled = explorers.stalled(memory.explorers)
    # Until a front has formed, the problem is much like one with a single objective.
    frontless = (1 - member_count(state.archive).to(stalled.dtype) / size).clamp(min=0)
    least = _LEAST_SHARE + stalled * (_STALLED_SHARE + _FRONTLESS_SHARE * frontless)
    if layout.task.objectives == 1:  # The subpopulation's small gains would hide that it is slow.
        least = least.masked_fill(member_count(state.archive) > 0, _SINGLE_OBJECTIVE_SHARE)
    most = _MOST_SHARE + (_MOST_FRONTLESS_SHARE - _MOST_SHARE) * frontless
    count = memory.strategy_success.clamp(least, most) * size * (1 - memory.allowance.share)
    from_the_end = torch.arange(
        layout.samples.stop - layout.samples.start, 0, -1, device=count.device
    )
    return from_the_end <= count.clamp(min=_LEAST_SAMPLES)
