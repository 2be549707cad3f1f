"""One generation of pps-auto's evolution."""

from collections.abc import Collection, Hashable

import torch
from torch import Tensor

from torchpps.algorithms.auto import models, noise, scheduler
from torchpps.algorithms.auto.emitters import repeats
from torchpps.algorithms.auto.layout import Decision, Layout, Phase, make_layout, phase_in, true_box
from torchpps.algorithms.auto.memory import VERSION, Memory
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
    return members, scheduler.init(members, context)


def ask(
    state: State[Memory], context: Context[Layout]
) -> tuple[Tensor | GradientRequest, scheduler.Plan | None]:
    if phase_in(context).searches:
        return scheduler.ask(state, context)
    return repeats.candidates(state.memory.repeats, state.population, context), None


def tell(
    state: State[Memory], plan: scheduler.Plan | None, children: Points, context: Context[Layout]
) -> tuple[Points, Memory]:
    if not phase_in(context).searches:
        own = state.memory.repeats
        own = own._replace(averages=noise.measured(own.averages, children))
        return state.population, state.memory._replace(repeats=own)
    if plan is None:  # A subclass has bred the children, so none of them is an emitter's.
        plan = scheduler.ask(state, context)[1]
        context = context._replace(injected=torch.ones_like(plan.owner, dtype=torch.bool))
    return scheduler.tell(state, plan, children, context)


def diagnostics(memory: Memory) -> dict[str, Tensor]:
    bred, pushed = memory.breeding, memory.pushed
    shares, explored = bred.credit.shares, bred.explorers.share
    of_moves = zip(OPERATORS.items(), shares[:, Decision.OPERATOR].split(1, dim=1), strict=True)
    of_sources = zip(
        SOURCES, ((1 - explored) * shares[:, Decision.SOURCE]).split(1, 1), strict=False
    )
    return {
        **{f"move_{name}": share for (name, operator), share in of_moves if operator.floor},
        **{f"source_{name}": share for name, share in of_sources},
        "source_exploring": explored,
        "differential_share": memory.allowance.share,
        "strategy_success": memory.strategy.success if memory.strategy else 0 * explored,
        "projecting": shares[:, Decision.PROJECTS, 1:2],
        "correcting": (bred.tries > 0).to(shares.dtype).mean(1, keepdim=True),
        "estimating": memory.probes.estimate.is_on.to(shares.dtype),
        "pushed_epsilon": pushed.epsilon.masked_fill(pushed.pull_left < 0, torch.inf),
    }


def _regresses(phase: Hashable) -> bool:
    return isinstance(phase, Phase) and phase.regresses


def configure(task: Task, population: int, without: Collection[str]) -> Config:
    layout, rows = make_layout(task, without), task.objectives + task.constraints
    return Config(
        layout,
        phase=layout.phase,
        is_eager=_regresses,
        penalty=relative_violation,
        update_archive=updated_archive,
        estimates=_estimates if layout.repeats else None,
        reads_constraints=True,
        requests_gradients=True,
        tries_autograd=layout.schedule.uses_autograd,
        scratch=_scratch(layout, population) + 2 * layout.recorded * (task.variables + rows),
        memory_version=VERSION,
    )


def _scratch(layout: Layout, population: int) -> int:
    task = layout.task
    pairs = (population + task.children) ** 2 * (task.objectives > 2)
    model = (task.objectives + task.constraints) * (task.variables + task.equalities)
    covariance = 6 * task.variables**2 * ("strategy" in layout.emitters)
    if task.has_kernels:
        return 6 * model * models.count_for(task) + covariance
    return 6 * (task.children * (model + 8 * task.variables) + min(pairs, 1 << 23)) + covariance


def updated_archive(archive: Points, newcomers: Points) -> Points:
    return thinned_archive(archive, newcomers, even_thinning(archive, newcomers))


def _estimates(state: State[Memory], context: Context[Layout]) -> Points:
    return noise.estimates(state.memory.repeats.averages, context)
