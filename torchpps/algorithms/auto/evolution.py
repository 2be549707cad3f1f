"""One generation of pps-auto's evolution."""

import functools
from collections.abc import Collection, Hashable

import torch
from torch import Tensor

from torchpps.algorithms.auto import models, noise, regression_step, scheduler
from torchpps.algorithms.auto.emitters.base import with_memory
from torchpps.algorithms.auto.layout import (
    OPERATOR,
    PROJECTS,
    SOURCE,
    Layout,
    Phase,
    has_strategy,
    make_layout,
    phase_in,
    phase_of,
    true_box,
)
from torchpps.algorithms.auto.memory import VERSION, Memory, first_memory
from torchpps.algorithms.auto.operators import OPERATORS, SOURCES
from torchpps.algorithms.config import Config, Task, relative_violation
from torchpps.ops.archive import even_thinning, thinned_archive
from torchpps.ops.points import Points, take
from torchpps.ops.variation import clip
from torchpps.toolkit.context import Context, GradientRequest, State


def init(first: Points, context: Context[Layout]) -> tuple[Points, Memory]:
    box = true_box(context)
    whole = clip(first.x.round(), box.lower, box.upper).where(context.is_integer, first.x)
    slots = torch.arange(context.children, device=whole.device).expand(len(whole), -1)
    members = take(first._replace(x=whole), slots)
    return members, first_memory(members, context)


def ask(
    state: State[Memory], context: Context[Layout]
) -> tuple[Tensor | GradientRequest, scheduler.Plan | None]:
    if phase_in(context).searches:
        return scheduler.ask(state, context)
    return _candidates(state, context), None


def tell(
    state: State[Memory], plan: scheduler.Plan | None, children: Points, context: Context[Layout]
) -> tuple[Points, Memory]:
    memory = state.memory
    if not phase_in(context).searches:
        averages = memory.averages and noise.measured(memory.averages, children)
        return state.population, memory._replace(averages=averages)
    if memory.record is not None:
        state = with_memory(
            state, record=regression_step.recorded(memory.record, children, context)
        )
    if plan is None:  # A subclass has bred the children, so none of them is an emitter's.
        plan = scheduler.ask(state, context)[1]
        context = context._replace(injected=torch.ones_like(plan.owner, dtype=torch.bool))
    population, _, memory = scheduler.tell(state, plan, children, context)
    return population, memory


def diagnostics(memory: Memory) -> dict[str, Tensor]:
    shares, pushed, explored = memory.credit.shares, memory.pushed, memory.explorers.share
    of_moves = zip(OPERATORS.items(), shares[:, OPERATOR].split(1, dim=1), strict=True)
    of_sources = zip(SOURCES, ((1 - explored) * shares[:, SOURCE]).split(1, 1), strict=False)
    return {
        **{f"move_{name}": share for (name, operator), share in of_moves if operator.floor},
        **{f"source_{name}": share for name, share in of_sources},
        "source_exploring": explored,
        "differential_share": memory.allowance.share,
        "strategy_success": memory.strategy_success,
        "projecting": shares[:, PROJECTS, 1:2],
        "correcting": (memory.last.tries > 0).to(shares.dtype).mean(1, keepdim=True),
        "estimating": memory.estimate.is_on.to(shares.dtype),
        "pushed_epsilon": pushed.epsilon.masked_fill(pushed.pull_left < 0, torch.inf),
    }


def _candidates(state: State[Memory], context: Context[Layout]) -> Tensor:
    """The points of a noisy problem that the last generations evaluate over and over."""
    layout, memory, box = context.layout, state.memory, true_box(context)
    assert memory.averages is not None
    x = noise.spaced_averages(memory.averages, layout.smoothing)
    if memory.record is not None and _regresses(context.phase):
        draws = layout.task.generations - layout.searching
        x = regression_step.improved(x, memory.record, box, draws, context)
    return clip(noise.candidates(memory.averages, state.population, x), box.lower, box.upper)


def _regresses(phase: Hashable) -> bool:
    return isinstance(phase, Phase) and phase.regresses


def configure(task: Task, population: int, without: Collection[str]) -> Config:
    layout, rows = make_layout(task, without), task.objectives + task.constraints
    return Config(
        layout,
        phase=functools.partial(phase_of, layout),
        is_eager=_regresses,
        penalty=relative_violation,
        update_archive=updated_archive,
        estimates=_estimates if layout.repeats else None,
        reads_constraints=True,
        requests_gradients=True,
        tries_autograd=layout.schedule.uses_autograd,
        scratch=_scratch(task, population) + 2 * layout.recorded * (task.variables + rows),
        memory_version=VERSION,
    )


def _scratch(task: Task, population: int) -> int:
    pairs = (population + task.children) ** 2 * (task.objectives > 2)
    model = (task.objectives + task.constraints) * (task.variables + task.equalities)
    covariance = 6 * task.variables**2 * has_strategy(task)
    if task.has_kernels:
        return 6 * model * models.count_for(task) + covariance
    return 6 * (task.children * (model + 8 * task.variables) + min(pairs, 1 << 23)) + covariance


def updated_archive(archive: Points, newcomers: Points) -> Points:
    return thinned_archive(archive, newcomers, even_thinning(archive, newcomers))


def _estimates(state: State[Memory], context: Context[Layout]) -> Points:
    assert state.memory.averages is not None
    return noise.estimates(state.memory.averages, context)
