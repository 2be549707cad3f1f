"""The ideal and nadir points, and scales that make a search indifferent to units."""

import torch
from torch import Tensor

from torchpps.kernels import bookkeeping, fused


def best(f: Tensor) -> Tensor:
    """Each objective's least value, (runs, objectives, 1)."""
    return f.amin(-1, keepdim=True)


@fused(bookkeeping.worst)
def worst(f: Tensor) -> Tensor:
    """The greatest value along the last axis among valid points; -inf if there is none."""
    return f.nan_to_num(posinf=-torch.inf).amax(-1, keepdim=True)


@fused(bookkeeping.robust_scale)
def robust_scale(f: Tensor, ideal: Tensor) -> Tensor:
    """From the ideal point to the 90th percentile, which stragglers cannot stretch."""
    rank = max(1, round(0.9 * f.shape[-1]))
    percentile = f.kthvalue(rank, dim=-1, keepdim=True).values
    return positive_or(percentile - ideal, positive_or(worst(f) - ideal, 1.0))


def positive_or(scale: Tensor, fallback: Tensor | float) -> Tensor:
    """`scale` where it is positive and finite, and `fallback` elsewhere."""
    return torch.where(scale.nan_to_num(posinf=0) > 0, scale, fallback)


def offsets(f: Tensor, population_f: Tensor, ideal: Tensor, normalize: bool) -> Tensor:
    """`f` less the ideal point, in the population's scale if `normalize`; inf if invalid."""
    shifted = f - ideal.nan_to_num()
    return shifted / robust_scale(population_f, ideal) if normalize else shifted
