"""Objectives and constraints against the authors' code and two independent libraries."""

import csv
import math

import numpy as np
import pytest
import torch

from torchpps.suites import SUITES, get_problem


def assert_agrees(problem, peer, *, always_met=(), atol=1e-9):
    np.testing.assert_allclose(problem.lower, peer.xl)
    np.testing.assert_allclose(problem.upper, peer.xu)
    rng = np.random.default_rng(0)
    # Half of the points are near the middle, where many of the distances are small.
    spread = np.repeat([1, 0.02], 100)[:, None]
    x = peer.xl + (peer.xu - peer.xl) * (0.5 + spread * rng.uniform(-0.5, 0.5, (200, peer.n_var)))
    f, le = peer.evaluate(x, return_values_of=["F", "G"])
    ours = problem.evaluate(x)
    np.testing.assert_allclose(ours.f, f, rtol=1e-9, atol=atol)
    np.testing.assert_allclose(ours.violation, le.clip(0).sum(1), rtol=atol, atol=atol)
    compared = [i for i in range(le.shape[1]) if i not in always_met]
    np.testing.assert_allclose(-ours.ge[:, compared], le[:, compared], rtol=atol, atol=atol)


def peer_class(module, name):
    return getattr(pytest.importorskip(module), name.upper())


@pytest.mark.parametrize("name", SUITES["lircmop"])
def test_lircmop_matches_its_authors_code(name, root):
    with (root / "tests" / "data" / "lircmop_values.csv").open() as file:
        rows = np.array([[float(v) for v in r[1:] if v] for r in csv.reader(file) if r[0] == name])
    assert len(rows) == 16
    ours = get_problem(name).evaluate(rows[:, :30])
    np.testing.assert_allclose(ours.f, rows[:, 30:-1], rtol=0, atol=1e-9)
    # The file has 12 digits, and the largest violations are in the thousands.
    np.testing.assert_allclose(ours.violation, rows[:, -1], rtol=1e-11, atol=1e-9)


@pytest.mark.parametrize("n", [3, 4, 7, 31, 300])
def test_resized_lircmop_matches_a_plain_loop(n):
    x = [math.nan, *np.random.default_rng(n).random(n)]
    g1 = sum((x[j] - math.sin(math.pi * j * x[1] / (2 * n))) ** 2 for j in range(3, n + 1, 2))
    g2 = sum((x[j] - math.cos(math.pi * j * x[1] / (2 * n))) ** 2 for j in range(2, n + 1, 2))
    expected = [x[1] + 10 * g1 + 0.7057, 1 - math.sqrt(x[1]) + 10 * g2 + 0.7057]
    assert get_problem("lircmop7", variables=n).evaluate(x[1:]).f.tolist() == pytest.approx(
        expected
    )


@pytest.mark.parametrize("variables", [5, 10, 30])
@pytest.mark.parametrize("name", SUITES["cf"])
def test_cf_matches_cmo(name, variables):
    peer = peer_class("cmo.problems.cf", name)(n_var=variables)
    assert_agrees(get_problem(name, variables=variables), peer)


@pytest.mark.parametrize("variables", [4, 15])
@pytest.mark.parametrize("name", SUITES["mw"])
def test_mw_matches_pymoo(name, variables):
    peer = peer_class("pymoo.problems.multi.mw", name)(n_var=variables)
    assert_agrees(get_problem(name, variables=variables), peer)


@pytest.mark.parametrize("objectives", [2, 6])
@pytest.mark.parametrize("name", ["mw4", "mw8", "mw14"])
def test_scaled_mw_matches_pymoo(name, objectives):
    peer = peer_class("pymoo.problems.multi.mw", name)(n_obj=objectives)
    assert_agrees(get_problem(name, objectives=objectives), peer)


@pytest.mark.parametrize("name", SUITES["dascmop"])
def test_dascmop_matches_pymoo_at_every_difficulty(name):
    for difficulty in [*range(1, 17), (0.1, 0.9, 1.0)]:
        peer = peer_class("pymoo.problems.multi.dascmop", name)(difficulty)
        # With zeta = 0 pymoo scales the distance constraint, which is always met, by 1e30.
        always_met = [peer.n_obj - 1] if peer.zeta == 0 else []
        assert_agrees(get_problem(name, difficulty=difficulty), peer, always_met=always_met)


@pytest.mark.parametrize("name", SUITES["dascmop"])
def test_resized_dascmop_matches_cmo(name):
    peer = peer_class("cmo.problems.dascmop", name)(difficulty=12, n_var=7)
    assert_agrees(get_problem(name, variables=7, difficulty=12), peer)


@pytest.mark.parametrize(
    ("library", "objectives"),
    [("pymoo", 2), ("pymoo", 3), ("pymoo", 8), ("cmo", 4), ("cmo", 5), ("cmo", 10), ("cmo", 15)],
)
@pytest.mark.parametrize("name", SUITES["cdtlz"])
def test_cdtlz_matches_its_peers(name, library, objectives):
    module = "cmo.problems.cdtlz" if library == "cmo" else "pymoo.problems.many.cdtlz"
    problem = get_problem(name, objectives=objectives)
    assert_agrees(problem, peer_class(module, name)(n_var=problem.variables, n_obj=objectives))


@pytest.mark.parametrize("x1", [0.03, 0.42, 1.0])
def test_float32_can_meet_the_equality_of_dascmop(x1, device):
    """Also at x1 = 1, an isolated point of the front that lies on a stripe's edge."""
    x = torch.full((3, 30), 0.5)
    x[:, 0] = x1
    # z^2 + 1 - cos(20 pi z) is 0.5 at the middle z, and more than 1e-4 off at the other two.
    z = np.linspace(0, 0.03, 300_001)
    x[:, 1] += torch.tensor(np.interp([0.4998, 0.5, 0.5002], z**2 + 1 - np.cos(20 * np.pi * z), z))
    violation = get_problem("dascmop4", difficulty=14).evaluate(x.to(device)).violation
    assert (violation == 0).tolist() == [False, True, False]


@pytest.mark.parametrize("name", ["cf8", "cf9", "cf10"])
def test_cf_is_finite_where_its_definition_divides_by_zero(name):
    pole = get_problem(name).evaluate([1.0] + [0.0] * 9)
    assert pole.f.tolist() == [0, 0, 1]
    assert pole.ge.isfinite().all()
