"""The next points to evaluate: draw candidates, refine the best on the models, and pick a batch."""

import math

import torch
from torch import Tensor

from torchpps.ops import random
from torchpps.ops.points import take_rows
from torchpps.ops.tree import map_tensors
from torchpps.surrogate import acquisition, candidates, refinement
from torchpps.surrogate.acquisition import Front
from torchpps.surrogate.domain import Domain
from torchpps.surrogate.observations import Observations
from torchpps.surrogate.process import Joint, Prediction, Process
from torchpps.surrogate.refinement import Goals

_LEAST_STARTS, _MOST_STARTS = 16, 128
# The first of each pair is for a run, whose batches must be quick. The second is for `suggest`.
_STARTS_A_POINT, _MOST_TO_SCORE = (3, 4), (64, 320)
CANDIDATES_A_START = 12
_MOST_TO_LIST = 2048  # A domain of so few points is searched whole.
_RENEWED_AT_ONCE = 16
_ROUGHNESS = 0.3  # In standard deviations of the data, across the unit cube.
_MOST_FANTASIES = 256  # Further ones only move the front, so that the time grows linearly.
_DISTANCES_AT_ONCE = 1 << 20
SAME = 1e-5  # Points that are closer than this in the unit cube count as one.
_REPEAT = 1e6  # What a repeated point loses in acquisition, so that it is the last resort.
_LIKELY = 0.3  # A chosen point with this chance to be feasible is expected to join the front.
_MOST_EXPLORING = 0.12  # The largest share of the points that explore.
_POINTS_TO_EXPLORE = 15  # The share is that large once the data have so many points per variable.
_LEAST_AIM, _MOST_AIM = 0.02, 1.0  # How far beyond the front a target lies, in extents.
_MOST_OPTIMISM, _MOST_CAUTION = 2.0, 2.0  # In standard deviations.
_OTHERS_AT_AN_END = 0.03  # The weight of the other objectives, where one is pursued.
_MARGIN = 2e-5  # Inside an inequality, in standard deviations of its data.


def propose(
    data: Observations,
    process: Process,
    domain: Domain,
    count: int,
    key: Tensor,
    taken: Tensor,
    pending: Tensor,
    pool: Tensor | None = None,
) -> Tensor:
    """`count` points a run, from the `pool` if there is one, `(points, variables)`.

    None is near the `pending` ones, or among those `taken` unless the function is noisy.
    """
    front = acquisition.front_of(data, key)
    pool = domain.all_points(_MOST_TO_LIST) if pool is None else pool
    if pool is None:
        starts = start_count(count, pending.shape[1], data.is_by_hand)
        pool = _searched(data, process, domain, front, starts, key, taken)
    elif len(pool) > _MOST_TO_LIST:
        pool = _shortlist(pool, data, process, domain, front, taken)
    pool = torch.cat([pending, pool.expand(len(key), -1, -1)], dim=1)

    joint, gap = process.joint(domain.features(pool)), nearest(pool, taken)[0]
    repeats, count_before = _is_repeat(gap, data).long(), pending.shape[1]
    explores, score = _explores(data, count, key), None
    chosen: list[Tensor] = []
    for step in range(count_before + count):
        index = torch.full_like(key, step)
        if step >= count_before:
            score = _scores(
                _with_roughness(joint.prediction, gap, data), process, front, data, repeats, score
            )
            index = (gap - _REPEAT * repeats).where(explores[:, len(chosen), None], score)
            chosen.append(take_rows(pool, index := index.argmax(1, keepdim=True)))
        if len(chosen) < count:
            front = _with_fantasy(index, joint, front, data)
            joint = joint.given(index) if step < _MOST_FANTASIES else joint
            to_this = nearest(pool, take_rows(pool, index))[0]
            gap, repeats = gap.minimum(to_this), repeats + (to_this < SAME)
    return torch.cat(chosen, dim=1)


def _scores(
    prediction: Prediction,
    process: Process,
    front: Front,
    data: Observations,
    repeats: Tensor,
    last: Tensor | None,
) -> Tensor:
    """Exact for the best point. Scores fall as a batch grows, so a large pool's `last` ones are
    renewed only until a new one is the highest (lazy greedy selection)."""

    def of(prediction: Prediction, front: Front, repeats: Tensor) -> Tensor:
        return (
            acquisition.log_acquisition(prediction, process.warp, front, data) - _REPEAT * repeats
        )

    if repeats.shape[1] <= _MOST_TO_SCORE[data.is_by_hand]:
        return of(prediction, front, repeats)
    score = of(prediction, front.coarse(), repeats) if last is None else last
    is_new = torch.zeros_like(score, dtype=torch.bool)
    while not (is_done := is_new.gather(1, score.argmax(1, keepdim=True))).all():
        index = score.masked_fill(is_new, -torch.inf).topk(_RENEWED_AT_ONCE, dim=1).indices
        own = Prediction(*(each.take_along_dim(index[:, None], dim=2) for each in prediction))
        renewed = score.scatter(1, index, of(own, front, repeats.gather(1, index)))
        score, is_new = score.where(is_done, renewed), is_new.scatter(1, index, True)
    return score


def _shortlist(
    pool: Tensor, data: Observations, process: Process, domain: Domain, front: Front, taken: Tensor
) -> Tensor:
    """For one run: the best points, and for variety the best of each stretch of the pool."""
    parts = pool[None].split(_MOST_TO_LIST, dim=1)
    score = torch.cat([_first_look(u, data, process, domain, front, taken)[0][0] for u in parts])
    stretches = torch.arange(len(pool), device="cpu").tensor_split(_MOST_TO_LIST // 2)
    local = torch.stack([each[score[each].argmax()] for each in stretches])
    return pool[torch.cat([score.topk(_MOST_TO_LIST // 2).indices, local]).unique()]


def _first_look(
    u: Tensor, data: Observations, process: Process, domain: Domain, front: Front, taken: Tensor
) -> tuple[Tensor, Prediction, Tensor]:
    """A rough score of each point, its prediction, and its distance from those `taken`."""
    prediction, gaps = process.predict(domain.features(u)), nearest(u, taken)[0]
    score = acquisition.log_acquisition(
        _with_roughness(prediction, gaps, data), process.warp, front.coarse(), data
    )
    return score - _REPEAT * _is_repeat(gaps, data), prediction, gaps


def _with_roughness(prediction: Prediction, gaps: Tensor, data: Observations) -> Prediction:
    """A model that is sure of its optimum would fill the rest of a batch with hopeless points.

    So the objectives are taken to be the less certain, the further a point is from all others.
    """
    if not data.is_by_hand:
        return prediction
    deviation, count = prediction.deviation.clone(), data.objectives
    deviation[:, :count] = deviation[:, :count].maximum(_ROUGHNESS * gaps[:, None])
    return prediction._replace(deviation=deviation)


def start_count(count: int, pending: int = 0, is_by_hand: bool = False) -> int:
    """How many starts are refined to choose a batch of `count` points."""
    wanted = _STARTS_A_POINT[is_by_hand] * (count + min(pending, _LEAST_STARTS))
    return min(max(wanted, _LEAST_STARTS), max(count, _MOST_STARTS))


def _explores(data: Observations, count: int, key: Tensor) -> Tensor:
    """Which points go as far from the others as they can, since a model can be sure and wrong.

    Their share grows with the data, as the models' own uncertainty fades.
    """
    (u,) = random.uniforms(key, [count], data.u.dtype, purpose=10)
    density = min(data.u.shape[1] / (_POINTS_TO_EXPLORE * data.u.shape[2]), 1)
    return (u < _MOST_EXPLORING * density**2) & (density > 0.5 or not data.is_by_hand)


def _with_fantasy(index: Tensor, joint: Joint, front: Front, data: Observations) -> Front:
    """As if each run's point at `index` had turned out as predicted (kriging believer)."""
    warp = joint.process.warp
    own = map_tensors(lambda each: each.take_along_dim(index[:, None], dim=2), joint.prediction)
    is_likely = acquisition.log_feasibility(own, warp, data) > math.log(_LIKELY)
    f = warp.invert(own.mean)[:, : data.objectives].where(is_likely[:, None], torch.inf)
    return front.with_points(f)


def _searched(
    data: Observations,
    process: Process,
    domain: Domain,
    front: Front,
    starts: int,
    key: Tensor,
    taken: Tensor,
) -> Tensor:
    """The best of each group of candidates, before and after its refinement, and the remotest."""
    kind = torch.arange(starts, device="cpu") % len(candidates.KINDS)
    u_objective, *u_goals = random.uniforms(key, [starts] * 4, data.u.dtype, purpose=9)
    objective = random.below(u_objective, data.objectives)
    kinds, ends = (each.repeat_interleave(CANDIDATES_A_START, dim=-1) for each in (kind, objective))
    drawn = candidates.candidates(data.u, front, domain, kinds, ends, key)
    score, prediction, gaps = _first_look(drawn, data, process, domain, front, taken)
    firsts = torch.arange(0, drawn.shape[1], CANDIDATES_A_START, device="cpu")
    best = firsts + score.view(len(key), starts, -1).argmax(2)
    start, mean = take_rows(drawn, best), prediction.mean.take_along_dim(best[:, None], dim=2)

    others = torch.arange(data.objectives, device="cpu")[:, None] != objective[:, None]
    is_minor = others & (kind == candidates.END)
    goals = _goals(process.warp.invert(mean), is_minor, data, process, front, *u_goals)
    remote = take_rows(drawn, gaps.topk(starts // len(candidates.KINDS), dim=1).indices)
    return torch.cat([start, refinement.refined(start, goals, process, domain), remote], dim=1)


def _goals(
    predicted: Tensor,
    is_minor: Tensor,
    data: Observations,
    process: Process,
    front: Front,
    u_aim: Tensor,
    u_optimism: Tensor,
    u_caution: Tensor,
) -> Goals:
    """Each start gets its own reach, optimism about the objectives and caution with constraints."""
    count, f = data.objectives, predicted[:, : data.objectives]
    of_f = map_tensors(lambda each: each[:, :count], process.warp)
    of_g = map_tensors(lambda each: each[:, count:], process.warp)
    behind = (f[..., None] - front.f[:, :, None]) / front.extent[..., None]
    lag = behind.amin(1, keepdim=True).amax(3).clamp(min=0)
    aim = _LEAST_AIM * (u_aim[:, None] * math.log(_MOST_AIM / _LEAST_AIM)).exp()
    aimed = f - (lag + aim) * front.extent
    weights = 1 / (of_f.apply(f) - of_f.apply(aimed)).clamp(min=1e-9)
    target = of_f.apply(aimed.maximum(front.floor))
    weights = (weights * _OTHERS_AT_AN_END).where(is_minor, weights)

    is_equality = data.low.isfinite().expand(-1, -1, f.shape[2])
    middle = of_g.apply(torch.zeros_like(data.high))
    caution = (_MOST_CAUTION * (1.25 * u_caution[:, None] - 0.25)) * ~is_equality
    optimism = _MOST_OPTIMISM * u_optimism[:, None].square()
    is_constraint = torch.arange(data.y.shape[1], device="cpu")[:, None] >= count
    return Goals(
        torch.cat([torch.full_like(f, -torch.inf), middle.where(is_equality, -torch.inf)], dim=1),
        torch.cat([target, middle.where(is_equality, middle - _MARGIN)], dim=1),
        torch.cat([-optimism.expand_as(f), caution], dim=1),
        torch.cat([weights, torch.ones_like(caution)], dim=1),
        is_constraint,
    )


def nearest(points: Tensor, others: Tensor) -> tuple[Tensor, Tensor]:
    """Each point's distance to the nearest of the `others`, and which that is."""
    size = max(_DISTANCES_AT_ONCE // others.shape[-2], 1)
    mode = "donot_use_mm_for_euclid_dist"
    parts = [
        torch.cdist(part, others, compute_mode=mode).min(-1) for part in points.split(size, -2)
    ]
    return torch.cat([each[0] for each in parts], -1), torch.cat([each[1] for each in parts], -1)


def _is_repeat(gaps: Tensor, data: Observations) -> Tensor:
    """A noisy function is worth evaluating again at the same point."""
    return (gaps < SAME) & (not data.is_noisy)
