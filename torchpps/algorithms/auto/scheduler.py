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

BREEDING = Breeding()
# A slot goes to the last that claims it, and breeding fills those that are left.
EMITTERS = (BREEDING, Differential(), Strategy(), Probes(), Descent(), Repeats())
BRED = EMITTERS.index(BREEDING)
# The owners of a slot that pays for a backward pass, and of one whose point came from outside.
UNUSED, FOREIGN = -1, -2


class Plan(NamedTuple):
    owner: Tensor  # Of each slot, (runs, slots): an index into `EMITTERS`.
    notes: dict[int, Any]  # Of the emitters that took part.


def ask(state: State[Memory], context: Context[Layout]) -> tuple[Tensor | GradientRequest, Plan]:
    proposals = {
        index: emitter.ask(state, context)
        for index, emitter in enumerate(EMITTERS)
        if emitter is not BREEDING and emitter.is_due(context)
    }
    owner = _owners(proposals, is_held=state.memory.last.tries > 0)
    bred = BREEDING.ask(state, context, is_free=owner == BRED)
    notes = {BRED: bred.note} | {index: each.note for index, each in proposals.items()}
    x, plan = bred.x, Plan(owner, notes)
    for index, proposal in proposals.items():
        if proposal.x.shape[1]:
            slots = proposal.slots
            x[:, slots] = proposal.x.where(owner[:, slots, None] == index, x[:, slots])
    for proposal in proposals.values():
        if proposal.passes:
            owner[:, -proposal.passes :] = UNUSED
            return GradientRequest(x, proposal.x.shape[1], proposal.loss), plan
    return x, plan


def _owners(proposals: dict[int, Proposal], is_held: Tensor) -> Tensor:
    """A slot that `is_held` for a child's correction goes to none that would compete with it."""
    owner = torch.full_like(is_held, BRED, dtype=torch.int64)
    for index, proposal in proposals.items():
        slots, claim = proposal.slots, proposal.claim
        if claim is not None:
            granted = claim & ~is_held[:, slots] if EMITTERS[index].competes else claim
            owner[:, slots].masked_fill_(granted, index)
        elif proposal.x.shape[1]:
            owner[:, slots] = index
    return owner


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

    state, main, gain = populations.select(state, offered, plan.notes[BRED], context)
    for index, note in plan.notes.items():
        if EMITTERS[index].competes:
            told = Told(offered, is_own[index], main, gain)
            state = EMITTERS[index].tell(state, note, told, context)
    return _with_budget_moved(state, context) if phase_in(context).reallocates else state


def _with_budget_moved(state: State[Memory], context: Context[Layout]) -> State[Memory]:
    layout, memory = context.layout, state.memory
    if memory.differential is None:
        return state
    limits = layout.most_differential, layout.task, layout.schedule.cycle
    allowance = budget.after(memory.allowance, memory.differential.points, state, *limits)
    return with_memory(state, allowance=allowance)
