"""The covariance: Matérn 5/2 plus polynomials, so that a quadratic function is learnt exactly.

Inputs are `(..., points, features)`, each feature already divided by its length scale.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpps.surrogate.algebra import matmul

TERMS = MATERN, LINEAR, SQUARES, PRODUCTS, NOISE = range(5)
_CONSTANT = 4.0  # The variance of the constant term.


class Pairs(NamedTuple):
    """The kernel's parts between each point of `a` and each of `b`."""

    a: Tensor
    b: Tensor
    variances: tuple[Tensor, ...]  # Of the `TERMS`, each (..., 1, 1).
    matern: Tensor
    decay: Tensor  # The Matérn term's gradient by a point of `a` is this times (b - a).
    dot: Tensor
    squares: Tensor

    def covariance(self) -> Tensor:
        v = self.variances
        polynomial = (v[LINEAR] + v[PRODUCTS] * self.dot) * self.dot + v[SQUARES] * self.squares
        return polynomial.add_(v[MATERN] * self.matern).add_(_CONSTANT)

    def gradient(self, weights: Tensor) -> Tensor:
        """Of the weighted sum of its covariances with `b`, by each point of `a`."""
        v, a, b = self.variances, self.a, self.b
        pull = weights * self.decay * v[MATERN]
        along = (2 * v[PRODUCTS] * self.dot).add_(v[LINEAR]).mul_(weights).add_(pull)
        squares = matmul(weights, b.square())
        return matmul(along, b) + a * (2 * v[SQUARES] * squares - pull.sum(-1, True))

    def variance_gradient(self, weights: Tensor) -> Tensor:
        """Of the weighted sum of all covariances, by the logarithm of each variance but noise."""
        terms = self.matern, self.dot, self.squares, self.dot.square()
        sums = [(weights * term).sum(-1).sum(-1, keepdim=True) for term in terms]
        return torch.cat(sums, dim=-1) * torch.cat(self.variances[:NOISE], dim=-1)[..., 0, :]


def pairs(a: Tensor, b: Tensor, variances: tuple[Tensor, ...]) -> Pairs:
    a_squared, b_squared, dot = a.square(), b.square(), matmul(a, b.mT)
    squared = (a_squared.sum(-1, True) + b_squared.sum(-1, True).mT).sub_(2 * dot).clamp_(min=0)
    distance = squared.sqrt().mul_(math.sqrt(5))
    falling = distance.neg().exp_()
    decay = distance.add_(1).mul_(falling)
    matern = squared.mul_(5 / 3).mul_(falling).add_(decay)
    return Pairs(a, b, variances, matern, decay.mul_(5 / 3), dot, matmul(a_squared, b_squared.mT))


class Expansion(NamedTuple):
    """A weighted sum of the covariances with fixed points, whose polynomials are summed up once."""

    points: Tensor  # Each as (-10 b, 5, 5 |b|^2), whose product with (a, |a|^2, 1) is 5 |a - b|^2.
    matern: Tensor  # Its weight for each point, times (1, b).
    constant: Tensor
    linear: Tensor
    quadratic: Tensor

    def at(self, a: Tensor) -> tuple[Tensor, Tensor]:
        """Its value, `(..., points)`, and its gradient."""
        length = a.square().sum(-1, keepdim=True)
        extended = torch.cat([a, length, torch.ones_like(length)], -1)
        squared = matmul(extended, self.points).clamp_(min=0)
        distance = squared.sqrt()
        falling = distance.neg().exp_()
        sums = matmul(distance.add_(1).mul_(falling), self.matern)
        matern = sums[..., :1] + matmul(squared.mul_(falling), self.matern[..., :1]) / 3
        curved = matmul(a, self.quadratic)
        value = ((self.linear + curved) * a).sum(-1) + (matern + self.constant)[..., 0]
        return value, 5 / 3 * (sums[..., 1:] - a * sums[..., :1]) + self.linear + 2 * curved


def expansion(b: Tensor, weights: Tensor, v: tuple[Tensor, ...]) -> Expansion:
    """`weights` are `(..., 1, points)`."""
    length, weighted = b.square().sum(-1, keepdim=True), weights.mT * b
    squares = matmul(weights, b.square())[..., 0, :].diag_embed()
    return Expansion(
        torch.cat([-10 * b, torch.full_like(length, 5), 5 * length], dim=-1).mT.contiguous(),
        v[MATERN] * torch.cat([weights.mT, weighted], dim=-1),
        _CONSTANT * weights.sum(-1, keepdim=True),
        v[LINEAR] * matmul(weights, b),
        v[PRODUCTS] * matmul(b.mT, weighted) + v[SQUARES] * squares,
    )


def own_variance(a: Tensor, v: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
    """Each point's covariance with itself, `(..., points, 1)`, and half its gradient."""
    squared = a.square()
    length, fourth = squared.sum(-1, True), squared.square().sum(-1, True)
    value = _CONSTANT + v[MATERN] + (v[LINEAR] + v[PRODUCTS] * length) * length
    slope = v[LINEAR] + 2 * (v[PRODUCTS] * length + v[SQUARES] * squared)
    return value + v[SQUARES] * fourth, a * slope
