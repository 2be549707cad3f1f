"""The surrogate's part of a run: it keeps every point, and refits its models as they grow."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.algorithms.config import Task
from torchpps.ops import points as ops
from torchpps.ops.points import Points
from torchpps.ops.tree import map_tensors
from torchpps.ops.variation import clip
from torchpps.surrogate import process
from torchpps.surrogate.algebra import aligned
from torchpps.surrogate.domain import Domain, in_unit_cube
from torchpps.surrogate.observations import (
    Observations,
    denoised,
    observations,
    output_count,
)
from torchpps.surrogate.proposal import CANDIDATES_A_START, propose, start_count
from torchpps.toolkit.context import Context

# The numbers of points at which the hyperparameters are fitted again. They soon settle.
_REFITS = (*range(4, 20, 2), 20, 23, 26, 30, 35, 41, 48, 56, 72, 96, 136, 192, 288, 400, 600)
_STANDARD_DEVIATIONS = 2.0  # By which a noisy function's estimate must meet an inequality.
# Of the memory of a run too small for evolution. Its checkpoints hold all that the models know.
VERSION = 2


class Layout(NamedTuple):
    task: Task
    generations: int  # Those before any evolution, the first included.


class Memory(NamedTuple):
    points: Points  # In the order of their evaluation, with invalid ones in the places to come.
    # Their variables before any repair, so that the models learn the repair with the function.
    asked: Tensor
    hyperparameters: Tensor


class Note(NamedTuple):
    asked: Tensor
    hyperparameters: Tensor


def init(first: Points, layout: Layout) -> Memory:
    task, size = layout.task, first.x.shape[1] + (layout.generations - 1) * layout.task.children
    points = ops.padded(first, aligned(size))
    u = torch.full((1, 1, task.variables), 0.5, dtype=torch.float64, device="cpu")
    features = _domain(u < 0, task).features(u).shape[2]
    outputs = output_count(task.objectives, task.constraints)
    hyperparameters = process.first_guess(len(first.x), outputs, features, task.is_noisy)
    return Memory(points, points.x, _like(hyperparameters, first.x))


def ask(memory: Memory, told: int, generation: int, context: Context, task: Task) -> Note:
    """`told` is how many of the memory's points have been evaluated."""
    data, domain = _observed(memory, told, context, task)
    features, hyperparameters = domain.features(data.u), _on_cpu(memory.hyperparameters)
    if generation == 1 or any(told - task.children < size <= told for size in _REFITS):
        last = hyperparameters if generation > 1 else None
        hyperparameters = process.fit(features, data.y, last, task.is_noisy)
    taken, pending = data.u[:, :told], data.u[:, :0]
    if task.background:
        taken = torch.cat([taken, task.background.taken.expand(len(taken), -1, -1)], dim=1)
    models = process.condition(features, data.y, hyperparameters)
    data = denoised(data, models, features)
    u = propose(data, models, domain, task.children, context.key.cpu(), taken, pending)
    lower, upper = _on_cpu(context.lower), _on_cpu(context.upper)
    x = _like(clip(lower + u * (upper - lower), lower, upper).where(u < 1, upper), context.lower)
    return Note(x, _like(hyperparameters, x))


def tell(memory: Memory, told: int, note: Note, children: Points, context: Context) -> Memory:
    asked = note.asked
    if context.injected is not None:
        asked = children.x.where(context.injected[..., None], asked)
    end, size = told + children.x.shape[1], memory.asked.shape[1]
    places = torch.arange(size, device=asked.device).expand(len(asked), -1)
    index = (places - told + size).where((places >= told) & (places < end), places)
    points = ops.take_from(memory.points, children, index)
    return Memory(points, memory.asked.slice_scatter(asked, 1, told, end), note.hyperparameters)


def estimates(memory: Memory, told: int, context: Context, task: Task) -> Points:
    """The evaluated points with the models' values, which average over their neighbours' noise."""
    data, domain = _observed(memory, told, context, task)
    features = domain.features(data.u)
    hyperparameters = process.fit(features, data.y, _on_cpu(memory.hyperparameters), True)
    models = process.condition(features, data.y, hyperparameters)
    data = denoised(data, models, features, _STANDARD_DEVIATIONS)
    y, violation = (each[..., : memory.asked.shape[1]] for each in (data.y, data.violation))
    f, g = y[:, : task.objectives], y[:, task.objectives : -1].mT
    violation = violation.where(violation.isfinite(), torch.nan)
    values = ops.checked_values(*(_like(each, memory.asked) for each in (f, violation, violation)))
    return memory.points._replace(values=values[0], constraints=_like(g, memory.asked))


def scratch(task: Task, size: int) -> int:
    """The numbers that a run holds: float64 matrices between `size` points and as many others."""
    size += len(task.background.rows.u) if task.background and task.background.rows else 0
    others = max(2 * size, CANDIDATES_A_START * start_count(task.children))
    return 12 * output_count(task.objectives, task.constraints) * size * others


def _observed(
    memory: Memory, told: int, context: Context, task: Task
) -> tuple[Observations, Domain]:
    size = aligned(told)
    x, values, constraints, _ = map_tensors(_on_cpu, memory.points)
    points = Points(x[:, :size], values[..., :size], constraints[:, :size], x[:, :size, :0])
    lower, span, tolerance = map(_on_cpu, (context.lower, context.span, context.tolerance))
    domain = _domain(span == 0, task)
    u = domain.snapped(in_unit_cube(_on_cpu(memory.asked)[:, :size], lower, span))
    is_told = torch.arange(size, device="cpu").expand(len(u), -1) < told
    if task.background and (rows := task.background.rows):
        further = ops.padded(rows.points(domain), aligned(len(rows.u)))
        further = map_tensors(lambda each: each.expand(len(u), -1, -1), further)
        has_values = torch.arange(further.x.shape[1], device="cpu").expand(len(u), -1) < len(rows.u)
        points, is_told = (
            ops.join(points._replace(x=u), further),
            torch.cat([is_told, has_values], 1),
        )
        u = points.x
    limits = context.is_equality.cpu(), tolerance
    return observations(u, points, is_told, *limits, task.is_noisy), domain


def _domain(is_fixed: Tensor, task: Task) -> Domain:
    domain, rows = (
        Domain(is_fixed, task.discrete, task.orderings),
        task.background and task.background.rows,
    )
    return domain.covering(rows.u) if rows else domain


def _on_cpu(values: Tensor) -> Tensor:
    return values.cpu().double()


def _like(values: Tensor, other: Tensor) -> Tensor:
    return values.to(other.dtype).to(other.device).contiguous()
