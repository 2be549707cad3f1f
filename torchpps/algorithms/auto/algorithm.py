"""One generation of pps-auto."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchpps.algorithms.auto import (
    choices,
    exploring,
    lines,
    models,
    moves,
    pulling,
    pushing,
    survey,
)
from torchpps.algorithms.auto.moves import ARCHIVED, EXPLORING, MOVES, PUSHED, SOURCES
from torchpps.algorithms.auto.plan import (
    CORRECTS,
    DECISIONS,
    EXPLORER_MOVE,
    IS_FAR,
    MOVE,
    PROJECTS,
    SOURCE,
    Plan,
    make_plan,
    working_size,
)
from torchpps.algorithms.base import Algorithm, Context, State, Task, relative_penalty
from torchpps.ops import random, scaling
from torchpps.ops.archive import empty_archive, even_thinning, member_count, thinned_archive
from torchpps.ops.points import Points, invalid_where, join, take
from torchpps.ops.variation import Box, clip

_PUSH_CREDIT, _PULL_CREDIT = 1.5, 0.3  # What the pushed line's own gains count for.
_MOST_CORRECTIONS, _CORRECTION_PROGRESS = 6, 0.7
_LEAST_SURVEY_SHARE, _SURVEYS_PER_GAIN = 0.15, 1.5
_SURVEYS_AT_AN_END = 0.4  # The front grows from its ends.


class Brood(NamedTuple):
    """The last children. One that narrowly missed the constraints keeps its place, to try again."""

    points: Points
    picks: Tensor  # The option of each decision, (runs, decisions, children).
    tries: Tensor  # Above 0 for those that try again.


class Memory(NamedTuple):
    pushed: pushing.Pushed
    explorers: exploring.Explorers
    standing: Tensor  # Of the points of the constrained line, the pushed line and the explorers.
    record: choices.Record
    survey: survey.Survey
    models: models.Models
    brood: Brood


class Note(NamedTuple):
    picks: Tensor
    own: Tensor  # Each child's place in its line.
    in_pushed: Tensor
    base_penalty: Tensor
    survey: survey.Survey


@dataclass(frozen=True, kw_only=True)
class PPSAuto(Algorithm[Memory, Note, Plan]):
    """The algorithm for a problem of your own: it adapts to the problem, with nothing to set.

    It is free to improve, so its seeded results may change from one release to the next.

    Attributes:
        population: The most points that a run returns. How many search follows the budget.
    """

    name: ClassVar[str] = "pps-auto"
    _reads_constraints: ClassVar[bool] = True
    _without: ClassVar[frozenset[str]] = frozenset()  # Parts left out, by the ablation alone.

    archive: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.archive:
            raise ValueError("pps-auto always returns its archive; remove archive=False")

    def batch_sizes(self, variables: int, evaluations: int) -> tuple[int, int]:
        size = working_size(variables, evaluations)
        return size + max(evaluations - size, 0) % size, size

    def init(self, first: Points, context: Context[Plan]) -> tuple[Points, Memory]:
        plan, box, runs = context.layout, _true_box(context), len(first.x)
        slots = torch.arange(context.children, device=first.x.device).expand(runs, -1)
        whole = clip(first.x.round(), box.lower, box.upper)
        line = take(first._replace(x=whole.where(context.is_integer, first.x)), slots)
        unmeasured = survey.start(take(line, slots[:, :1]), plan.task)
        model = models.fit(unmeasured.slopes, line.x[:, :1], box, context.is_integer, plan.task)
        none = torch.zeros_like(slots)
        return line, Memory(
            pushing.start(line),
            exploring.start(line, plan.explores),
            line.penalty.repeat(1, ARCHIVED),
            choices.first_record(plan.menu, runs),
            unmeasured,
            models.all_alike(model, plan.task),
            Brood(line, none[:, None].repeat(1, len(DECISIONS), 1), none),
        )

    def ask(self, state: State[Memory], context: Context[Plan]) -> tuple[Tensor, Note]:
        plan, memory, phase = context.layout, state.memory, _phase_of(context)
        box, size, runs = _true_box(context), context.children, context.key.shape[0]
        counts = [len(DECISIONS) * size, 8 * size, 8 * size, size, 1, 4]
        u_pick, u_family, u_vary, u_explore, u_start, u_survey = random.uniforms(
            context.key, counts, box.lower.dtype
        )
        picks, own = _decide(memory, u_pick.view(runs, -1, size), u_explore, u_start)
        move, _, source, projects, is_far, in_logs, corrects = picks.unbind(1)
        corrects, members = corrects == 1, member_count(state.archive)
        mating = own, source, is_far, plan.weights.mating_pools, memory.standing, members
        family = moves.choose_family(u_family.view(runs, -1, size), *mating)

        parents = state.population, memory.pushed.line, memory.explorers.points, state.archive
        everyone = join(*parents, memory.brood.points, memory.survey.centre)
        centre, from_centre = everyone.x.shape[1] - 1, plan.from_centre[move]
        last_try = torch.arange(centre - size, centre, device=move.device)
        base = torch.where(corrects, last_try, family[:, 0].masked_fill(from_centre, centre))
        in_pushed = memory.survey.in_pushed.where(from_centre, source == PUSHED)
        descends = plan.descends[move]
        if phase.has_models:
            move = move.masked_fill(corrects, moves.STAY)
        else:
            move = move.masked_fill(descends, moves.DIFFERENTIAL)
        family, start = torch.cat([base[:, None], family[:, 1:]], dim=1), take(everyone, base)
        draws = u_vary.view(runs, -1, size), random.purpose_key(context.key, 1)
        x = moves.vary(
            everyone.x, family, move, in_logs, plan.table, *draws, box, context.is_integer
        )
        if phase.has_models:
            ignores = in_pushed & (memory.pushed.pull_left != 0)
            heeds = corrects | (~ignores & ((projects == 1) | descends) & plan.projects)
            orders = pulling.Orders(move, heeds, corrects)
            x = pulling.pull(x, start, orders, memory.models, plan.table, box, plan.task, context)

        surveying = memory.survey
        if phase.begins:
            surveying = _next_survey(state, everyone, members, u_survey, plan, phase)
        if phase.probes:
            x = survey.with_probes(x, surveying, plan.calendar.probes, box, context.is_integer)
        return x, Note(picks, own, in_pushed, start.penalty, surveying)

    def tell(
        self, state: State[Memory], note: Note, children: Points, context: Context[Plan]
    ) -> tuple[Points, Memory]:
        plan, memory, phase = context.layout, state.memory, _phase_of(context)
        size, pushed, explorers = context.children, memory.pushed, memory.explorers
        u_turn, u_retry = random.uniforms(context.key, [size] * 2, children.x.dtype, purpose=2)
        slots = torch.arange(size, device=u_turn.device)
        explores = note.picks[:, SOURCE] == EXPLORING
        surveying, fitted, is_judged = note.survey, memory.models, ~explores
        if phase.probes:
            surveying = survey.with_differences(surveying, children, plan.calendar.probes)
            is_probe = (slots < plan.calendar.probes) & surveying.is_on
            # They are all but copies of one point, and would crowd out its neighbours.
            children, is_judged = invalid_where(children, is_probe), is_judged & ~is_probe
        if phase.ends:
            limits = _true_box(context), context.is_integer, plan.task
            newest = models.fit(surveying.slopes, surveying.centre.x, *limits)
            if not phase.has_models:
                fitted = models.all_alike(newest, plan.task)
            fitted = models.with_newest(fitted, newest, surveying.is_on)

        rules = _known_worst(state), plan.weights, note.own, u_turn
        nothing = torch.zeros_like(pushed.epsilon)
        main = lines.compete(
            state.population, children, scaling.best(state.archive.f), nothing, *rules
        )
        gain, other = main.gain, main
        if plan.pushes:
            other = lines.compete(pushed.line, children, pushed.ideal, pushed.epsilon, *rules)
            credit = (nothing + _PULL_CREDIT).where(pushed.pull_left > 0, _PUSH_CREDIT)
            gain = gain + credit * other.gain * note.in_pushed
            pushed = pushing.after(pushed, other, context)
        if plan.explores:
            explorers = exploring.after(explorers, children, explores, gain, context)
        record = choices.learn(memory.record, plan.menu, note.picks, gain, is_judged)

        tries = torch.zeros_like(memory.brood.tries)
        if plan.projects and (phase.has_models or phase.ends):
            retries = main.is_promising & _may_retry(memory, note, children.penalty, u_retry)
            tries = (memory.brood.tries + 1) * retries
        standing = torch.cat([main.standing, other.standing, slots.to(gain).expand_as(gain)], dim=1)
        brood = Brood(children, note.picks, tries)
        return main.line, Memory(pushed, explorers, standing, record, surveying, fitted, brood)

    def diagnostics(self, memory: Memory) -> dict[str, Tensor]:
        shares, pushed, explored = memory.record.shares, memory.pushed, memory.explorers.share
        of_moves = zip(MOVES.items(), shares[:, MOVE].split(1, dim=1), strict=True)
        of_sources = zip(SOURCES, ((1 - explored) * shares[:, SOURCE]).split(1, 1), strict=False)
        return {
            **{f"move_{name}": share for (name, move), share in of_moves if move.floor},
            **{f"source_{name}": share for name, share in of_sources},
            "source_exploring": explored,
            "projecting": shares[:, PROJECTS, 1:2],
            "correcting": (memory.brood.tries > 0).to(shares.dtype).mean(1, keepdim=True),
            "surveying": memory.survey.is_on.to(shares.dtype),
            "pushed_epsilon": pushed.epsilon.masked_fill(pushed.pull_left < 0, torch.inf),
        }

    def _layout_for(self, task: Task) -> Plan:
        return make_plan(task, self._without)

    def _scratch_numbers(self, task: Task, has_kernels: bool) -> int:
        pairs = (self.population + task.children) ** 2 * (task.objectives > 2)
        slopes = (task.objectives + task.constraints) * (task.variables + task.equalities)
        if has_kernels:
            return 6 * slopes * models.count_for(task)
        return 6 * (
            slopes * task.children + 8 * task.children * task.variables + min(pairs, 1 << 23)
        )

    def _phase(self, generation: int, generations: int, layout: Plan | None = None) -> survey.Phase:
        assert layout is not None
        return survey.phase_of(generation, layout.calendar)

    def _reads_device(self, phase: object) -> bool:
        return False

    def _penalty(self, misses: Tensor, violation: Tensor, typical: Tensor) -> Tensor:
        return relative_penalty(misses, violation, typical)

    def _to_differentiate(self, note: Note, context: Context[Plan]) -> Tensor | None:
        is_due = _phase_of(context).begins and not context.layout.calendar.probes
        return note.survey.centre.x if is_due else None

    def _with_gradient(self, note: Note, gradient: Tensor) -> Note:
        return note._replace(survey=note.survey._replace(slopes=gradient))

    def _first_archive(self, first: Points) -> Points:
        return self._next_archive(empty_archive(first, self.population), first)

    def _next_archive(self, archive: Points, children: Points) -> Points:
        return thinned_archive(archive, children, even_thinning(archive, children))


def _phase_of(context: Context[Plan]) -> survey.Phase:
    assert isinstance(context.phase, survey.Phase)
    return context.phase


def _true_box(context: Context[Plan]) -> Box:
    """Without the half units by which the engine widens an integer's bounds."""
    if not context.layout.task.has_integers:
        return Box(context.lower, context.upper, context.span)
    lower = context.lower.ceil().where(context.is_integer, context.lower)
    upper = context.upper.floor().where(context.is_integer, context.upper)
    return Box(lower, upper, upper - lower)


def _decide(memory: Memory, u: Tensor, u_explore: Tensor, u_start: Tensor) -> tuple[Tensor, Tensor]:
    """Each child's options, and the place in its line that it is bred from."""
    explorers, brood, size = memory.explorers, memory.brood, u.shape[2]
    picks, explores = choices.draw(memory.record.shares, u), u_explore < explorers.share
    explorer_move = picks[:, EXPLORER_MOVE].masked_fill(explorers.age < 1, moves.RANDOM)
    picks[:, MOVE] = explorer_move.where(explores, picks[:, MOVE])
    picks[:, SOURCE].masked_fill_(explores, EXPLORING)
    picks[:, IS_FAR].masked_fill_(explores, 1)
    picks = brood.picks.where(brood.tries[:, None] > 0, picks)
    picks[:, CORRECTS] = brood.tries > 0
    in_turn = torch.arange(size, device=u.device) + random.below(u_start, size)
    # The explorers are in order, so a squared uniform favours the best.
    favoured = random.below((u_explore / explorers.share).clamp(max=1).square(), size)
    return picks, favoured.where(explores, in_turn) % size


def _next_survey(
    state: State[Memory],
    everyone: Points,
    members: Tensor,
    u: Tensor,
    plan: Plan,
    phase: survey.Phase,
) -> survey.Survey:
    """Its centre is of the archive or the pushed line. Before any is feasible, the nearest is."""
    memory, size = state.memory, plan.task.children
    u_on, u_line, u_end, u_place = u.split(1, dim=1)
    objective = random.below(u_place, plan.task.objectives)

    def place_in(points: Points, count: Tensor | int) -> Tensor:
        end = points.f.argmin(2).gather(1, objective)
        return end.where(u_end < _SURVEYS_AT_AN_END, random.below(u_place, count))

    gains, shares = memory.record.gains, memory.record.shares
    in_pushed = (u_line < shares[:, SOURCE, PUSHED, None]) & phase.has_models
    centre = (ARCHIVED * size + place_in(state.archive, members)).where(
        members > 0, state.population.penalty.argmin(1, keepdim=True)
    )
    centre = (PUSHED * size + place_in(memory.pushed.line, size)).where(in_pushed, centre)
    by_models = (gains[:, MOVE] * plan.descends).sum(1, keepdim=True) + gains[:, CORRECTS, 1:2]
    worth = _SURVEYS_PER_GAIN * by_models / (gains[:, MOVE].sum(1, keepdim=True) + 1e-9)
    is_sure = not (phase.has_models and plan.calendar.probes)
    is_on = (u_on < worth.clamp(min=_LEAST_SURVEY_SHARE)) | (members == 0) | is_sure
    return survey.begun(memory.survey, take(everyone, centre), in_pushed, is_on)


def _known_worst(state: State[Memory]) -> Tensor:
    """Keeps a line's scale from collapsing with it. One objective has no front to go by."""
    worst, explorers = scaling.worst(state.archive.f), state.memory.explorers.points.f
    if worst.shape[1] > 1:
        return worst
    return worst.maximum(
        explorers[..., explorers.shape[2] // 2, None].nan_to_num(posinf=-torch.inf)
    )


def _may_retry(memory: Memory, note: Note, penalty: Tensor, u: Tensor) -> Tensor:
    """A first correction is as likely as corrections pay. More follow while each makes progress."""
    starts = u < 2 * memory.record.shares[:, CORRECTS, 1:2]
    starts = starts & (~note.in_pushed | (note.picks[:, PROJECTS] == 1))
    progresses = penalty < _CORRECTION_PROGRESS * note.base_penalty
    goes_on = progresses & (memory.brood.tries < _MOST_CORRECTIONS)
    return goes_on.where(memory.brood.tries > 0, starts) & (penalty > 0) & (penalty < torch.inf)
