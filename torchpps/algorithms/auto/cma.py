"""A covariance matrix adaptation evolution strategy with restarts, on one weighted sum at a time.

It adapts the covariance's factor directly (MA-ES; Beyer and Sendhoff, 2017), which needs no matrix
decomposition, and learns from bad samples too (active CMA). Constraints enter through an augmented
Lagrangian. The symbols are those of Hansen's tutorial (arXiv:1604.00772).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.ops import scaling
from torchpps.ops.points import Points, ordered_sum, sum_rows, take_rows
from torchpps.ops.products import product
from torchpps.ops.tree import updated_where
from torchpps.ops.variation import Box, clip

_LEAST_SAMPLES = 4
_RANK_MU_BOOST = 1.5  # Over the usual rate, since a run has few generations.
_FIRST_STEP = 0.2  # Of each variable's range.
_WARM_STEP_GROWTH = 10
_FRONT_PRECISION = 1e-3  # Of the front's extent.
_HOPELESS = 1e-3  # Of the distance to the best known value.
_ROUNDING_ULPS = 2
_MULTIPLIER_RATE = 0.1
_MOST_SCALE = 2  # Of the objective's spread.
_BOUND_PENALTY = 0.5


class Rates(NamedTuple):
    """A row for each number of samples, from 0 on."""

    recombination: Tensor  # The weight of each rank.
    adaptation: Tensor  # c_mu / 2 times each rank's weight in the covariance; some are negative.
    scalars: Tensor  # The path's decay and gain, c_1 / 2, the factor's decay, c_sigma / 2 d_sigma.


class Strategy(NamedTuple):
    """Every field has three axes, with length 1 where it needs none."""

    mean: Tensor  # (runs, 1, variables)
    step: Tensor  # sigma.
    factor: Tensor  # A sample is mean + step (z @ factor), (runs, variables, variables).
    path: Tensor  # The evolution path of z.
    weights: Tensor  # Of the objectives, (runs, objectives, 1).
    multipliers: Tensor  # Of the constraints, (runs, constraints, 1).
    records: Tensor  # The least mean value and the least spread of this start, (runs, 2, 1).
    idle: Tensor  # The generations since either fell.
    starts: Tensor


class Samples(NamedTuple):
    z: Tensor  # Uncorrelated, with unit variance: (runs, samples, variables).
    y: Tensor  # z @ factor.
    outside: Tensor  # The squared distance beyond the bounds, in deviations: (runs, samples).


def make_rates(most_samples: int, n: int) -> Rates:
    def table(rows: Sequence[list[float]], width: int) -> Tensor:
        padded = [row + [0.0] * (width - len(row)) for row in rows]
        return torch.tensor(padded, dtype=torch.float64, device="cpu")

    rows = [_rates(count, n) for count in range(most_samples + 1)]
    recombination, adaptation, scalars = zip(*rows, strict=True)
    return Rates(
        table(recombination, most_samples), table(adaptation, most_samples), table(scalars, 5)
    )


def _rates(samples: int, n: int) -> tuple[list[float], list[float], list[float]]:
    if samples < _LEAST_SAMPLES:  # Nothing changes.
        return [], [], [1, 0, 0, 1, 0]
    raw = [math.log((samples + 1) / 2 / rank) for rank in range(1, samples + 1)]
    good, bad = sum(w for w in raw if w > 0), -sum(w for w in raw if w < 0)
    recombination = [max(w, 0) / good for w in raw]
    mu_eff = 1 / sum(w * w for w in recombination)
    c_sigma = (mu_eff + 2) / (n + mu_eff + 5)
    d_sigma = 1 + c_sigma + 2 * max(0, math.sqrt((mu_eff - 1) / (n + 1)) - 1)
    c_1 = 2 / ((n + 1.3) ** 2 + mu_eff)
    c_mu = min(1 - c_1, _RANK_MU_BOOST * 2 * (mu_eff - 1.75 + 1 / mu_eff) / ((n + 2) ** 2 + mu_eff))
    # The negative weights' total, which keeps the factor regular.
    negative = min(1 + c_1 / c_mu, 2 * max(1 - c_1 - c_mu, 0) / (n * c_mu))
    adaptation = [c_mu / 2 * (w / good if w > 0 else negative * w / bad) for w in raw]
    gain = math.sqrt(c_sigma * (2 - c_sigma) * mu_eff)
    decay = 1 - c_1 / 2 - sum(adaptation)
    return recombination, adaptation, [1 - c_sigma, gain, c_1 / 2, decay, c_sigma / (2 * d_sigma)]


def start(first: Points, box: Box, u: Tensor) -> Strategy:
    """From the first, random points. `u` has a uniform for each variable and objective."""
    zero, (_, objectives, _) = torch.zeros_like(box.span[..., :1]), first.f.shape
    u_mean, u_weights = u[:, None].split([box.span.shape[2], objectives], dim=2)
    return Strategy(
        box.lower + (0.25 + 0.5 * u_mean) * box.span,
        zero + _FIRST_STEP,
        torch.diag_embed(box.span[:, 0]),
        torch.zeros_like(box.span),
        _random_weights(u_weights.mT, scaling.robust_scale(first.f, scaling.best(first.f))),
        zero.new_zeros(len(zero), first.constraints.shape[2], 1),
        zero.repeat(1, 2, 1) + torch.inf,
        zero,
        zero,
    )


def sample(strategy: Strategy, u: Tensor, box: Box) -> tuple[Tensor, Samples]:
    """Points within the bounds. A uniform z adapts as well as a normal one, and is cheaper."""
    z = (u - 0.5).mul_(math.sqrt(12))
    y = product(z, strategy.factor)
    wanted = (y * strategy.step).add_(strategy.mean)
    x = clip(wanted, box.lower, box.upper)
    variance = ordered_sum(strategy.factor.square(), 1) * strategy.step.square()
    outside = wanted.sub_(x).square_().div_(variance.clamp(min=torch.finfo(x.dtype).tiny))
    return x, Samples(z, y, ordered_sum(outside)[..., 0])


def after(
    strategy: Strategy,
    samples: Samples,
    values: Tensor,
    constraints: Tensor,
    is_sample: Tensor,
    is_equality: Tensor,
    rates: Rates,
) -> tuple[Strategy, Tensor]:
    """Given the samples' `values` as in `Points`. Also the weighted sum's mean and spread."""
    is_valid = is_sample & (values[:, -1] < torch.inf)
    share = is_valid.to(strategy.step.dtype)
    share = (share / share.sum(1, keepdim=True).clamp(min=1))[:, None]
    value = sum_rows(values[:, :-2] * strategy.weights).where(is_valid, 0.0)[:, None]
    level, spread = _mean_and_spread(value, share)
    merit, multipliers, scale = value, strategy.multipliers, spread
    if multipliers.shape[1]:
        g = constraints.mT.where(is_valid[:, None], 0.0).nan_to_num(0.0, 0.0, 0.0)
        merit, multipliers, scale = _lagrangian(
            value, spread, g, share, multipliers, is_equality.mT
        )
    merit = merit[:, 0] + _BOUND_PENALTY * scale[:, 0] * samples.outside
    worst = torch.finfo(merit.dtype).max
    merit = merit.where(is_valid & (merit < worst), worst).where(is_sample, torch.inf)

    count, order = is_sample.sum(1), merit.argsort(dim=1, stable=True)
    recombination, adaptation = (
        torch.empty_like(merit).scatter_(1, order, table[count])[:, None] for table in rates[:2]
    )
    scalars = rates.scalars[count][:, None]
    path_decay, path_gain, rank_one, decay, step_rate = scalars.split(1, dim=2)
    z, y, variables = samples.z, samples.y, samples.z.shape[2]
    path = path_decay * strategy.path + path_gain * product(recombination, z)
    rank_mu = product(z.mT * adaptation, y)
    factor = (
        decay * strategy.factor + rank_mu + (rank_one * path.mT) * product(path, strategy.factor)
    )
    log_growth = (step_rate * (ordered_sum(path.square()) * (1 / variables) - 1)).clamp(max=0.7)
    growth = (2 + log_growth) / (2 - log_growth)  # Close to exp, and a kernel can match its bits.

    moments = torch.cat([level, spread], dim=1).where(
        count[:, None, None] >= _LEAST_SAMPLES, torch.nan
    )
    progresses = (moments < strategy.records).any(1, keepdim=True)
    return strategy._replace(
        mean=strategy.mean + strategy.step * product(recombination, y),
        step=strategy.step * growth,
        factor=factor,
        path=path,
        multipliers=multipliers,
        records=moments.fmin(strategy.records),
        idle=(strategy.idle + 1).masked_fill(progresses, 0),
    ), moments


def restarted(
    strategy: Strategy, moments: Tensor, known: Points, front: Points, box: Box, u: Tensor
) -> Strategy:
    """Starts again where it has converged or stalled, given the `moments` that `after` returned.

    In turn it starts afresh, to find another basin, and from the best `known` point for new weights
    with the covariance that it has learned.
    """
    level, spread = moments.split(1, dim=1)
    objectives, variables = known.f.shape[1], box.span.shape[2]
    extent = (scaling.worst(front.f) - scaling.best(front.f)).clamp(min=0)
    is_feasible = known.penalty == known.penalty.amin(1, keepdim=True)

    def best_for(weights: Tensor) -> tuple[Tensor, Tensor]:
        return sum_rows(known.f * weights).where(is_feasible, torch.inf).min(1, keepdim=True)

    behind = (level - best_for(strategy.weights)[0][..., None]).nan_to_num(0.0, 0.0, 0.0)
    enough = torch.maximum(
        _HOPELESS * behind, _ROUNDING_ULPS * torch.finfo(u.dtype).eps * level.abs()
    )
    if objectives > 1:
        enough = enough.maximum(
            _FRONT_PRECISION * (extent * strategy.weights).amin(1, keepdim=True)
        )
    is_lost = ~(strategy.mean + strategy.step).isfinite().all(2, keepdim=True)
    restarts = (spread <= enough) | (strategy.idle > 30 + 3 * variables) | is_lost

    def following() -> Strategy:
        u_mean, u_weights = u[:, None].split([variables, objectives], dim=2)
        turn = strategy.starts % (objectives + 1)
        is_warm = (
            (turn < objectives) & ~is_lost & (behind > 10 * spread if objectives == 1 else True)
        )
        # The ends come first. The population then fills the front from their differences.
        end = (turn == torch.arange(objectives, device=u.device)[:, None]).to(u.dtype)
        u_weights = end.where(strategy.starts < objectives, u_weights.mT)
        weights = _random_weights(u_weights, scaling.positive_or(extent, 1 / strategy.weights))
        warm_mean = take_rows(known.x, best_for(weights)[1])
        return Strategy(
            warm_mean.where(is_warm, box.lower + (0.1 + 0.8 * u_mean) * box.span),
            (strategy.step * _WARM_STEP_GROWTH).where(is_warm, _FIRST_STEP),
            strategy.factor.where(is_warm, torch.diag_embed(box.span[:, 0])),
            torch.zeros_like(strategy.path),
            weights,
            torch.zeros_like(strategy.multipliers),
            torch.full_like(strategy.records, torch.inf),
            torch.zeros_like(strategy.idle),
            strategy.starts + 1,
        )

    return updated_where(restarts, following, strategy)


def _random_weights(u: Tensor, scale: Tensor) -> Tensor:
    return (u * u + 0.01) / scale


def _mean_and_spread(values: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
    """Along the last axis, where each entry has its `share`. The spread is the mean deviation."""
    mean = ordered_sum(values * share)
    return mean, ordered_sum((values - mean).abs_() * share)


def _lagrangian(
    value: Tensor,
    spread: Tensor,
    g: Tensor,
    share: Tensor,
    multipliers: Tensor,
    is_equality: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """The augmented Lagrangian, the next multipliers, and the plain Lagrangian's spread.

    Each constraint is measured by its spread among the samples, so no unit matters. A multiplier
    rises while most samples violate its constraint, and falls while most do not.
    """
    # Without the cap, the multipliers would grow without limit while all samples are infeasible.
    plain = value + product(multipliers.mT, g)
    scale = _mean_and_spread(plain, share)[1].minimum(_MOST_SCALE * spread)
    width = _mean_and_spread(g, share)[1]
    unit = (scale / width).nan_to_num(0.0, 0.0, 0.0)
    stiffness = (unit / width).nan_to_num(0.0, 0.0, 0.0)
    slack = (-multipliers / stiffness).nan_to_num(0.0).masked_fill(is_equality, -torch.inf)
    active = g.maximum(slack)
    terms = active * (multipliers + 0.5 * stiffness * active)
    merit = value + ordered_sum(terms, 1)
    violating = 2 * ordered_sum((g > 0) * share) - 1
    following = multipliers + _MULTIPLIER_RATE * unit * violating
    return merit, following.where(is_equality | (following > 0), 0.0).nan_to_num(), scale
