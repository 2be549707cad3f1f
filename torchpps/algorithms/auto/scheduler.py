"""Hands out a generation's slots among the emitters, and tells each what became of its points."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpps.algorithms.auto import budget, populations
from torchpps.algorithms.auto.emitters.base import Proposal, Told, with_memory
from torchpps.algorithms.auto.emitters.breeding import Breeding
from torchpps.algorithms.auto.emitters.descent import Descent
from torchpps.algorithms.auto.emitters.differential import Differential
from torchpps.algorithms.auto.emitters.probes import Probes
from torchpps.algorithms.auto.emitters.repeats import Repeats
from torchpps.algorithms.auto.emitters.strategy import Strategy
from torchpps.algorithms.auto.layout import Layout, phase_in
from torchpps.algorithms.auto.memory import Memory
from torchpps.ops.points import Points, invalid_where
from torchpps.toolkit.context import Context, GradientRequest, State

# A slot goes to the last that claims it. Breeding claims all, and so gets what the others leave.
EMITTERS = (Breeding(), Differential(), Strategy(), Probes(), Descent(), Repeats())
BREEDING = 0
# The owners of a slot that pays for a backward pass, and of one whose point came from outside.
UNUSED, FOREIGN = -1, -2


class Plan(NamedTuple):
    owner: Tensor  # Of each slot, (runs, slots): an index into `EMITTERS`.
    notes: dict[int, Any]  # Of the emitters that took part.


def ask(state: State[Memory], context: Context[Layout]) -> tuple[Tensor | GradientRequest, Plan]:
    x, _, _, note, *_ = EMITTERS[BREEDING].ask(state, context)
    plan = Plan(torch.zeros_like(x[..., 0], dtype=torch.int64), {BREEDING: note})
    differentiated: Proposal | None = None
    for index, emitter in enumerate(EMITTERS):
        if index == BREEDING or not emitter.is_due(context):
            continue
        proposal = emitter.ask(state, context)
        slots, granted = slice(proposal.first, proposal.first + proposal.x.shape[1]), proposal.claim
        if granted is None:
            x[:, slots], plan.owner[:, slots] = proposal.x, index
        else:
            if emitter.competes:  # A child that is to be corrected keeps its slot.
                granted = granted & (state.memory.last.tries[:, slots] == 0)
            x[:, slots] = proposal.x.where(granted[..., None], x[:, slots])
            plan.owner[:, slots].masked_fill_(granted, index)
        plan.notes[index] = proposal.note
        differentiated = proposal if proposal.passes else differentiated
    if differentiated is None:
        return x, plan
    plan.owner[:, -differentiated.passes :] = UNUSED
    return GradientRequest(x, differentiated.x.shape[1], differentiated.loss), plan


def tell(
    state: State[Memory], plan: Plan, children: Points, context: Context[Layout]
) -> State[Memory]:
    owner, offered = plan.owner, children
    if context.injected is not None:
        owner = owner.masked_fill(context.injected, FOREIGN)
    is_own = {index: owner == index for index in plan.notes}
    for index, note in plan.notes.items():
        if not EMITTERS[index].competes:
            state = EMITTERS[index].tell(state, note, Told(children, is_own[index]), context)
            offered = invalid_where(offered, is_own[index])

    state, main, gain = populations.select(state, offered, plan.notes[BREEDING], context)
    for index, note in plan.notes.items():
        if EMITTERS[index].competes:
            told = Told(offered, is_own[index], main, gain)
            state = EMITTERS[index].tell(state, note, told, context)
    return _with_budget_moved(state, context) if phase_in(context).reviews else state


def _with_budget_moved(state: State[Memory], context: Context[Layout]) -> State[Memory]:
    layout, memory = context.layout, state.memory
    if memory.differential is None:
        return state
    limits = layout.most_differential, layout.task, layout.schedule.cycle
    allowance = budget.after(memory.allowance, memory.differential.points, state, *limits)
    return with_memory(state, allowance=allowance)
