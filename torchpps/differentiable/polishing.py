"""Improves a finished result by gradients, within a budget."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchpps import validation
from torchpps.differentiable import descent
from torchpps.differentiable.descent import Box, Linearization, MovingPoints
from torchpps.differentiable.geometry import bounds_in
from torchpps.differentiable.polished_run import PolishedRun
from torchpps.differentiable.preflight import (
    RELATIVE_TOLERANCE,
    another_problem,
    check_pair,
    where_it_works,
)
from torchpps.engine import devices
from torchpps.ops.tree import join_runs, map_tensors
from torchpps.problem.evaluation import signed_constraints
from torchpps.problem.gradients import differentiate
from torchpps.problem.outputs import outputs_of
from torchpps.problem.problem import (
    Problem,
    describe,
    discrete_variables,
    repair_of,
    require_torch_function,
)
from torchpps.problem.signs import flip_maximized
from torchpps.problem.space import Space
from torchpps.results.history import History, make_history, snapshots_of, with_fronts
from torchpps.results.result import Result, make_result
from torchpps.results.run import Run

# The most numbers in the Jacobians and linear systems of the points that step together.
_NUMBERS_AT_ONCE = 1 << 23
_SPARE_ROUNDS = 150


@validation.suggests_options
def polish(
    problem: Problem,
    result: Result,
    *,
    evaluations: int = 30_000,
    device: str | torch.device = "auto",
) -> Result:
    """Move the points of `result` downhill in all objectives at once, and return a new result.

    Every point of the old fronts is equalled or dominated by a feasible point of the new ones.
    Where a front has fewer points than the population, new ones fill its gaps and extend it. A
    run with no feasible point has its least violated points pulled towards the constraints.

    Args:
        problem: The problem that `result` came from. Its function must be differentiable.
        result: What `minimize` or `load` returned.
        evaluations: The most that each run may add to its count. A forward pass costs 1 a point,
            and so does the backward pass of each objective and constraint.
        device: "auto" takes CUDA if there is a GPU and the function works there, or else the CPU.
    """
    check_pair(problem, result)
    if describe(problem).get("parameters") != result.settings["problem"].get("parameters"):
        raise another_problem("they differ in parameters")
    require_torch_function(problem, "polish")
    if repair_of(problem) is not None:
        raise ValueError(
            "polish follows gradients, which know nothing of the problem's repair; "
            'carry on with minimize(problem, "pps-gradient", initial=result)'
        )
    budget = validation.whole_number("evaluations", evaluations, least=1)
    settings = result.settings
    place = devices.choose_device(device, devices.DTYPES[settings["dtype"]])

    population = settings["algorithm"]["population"]
    polished = [PolishedRun(run, budget, population, result.scoring) for run in result]
    if started := [run for run in polished if len(run.iterates.x)]:
        with torch.no_grad():
            count_rows = functools.partial(_count_rows, problem, started)
            place, rows = where_it_works(count_rows, problem, place, device == "auto")
            _descend_all(problem, started, population, rows, place)
    runs = [run.finished() for run in polished]
    settings.setdefault("polish", []).append({"evaluations": budget, "device": str(place)})
    return make_result(runs, settings, _extended(result, runs), result.stop_reason)


def _descend_all(
    problem: Problem, runs: list[PolishedRun], population: int, rows: int, device: torch.device
) -> None:
    """Steps the points of all runs together, until they have stopped or the budget is spent."""
    cost = 1 + rows + descent.TRIALS
    if runs[0].left < cost:
        raise ValueError(
            f"evaluations is too few for a step; one point needs {cost + 1}, and a step of "
            f"every point {cost * max(len(run.iterates.x) for run in runs) + 1:,}"
        )
    at_once = max(1, _NUMBERS_AT_ONCE // (rows * (rows + problem.variables)))
    width = runs[0].iterates.outputs.shape[1]
    cpu_box = _box(problem, runs[0].iterates.x.dtype)
    box = map_tensors(lambda bound: bound.to(device), cpu_box)

    def step(start: MovingPoints, is_first: bool) -> MovingPoints:
        passes = differentiate(problem.evaluate, start.x, "polish")
        local = descent.linearize(*passes, box, problem.maximize)
        if is_first:
            _check_values(start, local, problem)
        return descent.descend(start, local, problem.evaluate, box, problem.maximize)

    def evaluated(x: Tensor) -> MovingPoints:
        evaluation = problem.evaluate(x)
        outputs = outputs_of(evaluation)[:, :width]
        return descent.new_iterates(x, evaluation.f, evaluation.violation, outputs)

    # The last few points of a run could otherwise take thousands of tiny steps.
    for index in range(_SPARE_ROUNDS + 5 * runs[0].left // (cost * population)):
        moving = [run.take_moving(cost) for run in runs]
        runs = [run for run, iterates in zip(runs, moving, strict=True) if len(iterates.x)]
        moving = [iterates for iterates in moving if len(iterates.x)]
        if not runs:
            return
        moved = _batched(functools.partial(step, is_first=not index), moving, at_once, device)
        for run, iterates in zip(runs, moved, strict=True):
            run.receive(iterates)
        new_points = [run.take_new_points(cost, cpu_box) for run in runs]
        if any(map(len, new_points)):
            added = _batched(evaluated, new_points, at_once, device)
            for run, iterates in zip(runs, added, strict=True):
                run.receive_new_points(iterates)


def _batched(
    work: Callable[[Any], MovingPoints], batches: list[Any], at_once: int, device: torch.device
) -> list[MovingPoints]:
    """`work` of each run's batch, done on the device for as many points at a time as fit."""
    sizes = [len(batch if isinstance(batch, Tensor) else batch.x) for batch in batches]
    points, done = join_runs(batches), []
    for start in range(0, sum(sizes), at_once):
        part = map_tensors(lambda values: values.to(device), _slice(points, start, start + at_once))
        done.append(map_tensors(Tensor.cpu, work(part)))
    results, ends = join_runs(done), itertools.accumulate(sizes, initial=0)
    return [_slice(results, start, end) for start, end in itertools.pairwise(ends)]


def _slice(points: Any, start: int, end: int) -> Any:
    return map_tensors(lambda values: values[start:end], points)


def _count_rows(problem: Problem, runs: list[PolishedRun], device: torch.device) -> int:
    """The number of objectives and constraints. Every run spends one evaluation on finding it."""
    probe = problem.evaluate(torch.cat([run.iterates.x[:1] for run in runs]).to(device))
    for run in runs:
        run.left -= 1
    if probe.f.shape[1] != (stored := runs[0].iterates.f.shape[1]):
        raise another_problem(f"it has {stored} objectives, not {probe.f.shape[1]}")
    if (width := runs[0].iterates.outputs.shape[1]) not in (0, outputs_of(probe).shape[1]):
        raise another_problem(f"it has {width} constraints and extras")
    return probe.f.shape[1] + signed_constraints(probe).shape[1]


def _box(problem: Problem, dtype: torch.dtype) -> Box:
    lower, upper = bounds_in(problem, dtype)
    span = upper - lower
    span[list(discrete_variables(problem))] = 0
    return Box(lower, upper, span, Space(problem, dtype, lower.device).polytope)


def _extended(result: Result, runs: list[Run]) -> History:
    """The history with a last snapshot of the new fronts. The working population is as it was."""
    snapshots = snapshots_of(result.history)
    last = with_fronts(snapshots[-1], [run.f for run in runs])
    last = last._replace(evaluations=max(run.evaluations for run in runs))
    return make_history([*snapshots, last], result.scoring)


def _check_values(stored: MovingPoints, local: Linearization, problem: Problem) -> None:
    """Names and bounds do not tell two functions apart, but their values do."""
    f, count = flip_maximized(stored.f, problem.maximize), stored.f.shape[1]
    values, slack = local.values, RELATIVE_TOLERANCE * local.lengths
    if ((values[:, :count] - f).abs() > slack[:, :count] + RELATIVE_TOLERANCE * f.abs()).any():
        difference = "the function gives other objectives at its points"
    elif ((values > slack)[:, count:].any(-1) & (stored.violation == 0)).any():
        difference = "its feasible points break this problem's constraints"
    else:
        return
    if problem.noisy:
        raise ValueError(
            "polish needs the same values for the same point, but the problem is noisy; "
            "fix its random numbers, or carry on with minimize(problem, initial=result)"
        )
    raise another_problem(difference)
