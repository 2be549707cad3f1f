"""Awkward inputs, and the comparison of an op's kernel with its tensor ops."""

from unittest import mock

import pytest
import torch
from hypothesis import strategies as st

from torchpps import kernels
from torchpps.kernels import library
from torchpps.ops.points import make_points
from torchpps.ops.variation import Box

# Only the switch skips these tests: kernels that do not build must fail them.
needs_kernels = pytest.mark.skipif(not kernels.are_switched_on(), reason="TORCHPPS_KERNELS=0")
RUNS = 3
point_counts = st.sampled_from([1, 2, 3, 7, 8, 9, 33, 64, 97, 300, 2500])
objective_counts = st.sampled_from([1, 2, 2, 3, 3, 5])
variable_counts = st.sampled_from([1, 2, 7, 8, 9, 30])


class Maker:
    """Tensors with ties, copies, invalid points and negative zeros, in one dtype."""

    def __init__(self, seed, dtype, levels):
        self.generator, self.dtype, self.levels = torch.Generator().manual_seed(seed), dtype, levels

    def __repr__(self):
        return f"Maker({self.generator.initial_seed()}, {self.dtype}, {self.levels})"

    def uniform(self, *shape):
        return ((self.indices(1 << 24, *shape) | 1) * 2.0**-24).to(self.dtype)

    def indices(self, limit, *shape):
        return torch.randint(limit, (RUNS, *shape), generator=self.generator)

    def keys(self):
        return self.indices(1 << 62, 1) - (1 << 61)

    def numbers(self, *shape):
        values = torch.rand((RUNS, *shape), generator=self.generator, dtype=self.dtype) - 0.3
        return (values * self.levels).round() / self.levels if self.levels else values

    def points(self, count, objectives, variables=2):
        f = self.numbers(objectives, count)
        f[0, -1] = 0.5 - f[0, :-1].sum(0)  # The first run is one wide front.
        violation = self.numbers(count).clamp(min=0) * (self.uniform(count) < 0.4)
        violation[1] = violation[1].masked_fill(self.uniform(count)[1] < 0.2, torch.nan)
        copied = self.indices(count, count).where(self.uniform(count) < 0.3, torch.arange(count))
        f, violation = f.gather(2, copied[:, None].expand_as(f)), violation.gather(1, copied)
        points = make_points(self.numbers(count, variables), f, violation, 2 * violation)
        points.f.copy_(points.f.where((points.f != 0) | (self.uniform(1, count) < 0.5), -0.0))
        return points

    def box(self, variables):
        lower, span = self.numbers(1, variables) - 0.3, self.numbers(1, variables).abs()
        return Box(lower, lower + span, span)


makers = st.builds(
    Maker,
    st.integers(0, 1000),
    st.sampled_from([torch.float32, torch.float64]),
    st.sampled_from([0, 0, 1, 4, 50]),
)


def assert_twins(op, *arguments):
    """Fails too if no kernel ran, or if one left its arguments to the tensor ops."""
    accepted, find = [], library._function

    def watched(name):
        return lambda *words: accepted.append(find(name)(*words)) or accepted[-1]

    with mock.patch.object(library, "_function", watched):
        got = op(*arguments)
    assert accepted
    assert library._DONE in accepted
    assert all(accepted)
    with kernels.disabled():
        torch.testing.assert_close(got, op(*arguments), rtol=0, atol=0, equal_nan=True)
