"""Local linear models of the objectives and constraints."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.algorithms.auto.operators import spans_decades
from torchpps.algorithms.config import Task
from torchpps.ops.points import ordered_sum
from torchpps.ops.tree import where_runs
from torchpps.ops.variation import Box

_MOST_MODELS, _MOST_ENTRIES = 8, 1_000_000
_DEPENDENT = 2e-3  # A normal with less than this left of its length adds nothing to the others.


class Models(NamedTuple):
    """Axes are (runs, models, ...). The rows are the objectives and then the constraints.

    The equalities are made orthonormal, and every other row orthogonal to them, so that projection
    converges in a few turns. A row's value is then `own` times its old one plus `mixing` times the
    equalities'.
    """

    centre: Tensor  # (variables,)
    scale: Tensor  # The unit of a step in each variable.
    normals: Tensor  # (rows, variables)
    own: Tensor  # (rows,)
    mixing: Tensor  # (rows, equalities)
    # The constraints on whole numbers alone, as they are but for a factor. Empty without integers.
    whole_normals: Tensor
    whole_factor: Tensor


def step_units(x: Tensor, box: Box, is_integer: Tensor) -> Tensor:
    """A variable's range, or less near the small end of one that spans decades."""
    units = torch.where(spans_decades(box) & ~is_integer, box.span.minimum(10 * x), box.span)
    # The inverse of a subnormal unit would be infinite.
    return units.clamp(min=torch.finfo(x.dtype).tiny).where(units > 0, 1.0)


def fit(jacobian: Tensor, centre: Tensor, box: Box, is_integer: Tensor, task: Task) -> Models:
    """One model for each run, with an axis of models that has length 1."""
    jacobian, scale = jacobian.nan_to_num(0.0, 0.0, 0.0), step_units(centre, box, is_integer)
    steepest = _inverse(
        (jacobian * scale).abs().amax(2, keepdim=True), 0
    )  # Keeps squares in range.
    normals = jacobian * scale * steepest
    factor = _inverse(_length(normals), 0)
    normals, own, mixing = _reduced(normals * factor, steepest * factor, task.equalities)
    of_integers = jacobian if task.has_integers else jacobian[:, :0]
    is_whole = (of_integers * ~is_integer == 0).all(2, keepdim=True)
    whole_factor = _inverse(of_integers.abs().amax(2, keepdim=True), 0) * is_whole
    parts = normals, own[..., 0], mixing, of_integers * whole_factor, whole_factor[..., 0]
    return Models(centre, scale, *(part[:, None] for part in parts))


def count_for(task: Task) -> int:
    """How many models a run keeps."""
    entries = (task.objectives + task.constraints) * task.variables
    return min(max(_MOST_ENTRIES // entries, 1), _MOST_MODELS)


def all_alike(model: Models, task: Task) -> Models:
    return Models(*(torch.cat([part] * count_for(task), dim=1) for part in model))


def with_newest(models: Models, newest: Models, has_no_model: Tensor, task: Task) -> Models:
    """The newest model leads, and the oldest is dropped. A run's first takes every place."""
    shifted = (torch.cat([new, old[:, :-1]], 1) for new, old in zip(newest, models, strict=True))
    return where_runs(has_no_model, all_alike(newest, task), Models(*shifted))


def nearest_model(x: Tensor, centres: Tensor, scales: Tensor) -> Tensor:
    """For each point the model with the nearest centre, and of several the newest."""
    gaps = (x[:, :, None] - centres[:, None]) * scales.reciprocal()[:, None]
    return ordered_sum(gaps * gaps)[..., 0].argmin(2)


def _reduced(normals: Tensor, own: Tensor, equalities: int) -> tuple[Tensor, Tensor, Tensor]:
    """Gram-Schmidt on the last rows, with the coefficients that mix their values."""
    _, rows, variables = normals.shape
    if not equalities:
        return normals, own, normals[..., :0]
    row = torch.arange(rows, device=normals.device)[:, None]
    is_own = row == row[-equalities:, 0]
    table = torch.cat([normals, own * is_own], dim=2)
    for index in range(rows - equalities, rows):
        pivot = table[:, index, None]
        pivot = pivot * _inverse(_length(pivot[..., :variables]), _DEPENDENT)
        overlap = (table[..., :variables] * pivot[..., :variables]).sum(2, keepdim=True)
        table = torch.where(row == index, pivot, table - overlap * pivot)
    factor = _inverse(_length(table[..., :variables]), _DEPENDENT)
    table, own = table * factor, own * factor
    return table[..., :variables], own, table[..., variables:] - own * is_own


def _length(rows: Tensor) -> Tensor:
    return rows.square().sum(-1, keepdim=True).sqrt()


def _inverse(values: Tensor, least: float) -> Tensor:
    return values.reciprocal().where(values > least, 0.0).nan_to_num(posinf=0.0)
