"""Breeds a child for every slot: draws its options and its parents, and varies them."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.algorithms.auto import adaptation, explorers, operators, streams
from torchpps.algorithms.auto.emitters.base import Proposal, Told
from torchpps.algorithms.auto.layout import Decision, Goal, Layout
from torchpps.algorithms.auto.memory import Breeding, Parents, Search
from torchpps.algorithms.auto.operators import EXPLORING, PUSHED
from torchpps.algorithms.auto.streams import Stream
from torchpps.kernels import adapting, fused
from torchpps.ops import orderings, random
from torchpps.ops.points import Points, take_rows
from torchpps.toolkit.context import Context

COMPETES = True
_MOST_CORRECTIONS, _CORRECTION_PROGRESS = 6, 0.7
_HELD_FOR_OTHERS = 2


class Origins(NamedTuple):
    """How each child was bred, `(runs, children)`."""

    picks: Tensor  # The option of each decision, (runs, decisions, children).
    place: Tensor  # In its subpopulation.
    in_pushed: Tensor
    base_penalty: Tensor


def init(members: Points, context: Context[Layout]) -> Breeding:
    layout, none = context.layout, torch.zeros_like(members.penalty, dtype=torch.int64)
    credit = adaptation.first_credit(layout.options, len(none))
    picks = none[:, None].repeat(1, len(Decision), 1)
    return Breeding(credit, explorers.start(members, layout.explores), members, picks, none)


def ask(search: Search, own: Breeding, parents: Parents) -> Proposal:
    x, goals, chosen, *origins = _bred(search, own, parents)
    if search.layout.orderings:
        base, mate = (take_rows(parents.points.x, chosen[:, role]) for role in (0, 1))
        x = _with_orderings(x, base, mate, goals[:, Goal.OPERATOR], search.context)
    return Proposal(x, goals=goals, note=Origins(*origins))


@fused(adapting.breed)
def _bred(search: Search, own: Breeding, parents: Parents) -> tuple[Tensor, ...]:
    """The children, their goals, their parents, and the fields of their `Origins`.

    A correction starts from the last child in its slot, and a line search from the newest model.
    """
    context, layout, memory = search.context, search.layout, search.memory
    size, estimate = context.children, memory.probes.estimate
    counts = [len(Decision) * size, 8 * size, 8 * size, size, 1]
    *u, u_explore, u_start = streams.uniforms(Stream.BREEDING, context, counts)
    u_pick, u_parents, u_vary = (each.view(len(each), -1, size) for each in u)
    picks, place = _decide(own, u_pick, u_explore, u_start)
    mating = (
        place,
        picks[:, Decision.SOURCE],
        picks[:, Decision.IS_FAR],
        layout.weights.mating_pools,
    )
    chosen = operators.choose_parents(u_parents, *mating, memory.fitness, search.archive_size)

    operator, corrects = picks[:, Decision.OPERATOR], own.tries > 0
    traits = operators.traits_of(layout.operator_traits, operator)
    from_centre, descends = traits.from_centre > 0, traits.descends > 0
    last_try = torch.arange(parents.last, parents.centre, device=chosen.device)
    base = torch.where(corrects, last_try, chosen[:, 0].masked_fill(from_centre, parents.centre))
    chosen[:, 0] = base
    operator = operator.masked_fill(descends & estimate.has_no_model, operators.DIFFERENTIAL)
    operator = operator.masked_fill(corrects, operators.STAY)
    in_pushed = estimate.in_pushed.where(from_centre, picks[:, Decision.SOURCE] == PUSHED)
    ignores = in_pushed & (memory.pushed.pull_left != 0)
    projects = (picks[:, Decision.PROJECTS] == 1) | (descends & layout.projects)
    enforces = corrects | (projects & ~ignores)

    x = operators.vary(
        parents.points.x,
        chosen,
        operator,
        picks[:, Decision.IN_LOGS],
        layout.operator_traits,
        u_vary,
        streams.key(Stream.CROSSOVER, context),
        search.box,
        context.is_integer,
    )
    goals = torch.stack([base, operator, enforces], 1)
    return x, goals, chosen, picks, place, in_pushed, parents.points.penalty.gather(1, base)


def _decide(own: Breeding, u: Tensor, u_explore: Tensor, u_start: Tensor) -> tuple[Tensor, Tensor]:
    """Each child's options, and the place in its subpopulation that it is bred from."""
    share, size = own.explorers.share, u.shape[2]
    picks, explores = adaptation.draw(own.credit.shares, u), u_explore < share
    for_explorers = picks[:, Decision.EXPLORER_OPERATOR].masked_fill(
        own.explorers.age < 1, operators.RANDOM
    )
    picks[:, Decision.OPERATOR] = for_explorers.where(explores, picks[:, Decision.OPERATOR])
    picks[:, Decision.SOURCE].masked_fill_(explores, EXPLORING)
    picks[:, Decision.IS_FAR].masked_fill_(explores, 1)
    corrects = own.tries > 0
    picks = own.picks.where(corrects[:, None], picks)
    picks[:, Decision.CORRECTS] = corrects
    in_turn = torch.arange(size, device=u.device) + random.below(u_start, size)
    # The explorers are in order, so a squared uniform favours the best.
    favoured = random.below((u_explore / share).clamp(max=1).square(), size)
    return picks, favoured.where(explores, in_turn) % size


@fused(adapting.learn_from_children)
def tell(search: Search, own: Breeding, told: Told) -> Breeding:
    layout, children = search.layout, told.children
    picks, gain = told.note.picks, told.outcome.gain
    is_own, explores, exploring = told.is_own, picks[:, Decision.SOURCE] == EXPLORING, own.explorers
    if layout.explores:
        exploring = explorers.after(exploring, children, is_own & explores, gain, search.context)
    credit = adaptation.learn(own.credit, layout.options, picks, gain, is_own & ~explores)
    tries = _next_tries(search, own, told) if layout.projects else own.tries
    return Breeding(credit, exploring, children, picks, tries)


def _next_tries(search: Search, own: Breeding, told: Told) -> Tensor:
    """Above 0 for each infeasible child that is projected again, from its measured values.

    A first correction is as likely as corrections pay. More follow while each makes progress.
    """
    size, origins, penalty = search.context.children, told.note, told.children.penalty
    (u,) = streams.uniforms(Stream.CORRECTION, search.context, [size])
    odds = 2 * own.credit.shares[:, Decision.CORRECTS, 1:2]
    starts = (u < odds) & ~search.memory.probes.estimate.has_no_model
    starts = starts & (~origins.in_pushed | (origins.picks[:, Decision.PROJECTS] == 1))
    goes_on = penalty < _CORRECTION_PROGRESS * origins.base_penalty
    goes_on = (goes_on & (own.tries < _MOST_CORRECTIONS)).where(own.tries > 0, starts)
    # Of the other emitters' slots only a few may be held for corrections, or they would starve.
    first_held = search.layout.strategy_slots.stop - _HELD_FOR_OTHERS
    may_hold = told.is_own | (torch.arange(size, device=u.device) >= first_held)
    is_wanted = told.outcome.is_promising & may_hold
    return (own.tries + 1) * (goes_on & is_wanted & (penalty > 0) & (penalty < torch.inf))


def _with_orderings(
    x: Tensor, base: Tensor, mate: Tensor, operator: Tensor, context: Context[Layout]
) -> Tensor:
    """A child whose operator is for orderings is its `base`, with one of them changed."""
    groups, (runs, size) = context.layout.orderings, operator.shape
    (u,) = streams.uniforms(Stream.ORDERINGS, context, [(orderings.UNIFORMS + 1) * size])
    u_group, u = u.view(runs, -1, size).split([1, orderings.UNIFORMS], dim=1)
    kind, chosen = operator - operators.FIRST_FOR_ORDERINGS, random.below(u_group.mT, len(groups))
    changed = base
    for index, group in enumerate(groups):
        keys = orderings.reordered(base[..., group], mate[..., group], kind, u)
        changed = changed.index_copy(2, group, keys).where(chosen == index, changed)
    return changed.where(kind[..., None] >= 0, x)
