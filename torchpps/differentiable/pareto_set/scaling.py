"""Takes the units out of variables, parameters and objectives, by what the results show."""

import torch
from torch import Tensor, nn

from torchpps.differentiable.geometry import bounds_in, by_name
from torchpps.problem.evaluation import Evaluation
from torchpps.problem.problem import Problem, evaluate_at

# A variable that hardly varies in the results gets this share of the widest relative spread.
_LEAST_SPREAD = 0.02
# Scaled parameters lie within ±1 in the results. Beyond this, the networks only extrapolate noise.
_FARTHEST_INPUT = 3.0
# With a larger ratio of its bounds, a variable's lower bound is taken as a stand-in for 0.
_LARGEST_RATIO = 1e3
_MOST_CENTRES = 400


class VariableScale(nn.Module):
    """Standardizes each variable, or its logarithm."""

    is_log: Tensor
    centre: Tensor
    spread: Tensor

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self.register_buffer("is_log", torch.zeros(problem.variables, dtype=torch.bool))
        self.register_buffer("centre", torch.zeros(problem.variables))
        self.register_buffer("spread", torch.ones(problem.variables))

    def fit(self, problem: Problem, x: Tensor) -> None:
        """Takes logarithms where the problem does, and of positive variables that skew low."""
        is_positive = (problem.lower > 0) & (problem.upper < _LARGEST_RATIO * problem.lower)
        self.is_log = is_positive & _is_skewed(x)
        self.is_log[list(problem.log)] = True
        x, lower, upper = (self.with_logs(v) for v in (x, problem.lower, problem.upper))
        span, spread = upper - lower, x.std(0, correction=0)
        widest = float((spread / span).nan_to_num(0, 0, 0).max())
        least = span * (_LEAST_SPREAD * widest if widest > 1e-9 else _LEAST_SPREAD)
        self.centre, self.spread = x.mean(0), torch.where(span > 0, spread.maximum(least), 1)

    def with_logs(self, x: Tensor) -> Tensor:
        return torch.where(self.is_log, x.log(), x)


class ScaledProblem:
    """The problem in standardized variables `u`, with all its parameters in one row a point."""

    def __init__(self, problem: Problem, scale: VariableScale) -> None:
        self.problem, self.variables = problem, scale
        self._centre, self._spread = scale.centre, scale.spread
        bounds = bounds_in(problem, scale.centre.dtype)
        self._least, self._most = (bound.to(scale.centre.device) for bound in bounds)
        self._logs = scale.is_log.nonzero()[:, 0]
        self.lower, self.upper = self.encode(self._least), self.encode(self._most)

    def encode(self, x: Tensor) -> Tensor:
        return (self.variables.with_logs(x) - self._centre) / self._spread

    def decode(self, u: Tensor) -> Tensor:
        """The user's variables for a clipped `u`, within their bounds despite rounding."""
        x = self._centre + u * self._spread
        if len(self._logs):
            x = x.index_copy(-1, self._logs, x.index_select(-1, self._logs).exp())
        exact = x.detach().clamp(self._least, self._most)
        exact = exact.where(u > self.lower, self._least).where(u < self.upper, self._most)
        return exact + (x - x.detach()) if x.requires_grad else exact

    def clip(self, u: Tensor) -> Tensor:
        return u.clamp(self.lower, self.upper)

    def rounding(self, u: Tensor) -> Tensor:
        """About how far rounding `x` to its dtype moves each of `u`."""
        size = (u + self._centre / self._spread).abs() + u.abs()
        size = size.index_add(-1, self._logs, (1 / self._spread[self._logs]).expand(len(u), -1))
        return torch.finfo(u.dtype).eps * size

    def evaluate(self, u: Tensor, rows: Tensor) -> Evaluation:
        """At `u`, `(points, variables)`, with the parameters' `rows`, `(points, numbers)`."""
        return evaluate_at(self.problem, self.decode(u), by_name(self.problem, rows))


class ParameterScale(nn.Module):
    """Maps the numbers that differ between the results to -1 to 1, as the networks' inputs."""

    varied: Tensor
    is_log: Tensor
    middle: Tensor
    radius: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("varied", torch.zeros(0, dtype=torch.int64))
        self.register_buffer("is_log", torch.zeros(0, dtype=torch.bool))
        self.register_buffer("middle", torch.zeros(0))
        self.register_buffer("radius", torch.zeros(0))

    def fit(self, rows: Tensor, is_scalar: Tensor) -> None:
        """A scalar is taken by its logarithm where the instances are spread more evenly so."""
        self.varied = (rows != rows[0]).any(0).nonzero()[:, 0]
        values = rows[:, self.varied]
        self.is_log = is_scalar[self.varied] & _is_skewed(values)
        values = torch.where(self.is_log, values.log(), values)
        least, most = values.amin(0), values.amax(0)
        self.middle, self.radius = (least + most) / 2, (most - least) / 2

    def forward(self, rows: Tensor) -> Tensor:
        values = rows[:, self.varied]
        logs = values.clamp(min=torch.finfo(rows.dtype).tiny).log()
        inputs = (torch.where(self.is_log, logs, values) - self.middle) / self.radius
        return inputs.clamp(-_FARTHEST_INPUT, _FARTHEST_INPUT)

    def between(self, start: Tensor, end: Tensor, share: Tensor) -> Tensor:
        """The rows that lie this `share` of the way from `start` to `end`, on the inputs' scale."""
        is_log = torch.zeros_like(start[0], dtype=torch.bool).index_copy(
            0, self.varied, self.is_log
        )
        return torch.where(is_log, start * (end / start) ** share, start.lerp(end, share))


class ObjectiveScale(nn.Module):
    """The front's ideal point and ranges at any parameters, by kernel ridge regression.

    It fits them on logarithmic scales, since they may span decades.
    """

    centres: Tensor
    length: Tensor
    coefficients: Tensor
    mean: Tensor
    unit: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("centres", "length", "coefficients", "mean", "unit"):
            self.register_buffer(name, torch.zeros(0))

    def fit(self, inputs: Tensor, ideal: Tensor, ranges: Tensor) -> None:
        """Takes the kernel's length and the ridge that have the least leave-one-out error."""
        like = inputs
        inputs, ideal, ranges = (each.cpu().double() for each in (inputs, ideal, ranges))
        # The ideal point's scale is about linear, unless the ranges span decades.
        unit = ranges.amin(0) * (ideal.abs().amax(0) / ranges.amax(0)).clamp(min=1)
        targets = torch.cat([(ideal / unit).asinh(), (ranges / unit).log()], -1)
        some = slice(None, None, -(-len(inputs) // _MOST_CENTRES))
        centres, mean = inputs[some], targets.mean(0)
        targets, fits = targets[some] - mean, []
        for length in inputs.new_tensor([0.5, 1.5, 4]):
            values, vectors = torch.linalg.eigh(_kernel(centres, centres, length))
            for ridge in (10.0**power for power in range(-7, 2)):
                inverses = 1 / (values.clamp(min=0) + ridge)
                coefficients = vectors @ (inverses[:, None] * (vectors.T @ targets))
                errors = (coefficients / (vectors.square() @ inverses)[:, None]).abs().mean(0)
                rounding = 4 * torch.finfo(torch.float32).eps * coefficients.norm(dim=0)
                fits.append((errors + rounding, length, coefficients))
        errors, lengths, coefficients = map(torch.stack, zip(*fits, strict=True))
        best = errors.argmin(0)
        chosen = coefficients[best, :, torch.arange(len(best), device="cpu")]
        self.centres, self.length, self.coefficients, self.mean, self.unit = (
            each.to(like).contiguous() for each in (centres, lengths[best], chosen, mean, unit)
        )

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        kernels = _kernel(inputs, self.centres, self.length[:, None, None])
        fitted = self.mean + (kernels @ self.coefficients[..., None])[..., 0].T
        ideal, ranges = fitted.chunk(2, -1)
        return ideal.sinh() * self.unit, ranges.exp() * self.unit


def _kernel(a: Tensor, b: Tensor, length: Tensor) -> Tensor:
    """Matern 5/2, plus a linear term that carries the trend beyond the instances."""
    count = max(a.shape[1], 1)
    r = torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist") * (5 / count) ** 0.5 / length
    return (1 + r + r * r / 3) * (-r).exp() + 1 + a @ b.T / count


def _is_skewed(values: Tensor) -> Tensor:
    """Whether each column is positive and wide, and spread more evenly by its logarithm."""
    ordered, last = values.sort(0).values, len(values) - 1
    least, most = ordered[0], ordered[last]
    median = (ordered[last // 2] + ordered[(last + 1) // 2]) / 2
    halfway = ((least + most) / 2 + (least * most).sqrt()) / 2
    return (least > 0) & (most > 5 * least) & (median < halfway)
