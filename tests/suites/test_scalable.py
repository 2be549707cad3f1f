"""ZDT, DTLZ, DC-DTLZ and WFG against pymoo, cmo and EvoMO."""

import moocore
import numpy as np
import pytest
import torch
from scipy.spatial import KDTree

from torchpps.suites import SUITES, get_problem


def sample(problem):
    """Random points, half of them near the middle, and the two extreme corners."""
    shares = np.random.default_rng(0).random((100, problem.variables))
    shares[50:] = 0.49 + 0.02 * shares[50:]
    shares[0], shares[1] = 0, 1
    return torch.lerp(problem.lower, problem.upper, torch.from_numpy(shares))


def evomo(name, **options):
    module = pytest.importorskip(f"evomo.problems.numerical.{name[:-1]}")
    return getattr(module, name.upper())(**options)


def assert_same_front(front, theirs, spacing):
    assert KDTree(front).query(theirs)[0].mean() < spacing
    assert KDTree(theirs).query(front)[0].mean() < spacing


@pytest.mark.parametrize(
    ("name", "options"),
    [(name, {"variables": n}) for name in SUITES["zdt"] for n in (2, 13)]
    + [(name, {"objectives": m}) for name in SUITES["dtlz"] for m in (2, 3, 6)]
    + [(name, {"objectives": 5}) for name in SUITES["wfg"]]
    + [(name, {"objectives": 5, "variables": 11}) for name in ("wfg6", "wfg9")],
)
def test_values_match_pymoo(name, options):
    problem = get_problem(name, **options)
    sizes = {"n_obj": options["objectives"]} if "objectives" in options else {}
    sizes |= {"k": 4} if name in SUITES["wfg"] else {}
    peer = pytest.importorskip("pymoo.problems").get_problem(name, n_var=problem.variables, **sizes)
    np.testing.assert_array_equal([problem.lower, problem.upper], [peer.xl, peer.xu])
    ours = problem.evaluate(sample(problem))
    np.testing.assert_allclose(ours.f, peer.evaluate(sample(problem).numpy()), atol=1e-9)
    assert ours.ge is None
    assert not ours.violation.any()


@pytest.mark.parametrize("objectives", [2, 3])
@pytest.mark.parametrize("name", SUITES["wfg"][1:])
def test_wfg_with_few_objectives_matches_evomo(name, objectives):
    """pymoo refuses so few position variables, and EvoMO rounds inside WFG1."""
    problem = get_problem(name, objectives=objectives)
    x = sample(problem)
    np.testing.assert_allclose(
        problem.evaluate(x).f, evomo(name, m=objectives).evaluate(x), atol=1e-9
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_optimum_of_wfg1_can_be_reached(dtype):
    problem = get_problem("wfg1")
    x = (0.35 * problem.upper).to(dtype)
    x[:2] = 0
    assert problem.evaluate(x).f.tolist() == [0, 0, 6]


def dcdtlz_of_cmo(name, variables, objectives):
    """With PlatEMO's factor of 10 in DTLZ3's distance, and its constraints."""
    module = pytest.importorskip("cmo.problems.dcdtlz")
    peer = getattr(module, name.upper())(n_var=variables, n_obj=objectives)
    if name.endswith("3"):
        peer.g1 = lambda x, g1=peer.g1: g1(x) / 10
    return peer, [*range(1, objectives), 0] if name.startswith("dc3") else slice(None)


@pytest.mark.parametrize("objectives", [2, 3, 5])
@pytest.mark.parametrize("name", SUITES["dcdtlz"])
def test_dcdtlz_matches_cmo(name, objectives):
    problem = get_problem(name, objectives=objectives)
    peer, constraints = dcdtlz_of_cmo(name, problem.variables, objectives)
    f, le = peer.evaluate(sample(problem).numpy(), return_values_of=["F", "G"])
    ours = problem.evaluate(sample(problem))
    np.testing.assert_allclose(ours.f, f, atol=1e-9)
    np.testing.assert_allclose(-ours.ge, le[:, constraints], atol=1e-9)


@pytest.mark.parametrize(("objectives", "spacing"), [(2, 0.003), (3, 0.012), (4, 0.04)])
@pytest.mark.parametrize("name", SUITES["dcdtlz"])
def test_dcdtlz_fronts_are_the_feasible_part_of_the_unconstrained_ones(name, objectives, spacing):
    peer, constraints = dcdtlz_of_cmo(name, objectives, objectives)
    x = np.random.default_rng(0).random((1000 * objectives**2, objectives))
    x[:, -1] = 0.5
    f, le = peer.evaluate(x, return_values_of=["F", "G"])
    front = get_problem(name, objectives=objectives).pareto_front()
    assert_same_front(front, f[le[:, constraints].max(1) <= 0], spacing)


@pytest.mark.parametrize("name", [*SUITES["zdt"], *SUITES["dtlz"], *SUITES["wfg"]])
def test_fronts_match_evomo(name):
    front = get_problem(name).pareto_front().numpy()
    size = {"n": 10} if name in SUITES["zdt"] else {"m": 3, "ref_num": 400}
    theirs = moocore.filter_dominated(evomo(name, **size).pf().double().numpy())
    is_curve = name in (*SUITES["zdt"], "dtlz5", "dtlz6", "wfg3")
    assert_same_front(front, theirs, (0.008 if is_curve else 0.015) * front.max())


@pytest.mark.parametrize("objectives", [2, 4])
@pytest.mark.parametrize("name", ["dtlz5", "dtlz7", "wfg1", "wfg2", "wfg3"])
def test_fronts_are_the_best_of_the_points_at_no_distance(name, objectives):
    problem = get_problem(name, objectives=objectives)
    x = problem.upper.repeat(3000, 1) * {"dtlz5": 0.5, "dtlz7": 0}.get(name, 0.35)
    position = torch.from_numpy(np.random.default_rng(0).random((3000, objectives - 1)))
    x[:, : objectives - 1] = problem.upper[: objectives - 1] * position ** (
        50 if name == "wfg1" else 1
    )
    f, front = problem.evaluate(x).f.numpy(), problem.pareto_front().numpy()
    slack = 0.005 if objectives == 2 else 0.07
    assert moocore.epsilon_additive(front, ref=f) < slack * front.max()
    assert moocore.epsilon_additive(f, ref=front) < slack * front.max()
