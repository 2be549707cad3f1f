"""Projection against scipy's quadratic programming, and repair against counting."""

import numpy as np
import pytest
import torch
from scipy.optimize import Bounds, LinearConstraint, minimize

from torchpps.ops.projection import Rows, project, repair
from torchpps.ops.variation import Box, clip


def unit_box(variables, device):
    zero = torch.zeros(1, 1, variables, device=device)
    return Box(zero, zero + 1, zero + 1)


def rows_of(normals, value, is_equality, device):
    normals, value = (torch.tensor(v, dtype=torch.float32, device=device) for v in (normals, value))
    most = torch.full_like(value, 1e3).view(1, 1, -1)
    model = torch.zeros(1, 1, dtype=torch.int64, device=device)
    least = -most * torch.tensor(is_equality, device=device)
    return Rows(normals[None, None], model, value.view(1, 1, -1), least, most)


@pytest.mark.parametrize("seed", range(12))
def test_it_finds_the_nearest_point_that_meets_the_rows(seed, device):
    rng, variables = np.random.default_rng(seed), 10
    normals = rng.normal(size=(6, variables))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    is_equality = np.arange(6) < seed % 3
    limit = normals @ rng.random(variables) + 0.05 * ~is_equality
    start = rng.uniform(-0.3, 1.3, variables)
    expected = minimize(
        lambda x: ((x - start) ** 2).sum(),
        start.clip(0, 1),
        bounds=Bounds(0, 1),
        constraints=[
            LinearConstraint(
                normals[rows], np.where(is_equality, limit, -np.inf)[rows], limit[rows]
            )
            for rows in (is_equality, ~is_equality)
            if rows.any()
        ],
        options={"ftol": 1e-12},
    ).x
    box, x = unit_box(variables, device), torch.tensor(start, device=device).float().view(1, 1, -1)
    rows = rows_of(normals, -limit, is_equality, device)
    got = project(x, box.lower, box.span, box, rows, x.new_zeros(1, 1), 40)
    assert clip(got, box.lower, box.upper).flatten().tolist() == pytest.approx(expected, abs=2e-3)


def test_rows_that_conflict_leave_the_others_met(device):
    box = unit_box(2, device)
    rows = rows_of([[1, 0], [-1, 0], [0, 1]], [-0.2, 0.8, -0.3], [False] * 3, device)
    got = project(box.upper, box.lower, box.span, box, rows, box.lower[..., 0], 40)
    assert got.isfinite().all()
    assert got[0, 0, 1].item() == pytest.approx(0.3, abs=1e-3)


def test_repair_meets_a_count_with_the_most_wanted_variables(device):
    wanted = torch.tensor([[[0.1, 0.45, 0.3, 0.9, 0.2, 0.4]]], device=device)
    box = unit_box(6, device)
    rows = rows_of([[1] * 6], [-3], [True], device)
    assert repair(wanted.round(), wanted, box.lower, box, rows, 5).flatten().tolist() == [
        0,
        1,
        0,
        1,
        0,
        1,
    ]
