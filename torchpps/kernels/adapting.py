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
    mating = layout.weights.mating_pools, memory.fitness, search.archive_size
    stage = estimate.in_pushed, estimate.has_no_model, memory.pushed.pull_left, layout.projects
    known = x, parents.points.values, parents.last, context.key, *deciding, *mating, *stage
    call("breed", *known, layout.operator_traits, *search.box, context.is_integer, *bred)
    return bred


def learn_from_children(search: Any, own: Any, told: Any) -> Any:
    context, layout, outcome = search.context, search.layout, told.outcome
    if not (layout.explores and layout.options.adapts):  # Only an ablation leaves them out.
        raise Declined
    # Without projection a correction has no share, so the kernel needs no flag for it.
    credit, explorers, (picks, _, in_pushed, base_penalty) = own.credit, own.explorers, told.note
    options = layout.options
    children = told.children.values, told.owner, told.emitter, picks, in_pushed, base_penalty
    gains = outcome.gain, outcome.gain.sqrt(), outcome.is_promising
    clock = context.key, context.progress, context.generations
    rules = (
        search.memory.probes.estimate.has_no_model,
        layout.strategy_slots.stop,
        options.floors,
        options.offered,
        options.spare,
    )
    before = explorers.improvement, explorers.age, explorers.restart_age
    old = *credit, explorers.points.values, *before, own.tries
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
    (runs, size), dtype, pushed = origins.place.shape, children.x.dtype, memory.pushed
    sets = children.values, search.population.values, search.archive.values, search.archive_size
    bred = memory.breeding.explorers.points.values, origins.place, origins.in_pushed
    clock = context.key, context.progress, context.generations
    rules = *weights.subproblems, *weights.tree, float(weights.slack), search.layout.pushes
    holders = empty(int64, runs, size), empty(int64, runs, size)
    stage = [*map(empty_like, pushed[1:])]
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
    shares = (
        memory.allowance.share,
        memory.breeding.credit.shares,
        memory.probes.estimate.has_no_model,
    )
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
    shape = len(own.success), layout.strategy_slots.stop - layout.strategy_slots.start
    points = [empty(dtype, *shape, layout.task.variables) for _ in range(3)]
    drawn = empty(torch.bool, *shape), *points, empty(dtype, *shape)
    clock = context.key, context.progress, context.generations
    sizes = context.children, layout.task.objectives, search.archive_size, search.archive.x.shape[1]
    shares = memory.breeding.explorers.share, memory.allowance.share
    limits = *search.box[:2], context.is_integer
    call(
        "sample_strategy", *own.strategy[:3], own.success, *clock, *sizes, *shares, *limits, *drawn
    )
    return drawn


def adapt_strategy(search: Any, own: Any, told: Any) -> tuple[Any, Tensor]:
    old, children, layout = own.strategy, told.children, search.layout
    changed = "mean", "step", "factor", "path", "multipliers", "records", "idle"
    before = [getattr(old, name) for name in changed]
    after = dict(zip(changed, map(empty_like, before), strict=True))
    success, moments = empty_like(own.success), empty_like(old.records)
    slots = told.owner, told.emitter, layout.strategy_slots.start
    seen = *told.note, children.values, children.constraints, *slots, told.outcome.constrained_gain
    known = *before, old.weights, own.success, *seen, search.context.is_equality, *layout.rates
    call("adapt_strategy", *known, *after.values(), success, moments)
    return type(own)(old._replace(**after), success), moments
