"""Projects offspring onto the linearized constraints, and down the linearized objectives."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.algorithms.auto import jacobian, streams
from torchpps.algorithms.auto.layout import Layout, true_box
from torchpps.algorithms.auto.memory import Memory
from torchpps.algorithms.auto.models import nearest_model
from torchpps.algorithms.auto.operators import rough_exp2, traits_of
from torchpps.algorithms.auto.streams import Stream
from torchpps.kernels import fused, projecting
from torchpps.ops import projection
from torchpps.ops.points import Points, ordered_sum, take_rows
from torchpps.ops.variation import clip
from torchpps.toolkit.context import Context

_FIRST_MARGIN, _CORRECTION_MARGIN = 0.003, 0.1
_ROUNDING_MARGIN = {torch.float32: 4e-6, torch.float64: 1e-10}
_LARGEST_MULTIPLIER = 1e3
_MULTIPLIER_DOUBLINGS = 7
_MOST_CONCESSION = 2.0
_TURNS_A_ROW, _MOST_TURNS = 4, 24
_REPAIRS = 12
_TIE_BREAK = 0.04


class Goals(NamedTuple):
    """What each child is to do, `(runs, children)`."""

    operator: Tensor
    enforces: Tensor  # Whether it is to meet the constraints.
    corrects: Tensor  # Whether it is a second try, which does nothing else.


def apply(
    x: Tensor, base: Points, goals: Goals, memory: Memory, context: Context[Layout]
) -> Tensor:
    """The children `x`, each moved from its `base`, after the steps that their `goals` ask for."""
    task, models, box = context.layout.task, memory.models, true_box(context)
    runs, children, variables = x.shape
    base = jacobian.with_slack(memory.estimate, base)
    (u,) = streams.uniforms(Stream.DESCENT, context, [children * (task.objectives + 2)])
    model = nearest_model(base.x, models.centre, models.scale)
    inside = _ROUNDING_MARGIN[x.dtype]
    tables = models.own, models.mixing, context.layout.table
    limits = _limits(u.view(runs, children, -1), base.constraints, model, *tables, *goals, inside)
    rows = projection.Rows(models.normals, model, *limits)
    margin = x.new_full((), _CORRECTION_MARGIN).where(goals.corrects, _FIRST_MARGIN)
    turns = min(_TURNS_A_ROW * (task.objectives + task.constraints), _MOST_TURNS)
    wanted = projection.project(x, base.x, models.scale, box, rows, margin, turns)
    x = clip(wanted, box.lower, box.upper)
    if not task.has_integers:
        return x

    (u,) = streams.uniforms(Stream.ROUNDING, context, [children * variables])
    wanted = wanted + _TIE_BREAK * (u.view_as(x) - 0.5)
    x = torch.where(context.is_integer, clip(wanted.round(), box.lower, box.upper), x)
    if not task.constraints:
        return x
    first = task.objectives
    factor = take_rows(models.whole_factor[..., first:], model)
    weight = factor.sign() * goals.enforces[..., None]
    value, normals = base.constraints.nan_to_num(0.0, 0.0, 0.0) * factor, models.whole_normals
    counts = projection.Rows(
        normals[:, :, first:], model, value, -weight * context.is_equality, weight
    )
    x = projection.repair(x, wanted, base.x, box, counts, _REPAIRS)
    if not task.has_reals:
        return x
    # The real variables make up for the rounding.
    reals = box._replace(span=box.span * ~context.is_integer)
    rows = projection.Rows(rows.normals[:, :, first:], model, *(v[..., first:] for v in limits))
    wanted = projection.project(x, base.x, models.scale, reals, rows, margin, turns)
    return clip(wanted, box.lower, box.upper)


@fused(projecting.step_limits)
def _limits(
    u: Tensor,
    constraints: Tensor,
    model: Tensor,
    own: Tensor,
    mixing: Tensor,
    table: Tensor,
    operator: Tensor,
    enforces: Tensor,
    corrects: Tensor,
    inside: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """The value and the limits of each row of `Rows`.

    A descent asks each objective for a random gain, and half let some get worse, so that they
    slide along the front. Where that cannot be had, the limits make it a step down a weighted sum.
    """
    traits, own = traits_of(table, operator), take_rows(own, model)
    objectives, rows, equalities = u.shape[2] - 2, own.shape[2], mixing.shape[3]
    u_length, u_multiplier, u_gains = u[..., 0], u[..., 1:2], u[..., 2:]
    length = rough_exp2(traits.descent_start + u_length * traits.descent_doublings)
    length = (length * traits.descends).masked_fill(corrects, 0)[..., None]
    concession = (_MOST_CONCESSION if objectives > 1 else 0.0) * (2 * u_multiplier - 1).clamp(min=0)
    gains = length * (u_gains - concession * (1 - u_gains))
    multiplier = length * u_gains * rough_exp2(_MULTIPLIER_DOUBLINGS * u_multiplier)

    known = constraints.nan_to_num(0.0, 0.0, 0.0)
    is_equality = torch.arange(objectives, rows, device=u.device) >= rows - equalities
    mixed = projection.of_model(mixing[:, :, objectives:], model)
    mixed = ordered_sum(mixed * known[:, :, None, known.shape[2] - equalities :])[..., 0]
    value = known * own[..., objectives:] + mixed + inside * (~is_equality).to(u.dtype)
    strength = _LARGEST_MULTIPLIER * enforces.to(u.dtype)[..., None].expand_as(value)
    most = torch.cat([multiplier, strength], dim=2) * own.sign()
    least = torch.cat([torch.zeros_like(gains), -most[..., objectives:] * is_equality], dim=2)
    return torch.cat([gains, value], dim=2), least, most
