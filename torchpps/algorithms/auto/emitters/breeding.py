"""Breeds a child for every slot: draws its options, varies its parents and projects it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.algorithms.auto import (
    adaptation,
    explorers,
    model_steps,
    operators,
    streams,
)
from torchpps.algorithms.auto.emitters.base import Emitter, Proposal, Told, with_memory
from torchpps.algorithms.auto.layout import (
    CORRECTS,
    DECISIONS,
    EXPLORER_OPERATOR,
    IN_LOGS,
    IS_FAR,
    OPERATOR,
    PROJECTS,
    SOURCE,
    Layout,
    phase_in,
    true_box,
)
from torchpps.algorithms.auto.memory import LastOffspring, Memory, Parents, parents_in
from torchpps.algorithms.auto.operators import EXPLORING, PUSHED
from torchpps.algorithms.auto.streams import Stream
from torchpps.kernels import adapting, fused
from torchpps.ops import orderings, random
from torchpps.ops.archive import member_count
from torchpps.ops.points import take, take_rows
from torchpps.toolkit.context import Context, State

_MOST_CORRECTIONS, _CORRECTION_PROGRESS = 6, 0.7
_HELD_FOR_OTHERS = 2


class Origins(NamedTuple):
    """How each child was bred, `(runs, children)`."""

    picks: Tensor  # The option of each decision, (runs, decisions, children).
    own: Tensor  # Its place in its subpopulation.
    in_pushed: Tensor
    base_penalty: Tensor


class Breeding(Emitter):
    def is_due(self, context: Context[Layout]) -> bool:
        return True

    def ask(
        self, state: State[Memory], context: Context[Layout], is_free: Tensor | bool = True
    ) -> Proposal:
        """It is asked last, and told which slots the others have left free."""
        x, origins = _breed(is_free, state, parents_in(state), context)
        return Proposal(x, note=origins)

    def tell(
        self, state: State[Memory], note: Origins, told: Told, context: Context[Layout]
    ) -> State[Memory]:
        layout, memory, children = context.layout, state.memory, told.children
        exploring, explores = memory.explorers, note.picks[:, SOURCE] == EXPLORING
        if layout.explores:
            exploring = explorers.after(
                exploring, children, explores & told.is_own, told.gain, context
            )
        credit = adaptation.learn(
            memory.credit, layout.options, note.picks, told.gain, told.is_own & ~explores
        )
        tries = memory.last.tries
        if layout.projects:
            tries = _next_tries(memory, note, told, context)
        last = LastOffspring(children, note.picks, tries)
        return with_memory(state, explorers=exploring, credit=credit, last=last)


def _breed(
    is_free: Tensor | bool, state: State[Memory], pool: Parents, context: Context[Layout]
) -> tuple[Tensor, Origins]:
    layout, memory, box, everyone = context.layout, state.memory, true_box(context), pool.points
    size, runs = context.children, len(everyone.x)
    counts = [len(DECISIONS) * size, 8 * size, 8 * size, size, 1]
    u_pick, u_parents, u_vary, u_explore, u_start = streams.uniforms(
        Stream.BREEDING, context, counts
    )
    u_pick, exploring, last = u_pick.view(runs, -1, size), memory.explorers, memory.last
    known = exploring.share, exploring.age, last.tries, last.picks
    picks, own = _decide(memory.credit.shares, u_pick, u_explore, u_start, *known)
    mating = own, picks[:, SOURCE], picks[:, IS_FAR], layout.weights.mating_pools, memory.fitness
    parents = operators.choose_parents(
        u_parents.view(runs, -1, size), *mating, member_count(state.archive)
    )
    stage = memory.estimate.in_pushed, memory.estimate.is_first, memory.pushed.pull_left
    base, operator, in_pushed, enforces, corrects = _resolved(
        picks, parents[:, 0], *stage, layout.from_centre, layout.descends, pool.last, pool.centre
    )
    parents[:, 0], start = base, take(everyone, base)
    draws = u_vary.view(runs, -1, size), streams.key(Stream.CROSSOVER, context)
    x = operators.vary(
        everyone.x,
        parents,
        operator,
        picks[:, IN_LOGS],
        layout.table,
        *draws,
        box,
        context.is_integer,
    )
    if layout.orderings:
        x = _with_orderings(x, start.x, take_rows(everyone.x, parents[:, 1]), operator, context)
    if phase_in(context).jacobian.has_models:
        # Projecting takes most of the time, so the children that will not be evaluated skip it.
        enforces = (enforces if layout.projects else corrects) & is_free
        # Operator 0 is `DIFFERENTIAL`, which takes no descent step.
        goals = model_steps.Goals(operator * is_free, enforces, corrects)
        x = model_steps.apply(x, start, goals, memory, context)
    return x, Origins(picks, own, in_pushed, start.penalty)


@fused(adapting.decide)
def _decide(
    shares: Tensor,
    u: Tensor,
    u_explore: Tensor,
    u_start: Tensor,
    explorer_share: Tensor,
    explorer_age: Tensor,
    tries: Tensor,
    last_picks: Tensor,
) -> tuple[Tensor, Tensor]:
    """Each child's options, and the place in its subpopulation that it is bred from."""
    picks, explores, size = adaptation.draw(shares, u), u_explore < explorer_share, u.shape[2]
    explorer_operator = picks[:, EXPLORER_OPERATOR].masked_fill(explorer_age < 1, operators.RANDOM)
    picks[:, OPERATOR] = explorer_operator.where(explores, picks[:, OPERATOR])
    picks[:, SOURCE].masked_fill_(explores, EXPLORING)
    picks[:, IS_FAR].masked_fill_(explores, 1)
    corrects = tries > 0
    picks = last_picks.where(corrects[:, None], picks)
    picks[:, CORRECTS] = corrects
    in_turn = torch.arange(size, device=u.device) + random.below(u_start, size)
    # The explorers are in order, so a squared uniform favours the best.
    favoured = random.below((u_explore / explorer_share).clamp(max=1).square(), size)
    return picks, favoured.where(explores, in_turn) % size


@fused(adapting.resolve_picks)
def _resolved(
    picks: Tensor,
    base: Tensor,
    centre_in_pushed: Tensor,
    is_first: Tensor,
    pull_left: Tensor,
    from_centre: Tensor,
    descends: Tensor,
    last: int,
    centre: int,
) -> tuple[Tensor, ...]:
    """Each child's base and operator, whether it is of the pushed subpopulation, and its `Goals`.

    A correction starts from the `last` child in its slot, and a line search from the `centre`.
    """
    operator, corrects = picks[:, OPERATOR], picks[:, CORRECTS] == 1
    from_centre, descends = from_centre[operator], descends[operator]
    last_try = torch.arange(last, centre, device=base.device)
    base = torch.where(corrects, last_try, base.masked_fill(from_centre, centre))
    operator = operator.masked_fill(descends & is_first, operators.DIFFERENTIAL)
    in_pushed = centre_in_pushed.where(from_centre, picks[:, SOURCE] == PUSHED)
    ignores = in_pushed & (pull_left != 0)
    enforces = corrects | (~ignores & ((picks[:, PROJECTS] == 1) | descends))
    return base, operator.masked_fill(corrects, operators.STAY), in_pushed, enforces, corrects


def _next_tries(memory: Memory, origins: Origins, told: Told, context: Context[Layout]) -> Tensor:
    """Above 0 for each infeasible child that is projected again, from its measured values.

    A first correction is as likely as corrections pay. More follow while each makes progress.
    """
    (u,) = streams.uniforms(Stream.CORRECTION, context, [context.children])
    odds = (2 * memory.credit.shares[:, CORRECTS, 1:2]).masked_fill_(memory.estimate.is_first, 0)
    # Of the other emitters' slots only a few may be held for corrections, or they would starve.
    slots = torch.arange(context.children, device=u.device)
    may_hold = told.is_own | (slots >= context.layout.samples.stop - _HELD_FOR_OTHERS)
    bred = origins.picks, origins.in_pushed, origins.base_penalty
    outcome = told.children.penalty, told.main.is_promising & may_hold
    limits = _CORRECTION_PROGRESS, _MOST_CORRECTIONS
    return _counted_tries(memory.last.tries, u, odds, *bred, *outcome, *limits)


@fused(adapting.next_tries)
def _counted_tries(
    tries: Tensor,
    u: Tensor,
    odds: Tensor,
    picks: Tensor,
    in_pushed: Tensor,
    base_penalty: Tensor,
    penalty: Tensor,
    is_wanted: Tensor,
    progress: float,
    most: int,
) -> Tensor:
    starts = (u < odds) & (~in_pushed | (picks[:, PROJECTS] == 1))
    goes_on = (penalty < progress * base_penalty) & (tries < most)
    is_infeasible = (penalty > 0) & (penalty < torch.inf)
    return (tries + 1) * (goes_on.where(tries > 0, starts) & is_wanted & is_infeasible)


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
