"""WFG1-9 (Huband et al., 2006), with one position variable for each objective but the last.

The paper writes its transformations with floor functions. Here they are written piece by piece,
which gives the same values and does not cancel near the optimum.
"""

import math

import torch
from torch import Tensor

from torchpps.suites import true_fronts
from torchpps.suites.arithmetic import Column, nested_products, power, repeated, sphere, total
from torchpps.suites.benchmark import Benchmark

OPTIMUM = 0.35  # Of each distance variable, as a share of its range.


class WFG(Benchmark):
    names = tuple(f"wfg{number}" for number in range(1, 10))

    def __init__(
        self, name: str, objectives: int | None = None, variables: int | None = None
    ) -> None:
        super().__init__(name)
        m = self.objectives = self.checked_count("objectives", objectives, usual=3, least=2)
        n = self.variables = self.checked_count("variables", variables, usual=m + 9, least=m)
        if self.number in (2, 3) and (n - m + 1) % 2:
            raise ValueError(
                f"{name} pairs its distance variables, which are all but the first {m - 1}, "
                f"so variables={n} leaves one over; use {n + 1}"
            )
        self._upper = Column(self.bounds()[1])
        self._optima = Column(OPTIMUM * upper for upper in self.bounds()[1][m - 1 :])

    def bounds(self) -> tuple[list[float], list[float]]:
        return [0.0] * self.variables, [2.0 * (j + 1) for j in range(self.variables)]

    def values(self, x: Tensor) -> tuple[Tensor, tuple[()]]:
        x = x.contiguous()
        m = self.objectives
        position, distance = self._transformed(x)
        if self.number == 3:
            spread = repeated(distance, m - 2)
            position = torch.cat([position[:1], 0.5 + spread * (position[1:] - 0.5)])
        return repeated(distance, m) + self._upper.like(x)[:m] * self._shape(position), ()

    def _transformed(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The position on the front and the distance from it, each from 0 to 1."""
        k, upper = self.objectives - 1, self._upper.like(x)
        y = x / upper
        match self.number:
            case 1:
                # Subtracting first makes the optimum exact. The bias would raise 1e-16 to 0.5.
                shifted = _linear_shift((x[k:] - self._optima.like(x)) / upper[k:])
                biased = power(_flat_bias(shifted), 0.02)
                return power(y[:k], 0.02), total(upper[k:] * biased) / total(upper[k:])
            case 2 | 3:
                shifted = _linear_shift(y[k:] - OPTIMUM)
                a, b = shifted[::2], shifted[1::2]
                return y[:k], _mean(a + b + 2 * (a - b).abs()) / 3
            case 4 | 5:
                y = _multimodal_shift(y, 10) if self.number == 4 else _deceptive_shift(y)
                return y[:k], _mean(y[k:])
            case 6:
                return y[:k], _non_separable(_linear_shift(y[k:] - OPTIMUM))
            case 7:
                position = _dependent_bias(y[:k], _means_after(y)[:k])
                return position, _mean(_linear_shift(y[k:] - OPTIMUM))
            case 8:
                biased = _dependent_bias(y[k:], _means_before(y)[k - 1 :])
                return y[:k], _mean(_linear_shift(biased - OPTIMUM))
        y = torch.cat([_dependent_bias(y[:-1], _means_after(y)), y[-1:]])
        return _deceptive_shift(y[:k]), _non_separable(_multimodal_shift(y[k:], 95))

    def _shape(self, position: Tensor) -> Tensor:
        if self.number > 3:
            return sphere(1 - position)
        if self.number == 3:
            return nested_products(position.unbind(), (1 - position).unbind())
        angles, t = math.pi / 2 * position, position[0]
        if self.number == 1:
            last = 1 - t + (10 * math.pi * t).sin() / (10 * math.pi)
        else:
            last = 1 - t * (5 * math.pi * t).cos().square()
        return nested_products((1 - angles.cos()).unbind(), [last, *(1 - angles[1:].sin())])

    def front(self) -> Tensor:
        m = self.objectives
        if self.number > 3:
            shape = true_fronts.unit_sphere(m)
        elif self.number == 3:
            t = true_fronts.cube(1)
            shape = self._shape(torch.cat([t, torch.full_like(t, 0.5).expand(m - 2, -1)]))
        else:
            shape = self._convex_front()
        return (self._upper.like(shape)[:m] * shape).T

    def _convex_front(self) -> Tensor:
        """Where the directions of the simplex lattice meet the front of WFG1 or WFG2."""
        directions = true_fronts.simplex(self.objectives)
        # The size of the convex shape that passes through a direction's other objectives.
        size = directions[0]
        for row in directions[1:-1]:
            size = size + row + (2 * size * row).sqrt()
        # That size and the last objective lie on the curve of the problem with two objectives.
        sizes, lasts = self._shape(true_fronts.grid(0, 1, 200_001)[None])
        angles = sizes.atan2(lasts).cummax(0).values
        met = torch.searchsorted(angles, size.atan2(directions[-1])).clamp(max=len(angles) - 1)
        f = torch.cat([(directions[:-1] / size).nan_to_num() * sizes[met], lasts[met][None]])
        return true_fronts.non_dominated(f[:, (lasts == lasts.cummin(0).values)[met]])


def _linear_shift(offset: Tensor) -> Tensor:
    """s_linear, of a variable's offset from the optimum."""
    return torch.maximum(-offset / OPTIMUM, offset / (1 - OPTIMUM))


def _multimodal_shift(y: Tensor, hill: float) -> Tensor:
    """s_multi, with A = 30."""
    shifted = _linear_shift(y - OPTIMUM)
    return (2 * (30.5 * math.pi * shifted).sin().square() + hill * shifted.square()) / (hill + 2)


def _deceptive_shift(y: Tensor) -> Tensor:
    """s_decept: a well 0.002 wide, between two slopes that fall to 0.05 at the bounds."""
    slopes = torch.minimum(y / (OPTIMUM - 0.001), (1 - y) / (1 - OPTIMUM - 0.001))
    return torch.minimum(1000 * (y - OPTIMUM).abs(), 0.05 + 0.95 * slopes)


def _flat_bias(y: Tensor) -> Tensor:
    """b_flat: 0.8 from 0.75 to 0.85."""
    return 0.8 / 0.75 * y.clamp(max=0.75) + 0.2 / 0.15 * (y - 0.85).relu()


def _dependent_bias(y: Tensor, u: Tensor) -> Tensor:
    """b_param: a power of y whose exponent is 0.02, 1 and 50 where u is 0, 0.5 and 1."""
    exponent = torch.maximum(0.02 + 1.96 * u, 98 * u - 48)
    fixed = exponent.detach()
    # The second factor is 1, and only carries the gradient by the exponent.
    return power(y, fixed) * ((exponent - fixed) * y.clamp(min=1e-30).log()).exp()


def _non_separable(y: Tensor) -> Tensor:
    """r_nonsep over all the rows. Sorting them gives the sum of all differences in one pass."""
    count, half = len(y), math.ceil(len(y) / 2)
    weights = 4 * _counts(y) - 2 * count - 1
    return total(weights * y.sort(dim=0, stable=True).values) / (half * (1 + 2 * (count - half)))


def _mean(y: Tensor) -> Tensor:
    return total(y) / len(y)


def _means_before(y: Tensor) -> Tensor:
    """For each row but the first, the mean of those before it."""
    return y[:-1].cumsum(0) / _counts(y[:-1])


def _means_after(y: Tensor) -> Tensor:
    return _means_before(y.flip(0)).flip(0)


def _counts(y: Tensor) -> Tensor:
    return torch.arange(1, len(y) + 1, dtype=y.dtype, device=y.device)[:, None]
