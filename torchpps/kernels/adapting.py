"""The calls of pps-auto's kernels. Each picks the tensors out of the arguments of its op."""

from typing import Any

import torch
from torch import Tensor, int64

from torchpps.kernels.bookkeeping import take_from
from torchpps.kernels.library import Declined, call, empty, empty_like


def breed(search: Any, own: Any, parents: Any) -> tuple[Tensor, ...]:
    context, layout, memory = search.context, search.layout, search.memory
    (runs, decisions, size), x, estimate = own.picks.shape, parents.points.x, memory.probes.estimate
    indices = [empty(int64, runs, rows, size) for rows in (3, 4, decisions)]
    origins = empty(int64, runs, size), empty(torch.bool, runs, size), empty(x.dtype, runs, size)
    bred = empty(x.dtype, runs, size, x.shape[2]), *indices, *origins
    deciding = own.credit.shares, own.explorers.share, own.explorers.age, own.picks, own.tries
    mating = layout.weights.mating_pools, memory.fitness, search.archived
    stage = estimate.in_pushed, estimate.is_first, memory.pushed.pull_left, layout.projects
    known = x, parents.points.values, parents.last, context.key, *deciding, *mating, *stage
    call("breed", *known, layout.table, *search.box, context.is_integer, *bred)
    return bred


def learn_from_children(search: Any, own: Any, told: Any) -> Any:
    context, layout, selection = search.context, search.layout, told.selection
    if not (layout.explores and layout.options.adapts):  # Only an ablation leaves them out.
        raise Declined
    credit, explorers, (picks, _, in_pushed, base_penalty) = own.credit, own.explorers, told.note
    children = told.children.values, told.owner, told.number, picks, in_pushed, base_penalty
    gains = selection.gain, selection.gain.sqrt(), selection.is_promising
    clock = context.key, context.progress, context.generations
    rules = search.memory.probes.estimate.is_first, layout.samples.stop, *layout.options[:3]
    old = *credit, explorers.points.values, *explorers[2:], own.tries
    credit, ages = type(credit)(*map(empty_like, credit)), [*map(empty_like, explorers[1:])]
    kept, values, tries = map(empty_like, (own.tries, explorers.points.values, own.tries))
    call(
        "learn_from_children",
        *children,
        *gains,
        *clock,
        *rules,
        *old,
        *credit,
        kept,
        values,
        *ages,
        tries,
    )
    points = take_from(explorers.points, told.children, kept)._replace(values=values)
    return type(own)(credit, type(explorers)(points, *ages), told.children, picks, tries)


def grant_slots(slots: Any, proposal: Any, number: int, tries: Tensor | None) -> None:
    runs, (x, first, claim, goals, *_) = len(slots.x), proposal
    claim = empty(torch.bool, runs, 0) if claim is None else claim
    goals = empty(int64, runs, 0, 0) if goals is None else goals
    tries = empty(int64, runs, 0) if tries is None else tries
    call("grant_slots", *slots, x, first, claim, goals, number, tries)


def select_subpopulations(search: Any, children: Any, origins: Any) -> tuple[Any, ...]:
    context, weights, memory = search.context, search.layout.weights, search.memory
    (runs, size), dtype, pushed = origins.own.shape, children.x.dtype, memory.pushed
    sets = children.values, search.population.values, search.archive.values, search.archived
    bred = memory.breeding.explorers.points.values, origins.own, origins.in_pushed
    clock = context.key, context.progress, context.generations
    rules = *weights.subproblems, *weights.tree, float(weights.slack), search.layout.pushes
    holders, stage = (
        (empty(int64, runs, size), empty(int64, runs, size)),
        [*map(empty_like, pushed[1:])],
    )
    gains = empty(dtype, runs, size), empty(dtype, runs, size), empty(torch.bool, runs, size)
    outcome, old = (empty_like(memory.fitness), *gains), (pushed.members.values, *pushed[1:])
    call("select_subpopulations", *sets, *bred, *clock, *rules, *old, *holders, *stage, *outcome)
    if search.layout.pushes:
        pushed = type(pushed)(take_from(pushed.members, children, holders[1]), *stage)
    return take_from(search.population, children, holders[0]), pushed, *outcome


def current_to_best(search: Any, population: Tensor, first: int) -> tuple[Tensor, ...]:
    context, memory, (runs, _, variables) = search.context, search.memory, population.shape
    x = empty(population.dtype, runs, slots := context.children, variables)
    proposed = x, empty(torch.bool, runs, slots), empty(int64, runs, 3, slots)
    shares = memory.allowance.share, memory.breeding.credit.shares, memory.probes.estimate.is_first
    rules = search.layout.differential_settings, *search.box
    call(
        "current_to_best",
        population,
        first,
        context.key,
        context.progress,
        *shares,
        *rules,
        *proposed,
    )
    return proposed


def select_differential(search: Any, own: Any, children: Tensor, decay: Tensor) -> Tensor:
    kept = empty(int64, *own.points.x.shape[:2])
    rules = search.memory.allowance.share, search.phase.reallocates, search.layout.task.constraints
    call("select_differential", own.points.values, children, own.first_epsilon, decay, *rules, kept)
    return kept


def sample_strategy(search: Any, own: Any) -> tuple[Tensor, ...]:
    context, memory, layout, dtype = search.context, search.memory, search.layout, own.success.dtype
    shape = len(own.success), layout.samples.stop - layout.samples.start
    points = [empty(dtype, *shape, layout.task.variables) for _ in range(3)]
    drawn = empty(torch.bool, *shape), *points, empty(dtype, *shape)
    clock = context.key, context.progress, context.generations
    sizes = context.children, layout.task.objectives, search.archived, search.archive.x.shape[1]
    shares = memory.breeding.explorers.share, memory.allowance.share
    limits = *search.box[:2], context.is_integer
    call(
        "sample_strategy", *own.strategy[:3], own.success, *clock, *sizes, *shares, *limits, *drawn
    )
    return drawn


def adapt_strategy(search: Any, own: Any, told: Any) -> tuple[Any, Tensor]:
    old, children, layout = own.strategy, told.children, search.layout
    new = [*map(empty_like, (*old[:4], *old[5:8]))]
    success, now = empty_like(own.success), empty_like(old.records)
    outcome = children.values, children.constraints, told.owner, told.number, layout.samples.start
    rules = told.selection.constrained_gain, search.context.is_equality, *layout.rates
    call("adapt_strategy", *old[:8], own.success, *told.note, *outcome, *rules, *new, success, now)
    return type(own)(type(old)(*new[:4], old.weights, *new[4:], old.starts), success), now
