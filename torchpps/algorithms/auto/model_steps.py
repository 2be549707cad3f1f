"""Projects offspring onto the linearized constraints, and down the linearized objectives.

The children's *goals*, `(runs, 3, children)`, are each one's base among the parents, its operator,
and 1 if it is to meet the constraints. A child whose goals are all 0 stays as it is.
"""

import torch
from torch import Tensor

from torchpps.algorithms.auto import clipping, streams
from torchpps.algorithms.auto.layout import Goal
from torchpps.algorithms.auto.memory import Search
from torchpps.algorithms.auto.models import nearest_model
from torchpps.algorithms.auto.operators import rough_exp2, traits_of
from torchpps.algorithms.auto.streams import Stream
from torchpps.kernels import fused, projecting
from torchpps.ops import projection
from torchpps.ops.points import Points, ordered_sum, take, take_rows
from torchpps.ops.variation import clip

_FIRST_MARGIN, _CORRECTION_MARGIN = 0.003, 0.1
_ROUNDING_MARGIN = {torch.float32: 4e-6, torch.float64: 1e-10}
_LARGEST_MULTIPLIER = 1e3
_MULTIPLIER_DOUBLINGS = 7
_MOST_CONCESSION = 2.0
_TURNS_A_ROW, _MOST_TURNS = 4, 24
_REPAIRS = 12
_TIE_BREAK = 0.04


def apply(search: Search, x: Tensor, goals: Tensor, parents: Points) -> Tensor:
    """The children `x`, after the steps that their `goals` ask for."""
    context, task, box = search.context, search.layout.task, search.box
    models = search.memory.probes.models
    base, constraints, margin, model, *limits = _linearized(search, goals, parents)
    rows = projection.Rows(models.normals, model, *limits)
    turns = min(_TURNS_A_ROW * (task.objectives + task.constraints), _MOST_TURNS)
    wanted = projection.project(x, base, models.scale, box, rows, margin, turns)
    if not task.has_integers:
        return clip(wanted, box.lower, box.upper)

    (u,) = streams.uniforms(Stream.ROUNDING, context, [x[0].numel()])
    is_rounded = context.is_integer & (wanted != x)
    x = clip(wanted, box.lower, box.upper)
    wanted = wanted + _TIE_BREAK * (u.view_as(x) - 0.5)
    x = clip(wanted.round(), box.lower, box.upper).where(is_rounded, x)
    if not task.constraints:
        return x
    first = task.objectives
    factor = take_rows(models.whole_factor[..., first:], model)
    weight = factor.sign() * goals[:, Goal.ENFORCES, :, None]
    value, normals = constraints * factor, models.whole_normals[:, :, first:]
    counts = projection.Rows(normals, model, value, -weight * context.is_equality, weight)
    x = projection.repair(x, wanted, base, box, counts, _REPAIRS)
    if not task.has_reals:
        return x
    # The real variables make up for the rounding.
    reals = box._replace(span=box.span * ~context.is_integer)
    rows = projection.Rows(rows.normals[:, :, first:], model, *(v[..., first:] for v in limits))
    wanted = projection.project(x, base, models.scale, reals, rows, margin, turns)
    return clip(wanted, box.lower, box.upper)


@fused(projecting.linearize)
def _linearized(search: Search, goals: Tensor, parents: Points) -> tuple[Tensor, ...]:
    """Each child's base and its constraints, the margin, and the other fields of its `Rows`.

    A descent asks each objective for a random gain, and half let some get worse, so that they
    slide along the front. Where that cannot be had, the limits make it a step down a weighted sum.
    """
    context, (estimate, models) = search.context, search.memory.probes
    objectives, equalities = search.layout.task.objectives, search.layout.task.equalities
    base = take(parents, goals[:, Goal.BASE])
    traits = traits_of(search.layout.operator_traits, goals[:, Goal.OPERATOR])
    enforces, corrects = goals[:, Goal.ENFORCES].to(base.x.dtype), search.memory.breeding.tries > 0
    model = nearest_model(base.x, models.centre, models.scale) * (enforces + traits.descends > 0)
    own, inside = take_rows(models.own, model), _ROUNDING_MARGIN[base.x.dtype]

    (u,) = streams.uniforms(Stream.DESCENT, context, [context.children * (objectives + 2)])
    u = u.view(*model.shape, -1)
    u_length, u_multiplier, u_gains = u[..., 0], u[..., 1:2], u[..., 2:]
    length = rough_exp2(traits.descent_start + u_length * traits.descent_doublings)
    length = (length * traits.descends).masked_fill(corrects, 0)[..., None]
    concession = (_MOST_CONCESSION if objectives > 1 else 0.0) * (2 * u_multiplier - 1).clamp(min=0)
    gains = length * (u_gains - concession * (1 - u_gains))
    multiplier = length * u_gains * rough_exp2(_MULTIPLIER_DOUBLINGS * u_multiplier)

    known = clipping.with_slack(estimate.clipped, estimate.jacobian[:, objectives:], base)
    known, is_equality = known.nan_to_num(0.0, 0.0, 0.0), context.is_equality
    mixed = projection.of_model(models.mixing[:, :, objectives:], model)
    mixed = ordered_sum(mixed * known[:, :, None, known.shape[2] - equalities :])[..., 0]
    value = known * own[..., objectives:] + mixed + inside * (~is_equality).to(u.dtype)
    strength = _LARGEST_MULTIPLIER * enforces[..., None].expand_as(value)
    most = torch.cat([multiplier, strength], dim=2) * own.sign()
    least = torch.cat([torch.zeros_like(gains), -most[..., objectives:] * is_equality], dim=2)
    margin = u.new_full((), _CORRECTION_MARGIN).where(corrects, _FIRST_MARGIN)
    return base.x, known, margin, model, torch.cat([gains, value], dim=2), least, most
