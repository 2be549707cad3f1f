"""What is settled before a run: its sizes, and the options that it chooses among."""

import math
from collections.abc import Collection
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.algorithms.auto import (
    adaptation,
    budget,
    cma,
    jacobian,
    noise,
    operators,
    regression_step,
    subpopulation,
)
from torchpps.algorithms.auto.operators import OPERATORS, SOURCES
from torchpps.algorithms.config import Task
from torchpps.ops.directions import simplex_weights
from torchpps.ops.variation import Box
from torchpps.toolkit.context import Context

_OPERATOR_FLOOR = 0.016  # An operator's least share, times its own `floor`.
_SOURCE_FLOORS = {"constrained": 0.15, "pushed": 0.1, "archived": 0.2}
LEAST_SIZE, USUAL_LEAST_SIZE, _MOST_SIZE = 4, 10, 300
_SIZE_PER_ROOT_OF_BUDGET = 0.38
_MANY_VARIABLES = 30
_MOST_FOR_COVARIANCE = 100  # Variables.
_COVARIANCE_COST = 50  # Evaluations to learn one, times the square of the number of variables.
_LEAST_FOR_STRATEGY, _LEAST_PER_ENTRY = 2000, 20  # Evaluations, and per entry of the covariance.
_MOST_SAMPLES, _MOST_SAMPLE_SHARE = 48, 0.8
_LEAST_FOR_ADAM, _MOST_ITERATES = 20, 32  # Variables, and the points that Adam moves.
_F_AND_CR = (0.6, 0.8, 1.0), (0.1, 0.2, 1.0)  # Those that differential evolution draws from.
_LEAST_FOR_AVERAGING = 12  # Generations.


class Decision(IntEnum):
    """What is drawn for each child. The last four are 0 for no and 1 for yes."""

    OPERATOR, EXPLORER_OPERATOR, SOURCE, PROJECTS, IS_FAR, IN_LOGS, CORRECTS = range(7)


class Goal(IntEnum):
    """The rows of the children's goals, for `model_steps.py`."""

    BASE, OPERATOR, ENFORCES = range(3)


class Phase(NamedTuple):
    jacobian: jacobian.Phase
    emitters: tuple[str, ...]  # Those that are due. None are while a noisy result is measured.
    reallocates: bool  # Whether the budget is shared out anew, and CMA-ES may restart.
    regresses: bool = False  # The first generation after a noisy problem's search does.

    @property
    def searches(self) -> bool:
        return bool(self.emitters)


class Layout(NamedTuple):
    """The sizes and tables that are fixed for a run."""

    task: Task
    emitters: tuple[str, ...]  # The same with or without autograd, which a run may lose.
    weights: subpopulation.Weights
    schedule: jacobian.Schedule
    options: adaptation.Options
    operator_traits: Tensor
    orderings: tuple[Tensor, ...]  # The variables of each.
    pushes: bool
    projects: bool
    explores: bool
    strategy_slots: slice  # Those that the evolution strategy may take; none if it is off.
    rates: cma.Rates
    most_differential: float  # The largest share of the slots for differential evolution.
    differential_settings: Tensor  # A row of values for F, and one for CR.
    iterate_weights: Tensor  # (objectives, iterates); none if Adam is off.
    repeats: int  # The last slots, which evaluate members of a noisy problem again.
    searching: int  # The generations before those that measure a noisy problem's result.
    smoothing: Tensor  # Averages over neighbouring weights, for a noisy problem.
    recorded: int  # The evaluations of a noisy problem that are kept for its regressions.

    def phase(self, generation: int) -> Phase:
        if generation >= self.searching:
            regresses = generation == self.searching and self.recorded > 0
            return Phase(jacobian.Phase(False, False, False, False), (), False, regresses)
        estimate = jacobian.phase_of(self.schedule, generation)
        rests = {
            "strategy": self.strategy_slots.stop == self.strategy_slots.start,
            "probes": not estimate.measures,
            "adam": estimate.measures or not self.iterate_weights.shape[1],
        }
        emitters = tuple([name for name in self.emitters if not rests.get(name)])
        # Once in each of the Jacobian's cycles is often enough, and adds no phase to compile.
        return Phase(estimate, emitters, estimate.begins or not self.schedule.length)


def working_size(variables: int, evaluations: int) -> int:
    """The points of a subpopulation and of a generation. More variables need more generations."""
    size = _SIZE_PER_ROOT_OF_BUDGET * math.sqrt(evaluations)
    size *= min(1, _MANY_VARIABLES / variables) ** 0.25
    size = min(max(round(size), USUAL_LEAST_SIZE), _MOST_SIZE)
    return max(min(size, evaluations), LEAST_SIZE)


def _has_strategy(task: Task) -> bool:
    """On a small budget it would take most slots, and never converge."""
    least = max(_LEAST_FOR_STRATEGY, _LEAST_PER_ENTRY * task.variables**2 * (task.objectives > 1))
    is_affordable = task.children * task.generations >= least
    return task.has_reals and task.variables <= _MOST_FOR_COVARIANCE and is_affordable


def iterate_count(task: Task) -> int:
    """How many iterates the task has if it has autograd: some where a covariance takes too long."""
    evaluations = task.children * task.generations
    if task.variables < _LEAST_FOR_ADAM or evaluations >= _COVARIANCE_COST * task.variables**2:
        return 0
    # Each costs two evaluations. With constraints, the projection needs more of the slots.
    return min(task.children // (6 if task.constraints else 3), _MOST_ITERATES)


def phase_in(context: Context[Layout]) -> Phase:
    assert isinstance(context.phase, Phase)
    return context.phase


def true_box(context: Context[Layout]) -> Box:
    """Without the half units by which the engine widens an integer's bounds."""
    if not context.layout.task.has_integers:
        return Box(context.lower, context.upper, context.span)
    lower = context.lower.ceil().where(context.is_integer, context.lower)
    upper = context.upper.floor().where(context.is_integer, context.upper)
    return Box(lower, upper, upper - lower)


def make_layout(task: Task, without: Collection[str]) -> Layout:
    """`without` names parts to leave out, for an ablation."""
    iterates = iterate_count(task) * ("adam" not in without)
    schedule = jacobian.make_schedule(task, is_rare=iterates > 0)
    iterates *= schedule.uses_autograd
    pushes = task.constraints > 0 and "push" not in without
    projects = task.constraints > 0 and schedule.length > 0 and "projection" not in without
    can_average = task.is_noisy and task.generations >= _LEAST_FOR_AVERAGING
    averages = can_average and "averaging" not in without
    regresses = averages and "regression" not in without
    repeats = max(int(noise.REPEATS * task.children), 1) * averages
    searching = task.generations - int(noise.MEASURING * task.generations) * averages
    # A Jacobian's backward passes are paid for with the last slots.
    end = task.children - repeats - (task.jacobian_cost - 1) * schedule.uses_autograd
    has_samples = _has_strategy(task) and not iterates and "covariance" not in without
    samples = min(int(_MOST_SAMPLE_SHARE * task.children), _MOST_SAMPLES, end - 1) * has_samples
    most_differential = budget.most_share(task) * ("differential_emitter" not in without)
    has = {"breeding": True, "differential": most_differential, "strategy": _has_strategy(task)}
    has |= {"probes": True, "adam": iterate_count(task), "repeats": repeats}
    return Layout(
        task=task,
        emitters=tuple(name for name, is_there in has.items() if is_there),
        weights=subpopulation.make_weights(task.children, task.objectives),
        schedule=schedule,
        options=_options(_offered(task, schedule, without), pushes, projects, without),
        operator_traits=operators.tabulate(task.variables),
        orderings=tuple(torch.tensor(group, device="cpu") for group in task.orderings),
        pushes=pushes,
        projects=projects,
        explores="explorers" not in without,
        strategy_slots=slice(end - samples, end),
        rates=cma.make_rates(samples, task.variables),
        most_differential=most_differential,
        differential_settings=torch.tensor(_F_AND_CR, dtype=torch.float64, device="cpu"),
        iterate_weights=_iterate_weights(iterates, task.objectives),
        repeats=repeats,
        searching=searching,
        smoothing=subpopulation.smoothing(task.children * averages, task.objectives),
        recorded=regression_step.record_size(task, searching) if regresses else 0,
    )


def _offered(task: Task, schedule: jacobian.Schedule, without: Collection[str]) -> list[bool]:
    """Which of the operators the task has a use for."""
    descends = schedule.length > 0 and "descent" not in without
    reorders = bool(task.orderings) and "orderings" not in without
    return [
        name not in without
        and (descends or not operator.descent)
        and (reorders or not operator.is_for_orderings)
        for name, operator in OPERATORS.items()
    ]


def _options(
    offered: list[bool], pushes: bool, projects: bool, without: Collection[str]
) -> adaptation.Options:
    """From the least share of each decision's options, with None for those not on offer."""
    pairs = list(zip(OPERATORS.values(), offered, strict=True))
    floors: dict[Decision, list[float | None]] = {
        Decision.OPERATOR: [_OPERATOR_FLOOR * each.floor * is_on or None for each, is_on in pairs],
        Decision.EXPLORER_OPERATOR: [each.explorer_share * is_on or None for each, is_on in pairs],
        Decision.SOURCE: [
            _SOURCE_FLOORS.get(n) if pushes or n != "pushed" else None for n in SOURCES
        ],
        Decision.PROJECTS: [0.1, 0.1 if projects else None],
        Decision.IS_FAR: [0.3, 0.15],
        Decision.IN_LOGS: [0.15, None if "logarithms" in without else 0.15],
        Decision.CORRECTS: [0.0, 0.2 if projects and "correction" not in without else None],
    }
    rows = [floors[decision] for decision in Decision]
    return adaptation.make_options(rows, adapts="adaptation" not in without)


def _iterate_weights(count: int, objectives: int) -> Tensor:
    """In the order of the subpopulation's, whose weights are directions and so work inversely."""
    directions = simplex_weights(max(count, 1), objectives)[:count]
    return (1.05 - directions).T.contiguous() ** max(objectives - 1, 1)
