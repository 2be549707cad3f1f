"""One generation of pps-auto."""

import functools
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchpps.algorithms.auto import (
    adaptation,
    explorers,
    jacobian,
    model_steps,
    models,
    operators,
    push_stage,
    subpopulation,
)
from torchpps.algorithms.auto.layout import (
    CORRECTS,
    DECISIONS,
    EXPLORER_OPERATOR,
    IS_FAR,
    OPERATOR,
    PROJECTS,
    SOURCE,
    Layout,
    make_layout,
    working_size,
)
from torchpps.algorithms.auto.operators import ARCHIVED, EXPLORING, OPERATORS, PUSHED, SOURCES
from torchpps.algorithms.base import Algorithm, Context, GradientRequest, State
from torchpps.algorithms.config import Config, Task, never, relative_violation
from torchpps.ops import random, scaling
from torchpps.ops.archive import even_thinning, member_count, thinned_archive
from torchpps.ops.points import Points, invalid_where, join, take
from torchpps.ops.variation import Box, clip

_PUSH_CREDIT, _PULL_CREDIT = 1.5, 0.3  # What the pushed subpopulation's gains count for.
_MOST_CORRECTIONS, _CORRECTION_PROGRESS = 6, 0.7
_LEAST_ESTIMATE_SHARE, _ESTIMATES_PER_GAIN = 0.15, 1.5
_ESTIMATES_AT_AN_END = 0.4  # The front grows from its ends.


class LastOffspring(NamedTuple):
    """The last children. One that is narrowly infeasible keeps its place, to try again."""

    points: Points
    picks: Tensor  # The option of each decision, (runs, decisions, children).
    tries: Tensor  # Above 0 for those that try again.


class Memory(NamedTuple):
    pushed: push_stage.Pushed
    explorers: explorers.Explorers
    fitness: Tensor  # Of both subpopulations and the explorers, lower being better.
    credit: adaptation.Credit
    estimate: jacobian.Estimate
    models: models.Models
    last: LastOffspring


class Note(NamedTuple):
    picks: Tensor
    own: Tensor  # Each child's place in its subpopulation.
    in_pushed: Tensor
    base_penalty: Tensor
    estimate: jacobian.Estimate


@dataclass(frozen=True, kw_only=True)
class PPSAuto(Algorithm[Memory, Note, Layout]):
    """The algorithm for a problem of your own: it adapts to the problem, with nothing to set.

    It is free to improve, so its seeded results may change from one release to the next.

    Attributes:
        population: The most points that a run returns. How many search follows the budget.
    """

    name: ClassVar[str] = "pps-auto"
    _without: ClassVar[frozenset[str]] = frozenset()  # Parts left out, by the ablation alone.

    archive: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.archive:
            raise ValueError("pps-auto always returns its archive; remove archive=False")

    def batch_sizes(self, variables: int, evaluations: int) -> tuple[int, int]:
        size = working_size(variables, evaluations)
        return size + max(evaluations - size, 0) % size, size

    def init(self, first: Points, context: Context[Layout]) -> tuple[Points, Memory]:
        layout, box, runs = context.layout, _true_box(context), len(first.x)
        slots = torch.arange(context.children, device=first.x.device).expand(runs, -1)
        whole = clip(first.x.round(), box.lower, box.upper)
        members = take(first._replace(x=whole.where(context.is_integer, first.x)), slots)
        unmeasured = jacobian.start(take(members, slots[:, :1]), layout.task)
        model = models.fit(
            unmeasured.jacobian, members.x[:, :1], box, context.is_integer, layout.task
        )
        none = torch.zeros_like(slots)
        return members, Memory(
            push_stage.start(members),
            explorers.start(members, layout.explores),
            members.penalty.repeat(1, ARCHIVED),
            adaptation.first_credit(layout.options, runs),
            unmeasured,
            models.all_alike(model, layout.task),
            LastOffspring(members, none[:, None].repeat(1, len(DECISIONS), 1), none),
        )

    def ask(
        self, state: State[Memory], context: Context[Layout]
    ) -> tuple[Tensor | GradientRequest, Note]:
        layout, memory, phase = context.layout, state.memory, _phase_of(context)
        box, size, runs = _true_box(context), context.children, context.key.shape[0]
        counts = [len(DECISIONS) * size, 8 * size, 8 * size, size, 1, 4]
        u_pick, u_parents, u_vary, u_explore, u_start, u_estimate = random.uniforms(
            context.key, counts, box.lower.dtype
        )
        picks, own = _decide(memory, u_pick.view(runs, -1, size), u_explore, u_start)
        operator, _, source, projects, is_far, in_logs, corrects = picks.unbind(1)
        corrects, archived = corrects == 1, member_count(state.archive)
        mating = own, source, is_far, layout.weights.mating_pools, memory.fitness, archived
        parents = operators.choose_parents(u_parents.view(runs, -1, size), *mating)

        populations = (
            state.population,
            memory.pushed.members,
            memory.explorers.points,
            state.archive,
        )
        everyone = join(*populations, memory.last.points, memory.estimate.centre)
        centre, from_centre = everyone.x.shape[1] - 1, layout.from_centre[operator]
        last_try = torch.arange(centre - size, centre, device=operator.device)
        base = torch.where(corrects, last_try, parents[:, 0].masked_fill(from_centre, centre))
        in_pushed = memory.estimate.in_pushed.where(from_centre, source == PUSHED)
        descends = layout.descends[operator]
        operator = operator.masked_fill(descends & memory.estimate.is_first, operators.DIFFERENTIAL)
        operator = operator.masked_fill(corrects, operators.STAY)
        parents, start = torch.cat([base[:, None], parents[:, 1:]], dim=1), take(everyone, base)
        draws = u_vary.view(runs, -1, size), random.purpose_key(context.key, 1)
        x = operators.vary(
            everyone.x, parents, operator, in_logs, layout.table, *draws, box, context.is_integer
        )
        if phase.has_models:
            ignores = in_pushed & (memory.pushed.pull_left != 0)
            enforces = corrects | (~ignores & ((projects == 1) | descends) & layout.projects)
            goals = model_steps.Goals(operator, enforces, corrects)
            x = model_steps.apply(
                x, start, goals, memory.models, layout.table, box, layout.task, context
            )

        estimate = memory.estimate
        if phase.begins:
            estimate = _next_estimate(state, everyone, archived, u_estimate, layout, phase)
        note, schedule = Note(picks, own, in_pushed, start.penalty, estimate), layout.schedule
        if phase.measures and schedule.uses_autograd:
            return GradientRequest(torch.cat([estimate.centre.x, x[:, 1:]], dim=1), 1), note
        if phase.measures:
            x = jacobian.with_perturbations(x, estimate, schedule.points, box, context.is_integer)
        return x, note

    def tell(
        self, state: State[Memory], note: Note, children: Points, context: Context[Layout]
    ) -> tuple[Points, Memory]:
        layout, memory, phase = context.layout, state.memory, _phase_of(context)
        size, pushed, exploring = context.children, memory.pushed, memory.explorers
        u_turn, u_retry = random.uniforms(context.key, [size] * 2, children.x.dtype, purpose=2)
        slots = torch.arange(size, device=u_turn.device)
        explores = note.picks[:, SOURCE] == EXPLORING
        estimate, fitted, is_credited = note.estimate, memory.models, ~explores
        if context.injected is not None:  # A start point says nothing of the operator it replaced.
            is_credited = is_credited & ~context.injected
        if phase.measures:
            estimate = _measured(estimate, children, context)
            is_copy = (slots < layout.schedule.points) & estimate.is_on
            # They are all but copies of the centre, and would crowd out its neighbours.
            children, is_credited = invalid_where(children, is_copy), is_credited & ~is_copy
        if phase.ends:
            limits = _true_box(context), context.is_integer, layout.task
            newest = models.fit(estimate.jacobian, estimate.centre.x, *limits)
            fitted = models.with_newest(fitted, newest, estimate.is_on, estimate.is_first)
            estimate = estimate._replace(is_first=estimate.is_first & ~estimate.is_on)

        rules = _known_worst(state), layout.weights, note.own, u_turn
        nothing = torch.zeros_like(pushed.epsilon)
        main = subpopulation.select(
            state.population, children, scaling.best(state.archive.f), nothing, *rules
        )
        gain, other = main.gain, main
        if layout.pushes:
            other = subpopulation.select(
                pushed.members, children, pushed.ideal, pushed.epsilon, *rules
            )
            weight = (nothing + _PULL_CREDIT).where(pushed.pull_left > 0, _PUSH_CREDIT)
            gain = gain + weight * other.gain * note.in_pushed
            pushed = push_stage.after(pushed, other, context)
        if layout.explores:
            exploring = explorers.after(exploring, children, explores, gain, context)
        credit = adaptation.learn(memory.credit, layout.options, note.picks, gain, is_credited)

        tries = torch.zeros_like(memory.last.tries)
        if layout.projects:
            retries = (
                main.is_promising
                & ~estimate.is_first
                & _may_retry(memory, note, children.penalty, u_retry)
            )
            tries = (memory.last.tries + 1) * retries
        fitness = torch.cat([main.fitness, other.fitness, slots.to(gain).expand_as(gain)], dim=1)
        last = LastOffspring(children, note.picks, tries)
        return main.members, Memory(pushed, exploring, fitness, credit, estimate, fitted, last)

    def diagnostics(self, memory: Memory) -> dict[str, Tensor]:
        shares, pushed, explored = memory.credit.shares, memory.pushed, memory.explorers.share
        of_moves = zip(OPERATORS.items(), shares[:, OPERATOR].split(1, dim=1), strict=True)
        of_sources = zip(SOURCES, ((1 - explored) * shares[:, SOURCE]).split(1, 1), strict=False)
        return {
            **{f"move_{name}": share for (name, operator), share in of_moves if operator.floor},
            **{f"source_{name}": share for name, share in of_sources},
            "source_exploring": explored,
            "projecting": shares[:, PROJECTS, 1:2],
            "correcting": (memory.last.tries > 0).to(shares.dtype).mean(1, keepdim=True),
            "surveying": memory.estimate.is_on.to(shares.dtype),
            "pushed_epsilon": pushed.epsilon.masked_fill(pushed.pull_left < 0, torch.inf),
        }

    def _configure(self, task: Task) -> Config:
        layout = make_layout(task, self._without)
        return Config(
            layout,
            phase=functools.partial(jacobian.phase_of, layout.schedule),
            synchronizes=never,
            penalty=relative_violation,
            update_archive=_updated_archive,
            reads_constraints=True,
            tries_autograd=layout.schedule.uses_autograd,
            scratch=self._scratch(task),
            memory_version=1,
        )

    def _scratch(self, task: Task) -> int:
        pairs = (self.population + task.children) ** 2 * (task.objectives > 2)
        model = (task.objectives + task.constraints) * (task.variables + task.equalities)
        if task.has_kernels:
            return 6 * model * models.count_for(task)
        return 6 * (task.children * (model + 8 * task.variables) + min(pairs, 1 << 23))


def _updated_archive(archive: Points, newcomers: Points) -> Points:
    return thinned_archive(archive, newcomers, even_thinning(archive, newcomers))


def _measured(
    estimate: jacobian.Estimate, children: Points, context: Context[Layout]
) -> jacobian.Estimate:
    if context.gradients is not None:
        return estimate._replace(jacobian=context.gradients[:, 0])
    if context.injected is not None:  # Start points have taken the places of the perturbations.
        estimate = estimate._replace(is_on=estimate.is_on & ~context.injected[:, :1])
    return jacobian.with_differences(estimate, children, context.layout.schedule.points)


def _phase_of(context: Context[Layout]) -> jacobian.Phase:
    assert isinstance(context.phase, jacobian.Phase)
    return context.phase


def _true_box(context: Context[Layout]) -> Box:
    """Without the half units by which the engine widens an integer's bounds."""
    if not context.layout.task.has_integers:
        return Box(context.lower, context.upper, context.span)
    lower = context.lower.ceil().where(context.is_integer, context.lower)
    upper = context.upper.floor().where(context.is_integer, context.upper)
    return Box(lower, upper, upper - lower)


def _decide(memory: Memory, u: Tensor, u_explore: Tensor, u_start: Tensor) -> tuple[Tensor, Tensor]:
    """Each child's options, and the place in its subpopulation that it is bred from."""
    exploring, last, size = memory.explorers, memory.last, u.shape[2]
    picks, explores = adaptation.draw(memory.credit.shares, u), u_explore < exploring.share
    explorer_operator = picks[:, EXPLORER_OPERATOR].masked_fill(exploring.age < 1, operators.RANDOM)
    picks[:, OPERATOR] = explorer_operator.where(explores, picks[:, OPERATOR])
    picks[:, SOURCE].masked_fill_(explores, EXPLORING)
    picks[:, IS_FAR].masked_fill_(explores, 1)
    picks = last.picks.where(last.tries[:, None] > 0, picks)
    picks[:, CORRECTS] = last.tries > 0
    in_turn = torch.arange(size, device=u.device) + random.below(u_start, size)
    # The explorers are in order, so a squared uniform favours the best.
    favoured = random.below((u_explore / exploring.share).clamp(max=1).square(), size)
    return picks, favoured.where(explores, in_turn) % size


def _next_estimate(
    state: State[Memory],
    everyone: Points,
    archived: Tensor,
    u: Tensor,
    layout: Layout,
    phase: jacobian.Phase,
) -> jacobian.Estimate:
    """Its centre is of the archive or the pushed subpopulation, or the least violated point."""
    memory, size = state.memory, layout.task.children
    u_on, u_source, u_end, u_place = u.split(1, dim=1)
    objective = random.below(u_place, layout.task.objectives)

    def place_in(points: Points, count: Tensor | int) -> Tensor:
        end = points.f.argmin(2).gather(1, objective)
        return end.where(u_end < _ESTIMATES_AT_AN_END, random.below(u_place, count))

    gains, shares = memory.credit.gains, memory.credit.shares
    in_pushed = (u_source < shares[:, SOURCE, PUSHED, None]) & phase.has_models
    centre = (ARCHIVED * size + place_in(state.archive, archived)).where(
        archived > 0, state.population.penalty.argmin(1, keepdim=True)
    )
    centre = (PUSHED * size + place_in(memory.pushed.members, size)).where(in_pushed, centre)
    by_models = (gains[:, OPERATOR] * layout.descends).sum(1, keepdim=True) + gains[
        :, CORRECTS, 1:2
    ]
    worth = _ESTIMATES_PER_GAIN * by_models / (gains[:, OPERATOR].sum(1, keepdim=True) + 1e-9)
    is_sure = memory.estimate.is_first | (archived == 0) | layout.schedule.uses_autograd
    is_on = (u_on < worth.clamp(min=_LEAST_ESTIMATE_SHARE)) | is_sure
    return jacobian.begun(memory.estimate, take(everyone, centre), in_pushed, is_on)


def _known_worst(state: State[Memory]) -> Tensor:
    """Keeps a subpopulation's scale from collapsing. One objective has no front to go by."""
    worst, exploring = scaling.worst(state.archive.f), state.memory.explorers.points.f
    if worst.shape[1] > 1:
        return worst
    return worst.maximum(
        exploring[..., exploring.shape[2] // 2, None].nan_to_num(posinf=-torch.inf)
    )


def _may_retry(memory: Memory, note: Note, penalty: Tensor, u: Tensor) -> Tensor:
    """A first correction is as likely as corrections pay. More follow while each makes progress."""
    starts = u < 2 * memory.credit.shares[:, CORRECTS, 1:2]
    starts = starts & (~note.in_pushed | (note.picks[:, PROJECTS] == 1))
    progresses = penalty < _CORRECTION_PROGRESS * note.base_penalty
    goes_on = progresses & (memory.last.tries < _MOST_CORRECTIONS)
    return goes_on.where(memory.last.tries > 0, starts) & (penalty > 0) & (penalty < torch.inf)
