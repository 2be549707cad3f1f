"""Hands out a generation's slots among the emitters, and tells each what became of its points.

Breeding fills every slot, the other emitters overwrite those that they claim, and the linear models
then move the children. Once they are evaluated, the emitters that do not compete are told, the
subpopulations select, and the other emitters are told.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpps.algorithms.auto import budget, model_steps, noise, populations, push_stage
from torchpps.algorithms.auto.emitters import (
    adam,
    breeding,
    differential,
    probes,
    repeats,
    strategy,
)
from torchpps.algorithms.auto.emitters.base import Emitter, Proposal, Told
from torchpps.algorithms.auto.layout import Layout, phase_in, true_box
from torchpps.algorithms.auto.memory import Memory, Search, parents_in
from torchpps.algorithms.auto.operators import ARCHIVED
from torchpps.kernels import adapting, fused
from torchpps.ops.archive import member_count
from torchpps.ops.points import Points, invalid_where
from torchpps.toolkit.context import Context, GradientRequest, State

# A slot goes to the last that claims it. Breeding is number 0.
EMITTERS: dict[str, Emitter] = {
    "breeding": breeding,
    "differential": differential,
    "strategy": strategy,
    "probes": probes,
    "adam": adam,
    "repeats": repeats,
}
NUMBERS = {name: number for number, name in enumerate(EMITTERS)}
_NO_OWNER = -1  # Of a slot that pays for a backward pass, or whose point came from outside.


class Slots(NamedTuple):
    x: Tensor
    goals: Tensor
    owner: Tensor  # One of the `NUMBERS`, (runs, slots).


class Plan(NamedTuple):
    owner: Tensor
    notes: dict[str, Any]  # Of the emitters that took part.
    archive_size: Tensor


def init(members: Points, context: Context[Layout]) -> Memory:
    layout = context.layout
    return Memory(
        push_stage.start(members),
        members.penalty.repeat(1, ARCHIVED),
        budget.start(members, layout.most_differential),
        **{name: EMITTERS[name].init(members, context) for name in layout.emitters},
    )


def ask(state: State[Memory], context: Context[Layout]) -> tuple[Tensor | GradientRequest, Plan]:
    search = _search(state, member_count(state.archive), context)
    parents, tries = parents_in(search), state.memory.breeding.tries
    proposals = {
        name: EMITTERS[name].ask(search, getattr(state.memory, name), parents)
        for name in search.phase.emitters
    }
    notes = {name: proposal.note for name, proposal in proposals.items()}
    bred = proposals.pop("breeding")
    assert bred.goals is not None
    x, goals, owner = slots = Slots(bred.x, bred.goals, torch.zeros_like(tries))
    for name, proposal in proposals.items():
        _grant(slots, proposal, NUMBERS[name], tries if EMITTERS[name].COMPETES else None)
    if search.phase.jacobian.has_models:
        x = model_steps.apply(search, x, goals, parents.points)
    plan = Plan(owner, notes, search.archive_size)
    for proposal in proposals.values():
        if proposal.passes:
            owner[:, -proposal.passes :] = _NO_OWNER
            return GradientRequest(x, proposal.x.shape[1], proposal.loss), plan
    return x, plan


@fused(adapting.grant_slots)
def _grant(slots: Slots, proposal: Proposal, number: int, tries: Tensor | None) -> None:
    """Changes `slots`. With `tries`, a claim yields to the children that are being corrected."""
    places = slice(proposal.first, proposal.first + proposal.x.shape[1])
    x, goals, owner = slots.x[:, places], slots.goals[..., places], slots.owner[:, places]
    granted = proposal.claim
    if granted is None:
        granted = torch.ones_like(owner, dtype=torch.bool)
    elif tries is not None:
        granted = granted & (tries[:, places] == 0)
    owner.masked_fill_(granted, number)
    x.copy_(proposal.x.where(granted[..., None], x))
    goals.copy_(
        torch.where(granted[:, None], 0 if proposal.goals is None else proposal.goals, goals)
    )


def tell(
    state: State[Memory], plan: Plan, children: Points, context: Context[Layout]
) -> tuple[Points, Memory]:
    search, owner, offered = _search(state, plan.archive_size, context), plan.owner, children
    if context.injected is not None:
        owner = owner.masked_fill(context.injected, _NO_OWNER)

    if search.layout.repeats:  # Members that were evaluated again compete with their new values.
        search = search._replace(population=noise.refreshed(search.population, children, context))

    def next_state(search: Search, name: str, points: Points, outcome: Any = None) -> Any:
        told = Told(points, owner, NUMBERS[name], plan.notes[name], outcome)
        return EMITTERS[name].tell(search, getattr(search.memory, name), told)

    competing = [name for name in plan.notes if EMITTERS[name].COMPETES]
    for name in plan.notes:
        if name not in competing:
            own = next_state(search, name, children)
            search = search._replace(memory=search.memory._replace(**{name: own}))
            offered = invalid_where(offered, owner == NUMBERS[name])

    outcome = populations.select(search, offered, plan.notes["breeding"])
    states = {name: next_state(search, name, offered, outcome) for name in competing}
    memory = search.memory._replace(pushed=outcome.pushed, fitness=outcome.fitness, **states)
    if search.phase.reallocates and memory.differential:
        sets = memory.differential.points, outcome.members
        sizes = search.archive_size, search.archive.x.shape[1]
        memory = memory._replace(allowance=budget.after(memory.allowance, *sets, *sizes, context))
    return outcome.members, memory


def _search(state: State[Memory], archive_size: Tensor, context: Context[Layout]) -> Search:
    return Search(
        archive_size, *state, context, context.layout, phase_in(context), true_box(context)
    )
