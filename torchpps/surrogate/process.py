"""A Gaussian process for each output (Rasmussen and Williams, 2006, chapters 2 and 5).

`features` are `(runs, points, features)`, and the values `y` are `(runs, outputs, points)` with NaN
where unknown. An output's hyperparameters are the logarithms of its inverse length scales, the
inverse tanh of its inputs' bends, and the logarithms of the kernel's variances. With several runs,
the number of points must be `algebra.aligned`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.ops.tree import map_tensors
from torchpps.surrogate import kernel, warping
from torchpps.surrogate.kernel import NOISE, TERMS
from torchpps.surrogate.warping import InputWarp, Warp

_JITTER = 1e-12  # Of the covariance's trace. It keeps the Cholesky factor finite.
_EXACT = 1e-4  # The variance of noise that is as good as none.
_WARP_PENALTY = 2.0  # By how much a transform must raise the log likelihood.
_LENGTH, _LENGTH_SPREAD = 0.7, 1.2  # Of the prior. The length is per root of the feature count.
_FIRST_FIT, _REFIT = 40, 12  # Steps of Rprop.
_BEND_SPREAD, _FIRST_BEND, _MOST_BEND = 0.8, 1e-3, 4.0
_BEND_PENALTY = 0.5  # By how much the bends must raise the log likelihood, for each feature.
_FIRST_STEP, _LONGEST_STEP = 0.4, 1.5
_LEAST_LOG_VARIANCE, _MOST_LOG_VARIANCE = -26.0, 8.0


class Prediction(NamedTuple):
    """Of the warped outputs, `(runs, outputs, points)`."""

    mean: Tensor
    deviation: Tensor


class Process(NamedTuple):
    """The posterior. `whitening` inverts the Cholesky factor of the data's covariance K."""

    input_warp: InputWarp
    variances: tuple[Tensor, ...]
    inputs: Tensor
    whitening: Tensor
    weights: Tensor  # K^-1 y, (runs, outputs, 1, points).
    surprise: Tensor  # How much more the data vary than K says, if they do: (runs, outputs, 1).
    warp: Warp
    expansion: kernel.Expansion

    def predict(self, features: Tensor) -> Prediction:
        return self._predict(features)[0]

    def mean(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """With its gradient by the features. It takes a quarter of the time of a prediction."""
        mean, gradient = self.expansion.at(self.input_warp.apply(features[:, None]))
        return mean, gradient * self.input_warp.slope(features[:, None])

    def deviation(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """The standard deviation, with its gradient by the features."""
        (_, deviation), pairs, whitened, own_gradient = self._predict(features)
        gradient = own_gradient - pairs.gradient(whitened @ self.whitening)
        return deviation, gradient * (self.surprise / deviation)[..., None] * self.input_warp.slope(
            features[:, None]
        )

    def joint(self, features: Tensor) -> "Joint":
        prediction, pairs, whitened, _ = self._predict(features)
        return Joint(self, prediction, pairs.a, whitened)

    def _predict(self, features: Tensor) -> tuple[Prediction, kernel.Pairs, Tensor, Tensor]:
        inputs = self.input_warp.apply(features[:, None])
        pairs = kernel.pairs(inputs, self.inputs, self.variances)
        covariance = pairs.covariance()
        whitened = covariance @ self.whitening.mT
        own, own_gradient = kernel.own_variance(inputs, self.variances)
        deviation = _deviation(own[..., 0] - whitened.square().sum(-1), self.surprise)
        prediction = Prediction(covariance.mul_(self.weights).sum(-1), deviation)
        return prediction, pairs, whitened, own_gradient


class Joint(NamedTuple):
    """The posterior at several points, which can be told that one of them will be evaluated."""

    process: Process
    prediction: Prediction
    inputs: Tensor
    whitened: Tensor

    def given(self, index: Tensor) -> "Joint":
        """With the points at `index`, `(runs, 1)`, observed at their means (kriging believer).

        They are taken to have no noise. With it, the same point would stay the best choice.
        """
        process, (mean, deviation) = self.process, self.prediction

        def at_index(values: Tensor) -> Tensor:
            return values.take_along_dim(index[:, None, :, None], dim=2)

        prior = kernel.pairs(self.inputs, at_index(self.inputs), process.variances).covariance()
        covariance = prior - (self.whitened * at_index(self.whitened)).sum(-1, keepdim=True)
        variance = deviation.square() / process.surprise
        own = at_index(variance[..., None]) + process.variances[NOISE].clamp(max=_EXACT)
        row = covariance / own.sqrt()
        deviation = _deviation(variance - row[..., 0].square(), process.surprise)
        whitened = torch.cat([self.whitened, row], dim=-1)
        return self._replace(prediction=Prediction(mean, deviation), whitened=whitened)


def condition(features: Tensor, y: Tensor, hyperparameters: Tensor) -> Process:
    """`hyperparameters` are those that `fit` returns."""
    return _condition(features, _Targets.of(y), hyperparameters[:, 0])[0]


def prior(outputs: int, features: int, is_noisy: bool) -> tuple[Tensor, Tensor]:
    """The means and the standard deviations of the hyperparameters."""
    length = (-math.log(_LENGTH * math.sqrt(features)), _LENGTH_SPREAD)
    noise = (-3.0, 2.0) if is_noisy else (-12.0, 5.0)
    rows = [
        *[length] * features,
        *[(0.0, _BEND_SPREAD)] * features,
        (0.0, 4.0),
        (-1.0, 4.0),
        (-1.0, 4.0),
        (-1.0, 4.0),
        noise,
    ]
    table = torch.tensor(rows, dtype=torch.float64, device="cpu").repeat(outputs, 1, 1)
    # The last output, failure, jumps at a boundary, and a model must not try to follow that.
    table[-1, -1] = table.new_tensor([-2.0, 0.7])
    mean, spread = table.unbind(2)
    return mean, spread


def first_guess(runs: int, outputs: int, features: int, is_noisy: bool) -> Tensor:
    """Hyperparameters, `(runs, 2, outputs, count)`: for a model without bends, and for one with."""
    both = prior(outputs, features, is_noisy)[0].repeat(runs, 2, 1, 1)
    _parts(both[:, 1])[1].fill_(_FIRST_BEND)
    return both


def fit(features: Tensor, y: Tensor, last: Tensor | None, is_noisy: bool) -> Tensor:
    """The most probable hyperparameters that Rprop meets from `last`, the likelier model first.

    One model never bends its inputs, since the least bend would spoil an exact polynomial.
    """
    sizes = y.shape[1], features.shape[2], is_noisy
    start = first_guess(len(y), *sizes)
    mean, spread, y = (each.tile(2, 1) for each in (*prior(*sizes), y))
    now = best = (start if last is None else last).flatten(1, 2)
    has_bends, targets = _parts(now)[1].any(-1, keepdim=True), _Targets.of(y)
    record = torch.full_like(now[..., :1], -torch.inf)
    step, direction = torch.full_like(now, _FIRST_STEP), torch.zeros_like(now)
    _parts(step)[1].mul_(has_bends / 2)
    for _ in range(_FIRST_FIT if last is None else _REFIT):
        likelihood, gradient = _likelihood(features, targets, now)
        distance = (now - mean) / spread
        posterior = likelihood - distance.square().sum(-1, keepdim=True) / 2
        best, record = now.where(posterior > record, best), record.fmax(posterior)
        uphill = (gradient - distance / spread).nan_to_num().sign()
        agreement = uphill * direction
        step = (step * 1.3).where(agreement > 0, (step / 2).where(agreement < 0, step))
        step, direction = step.clamp(max=_LONGEST_STEP), uphill
        now = (now + step * uphill).clamp(_LEAST_LOG_VARIANCE, _MOST_LOG_VARIANCE)
        _parts(now)[1].clamp_(-_MOST_BEND, _MOST_BEND)
    record = (record - _BEND_PENALTY * (features.shape[2] + 2) * has_bends).view_as(start[..., :1])
    best = best.view_as(start).take_along_dim(
        record.argsort(dim=1, descending=True, stable=True), 1
    )
    # An output that has not varied yet says nothing of how it will.
    varies = (y > y.nan_to_num(nan=torch.inf).amin(-1, keepdim=True)).any(-1)
    return best.where(varies.view_as(record), start)


class _Targets(NamedTuple):
    """The values under each of the alternative warps, which are the third axis."""

    is_known: Tensor
    warps: Warp
    warped: Tensor  # 0 where unknown.
    log_slopes: Tensor  # What each warp adds to the log likelihood.

    @classmethod
    def of(cls, y: Tensor) -> "_Targets":
        (warps, log_slopes), each = warping.alternatives(y), y[:, :, None]
        log_slopes[..., 1:] -= _WARP_PENALTY
        return cls(y.isfinite().to(y.dtype), warps, warps.apply(each).nan_to_num(), log_slopes)


def _condition(
    features: Tensor, targets: _Targets, hyperparameters: Tensor
) -> tuple[Process, kernel.Pairs, Tensor]:
    """Under the likeliest warp. Also the kernel's parts, and the log likelihood."""
    of_lengths, of_bends, of_variances = _parts(hyperparameters[:, :, None])
    input_warp, variances = (
        InputWarp(of_lengths.exp(), of_bends.tanh()),
        of_variances.exp().split(1, -1),
    )
    inputs, is_known = input_warp.apply(features[:, None]), targets.is_known
    pairs = kernel.pairs(inputs, inputs, variances)
    # A point with no value gets a row of the identity, and so affects nothing.
    covariance = pairs.covariance().mul_(is_known[..., None]).mul_(is_known[..., None, :])
    diagonal = covariance.diagonal(dim1=-2, dim2=-1)
    noise = variances[NOISE][..., 0] + _JITTER * diagonal.contiguous().sum(-1, keepdim=True)
    diagonal += noise.where(is_known > 0, 1.0)
    factor = torch.linalg.cholesky_ex(covariance).L
    whitening = torch.linalg.solve_triangular(factor, is_known.diag_embed(), upper=False)

    whitened, count = targets.warped @ whitening.mT, is_known.sum(-1, keepdim=True).clamp(min=1)
    misfit = whitened.square().sum(-1)
    # The warps are compared with the kernel at the scale that suits each best.
    best = (targets.log_slopes - count / 2 * (misfit + 1e-9).log()).argmax(-1, keepdim=True)
    warp, whitened = map_tensors(
        lambda each: each.take_along_dim(best[..., None], dim=2)[:, :, 0], (targets.warps, whitened)
    )
    misfit, log_slope = misfit.gather(2, best), targets.log_slopes.gather(2, best)
    log_determinant = factor.diagonal(dim1=-2, dim2=-1).contiguous().log().sum(-1, keepdim=True)
    weights, surprise = whitened[:, :, None] @ whitening, (misfit / count).clamp(min=1)
    expansion = kernel.expansion(inputs, weights, variances)
    process = Process(input_warp, variances, inputs, whitening, weights, surprise, warp, expansion)
    return process, pairs, log_slope - misfit / 2 - log_determinant


def _likelihood(
    features: Tensor, targets: _Targets, hyperparameters: Tensor
) -> tuple[Tensor, Tensor]:
    """The log marginal likelihood, and its gradient by equation 5.9."""
    process, pairs, likelihood = _condition(features, targets, hyperparameters)
    weights = (process.weights.mT * process.weights).sub_(process.whitening.mT @ process.whitening)
    inputs, scale, by_inputs = (
        process.inputs,
        process.input_warp.inverse_lengths,
        pairs.gradient(weights),
    )
    changes = torch.cat([inputs * by_inputs, (scale - inputs.square() / scale) * by_inputs], dim=-1)
    by_warp = changes.mT.contiguous().sum(-1)
    trace = weights.diagonal(dim1=-2, dim2=-1).contiguous().sum(-1, keepdim=True)
    by_variances = pairs.variance_gradient(weights), trace * process.variances[NOISE][..., 0]
    return likelihood, torch.cat([by_warp, torch.cat(by_variances, dim=-1) / 2], dim=-1)


def _parts(hyperparameters: Tensor) -> list[Tensor]:
    """Views of those for the lengths, the bends and the variances."""
    features = (hyperparameters.shape[-1] - len(TERMS)) // 2
    return list(hyperparameters.split([features, features, len(TERMS)], dim=-1))


def _deviation(variance: Tensor, surprise: Tensor) -> Tensor:
    return (variance.clamp(min=_JITTER) * surprise).sqrt()
