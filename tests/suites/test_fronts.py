"""The computed fronts against reference fronts, peers and brute force."""

import moocore
import numpy as np
import pytest
from scipy.spatial import KDTree

import torchpps as tp
from torchpps.suites import SUITES, get_problem

NAMES = [name for suite, names in SUITES.items() if suite != "rwmop" for name in names]
SCALABLE = [*SUITES["cdtlz"], "mw4", "mw8", "mw14", "dc3dtlz1", "dtlz7", "wfg2"]


def front_of(name, **options):
    return get_problem(name, **options).pareto_front().numpy()


def igd(points, reference):
    return KDTree(points).query(reference)[0].mean()


def leads(points, front):
    """For each point, the most by which it beats a point of the front in every objective."""
    columns = np.ascontiguousarray(front.T)
    return np.array([(columns - point[:, None]).min(0).max() for point in points])


def peer_class(module, name):
    return getattr(pytest.importorskip(module), name.upper())


@pytest.mark.parametrize(
    ("name", "options"),
    [(name, {}) for name in NAMES] + [(n, {"objectives": m}) for n in SCALABLE for m in (2, 4)],
)
def test_no_point_dominates_or_repeats_another(name, options):
    assert moocore.is_nondominated(front_of(name, **options)).all()


@pytest.mark.parametrize("name", SUITES["lircmop"])
def test_lircmop_lies_on_the_reference_fronts(name, shared):
    reference = np.loadtxt(shared / "data" / "fronts" / f"{name}.csv", delimiter=",")
    front = front_of(name)
    assert max(igd(front, reference), igd(reference, front)) < 0.004
    # A good result: 100 points of the front, each a little behind it.
    result = front[np.random.default_rng(0).permutation(len(front))[:100]] + 0.001
    slack = 0.002 if name in ("lircmop11", "lircmop12") else 0
    assert igd(result, front) == pytest.approx(igd(result, reference), rel=0.05, abs=slack)


@pytest.mark.parametrize(("number", "volume"), [(1, 1.021), (5, 1.465), (7, 3.025), (13, 5.943)])
def test_lircmop_has_the_hypervolume_of_the_reference_fronts(number, volume):
    front = front_of(f"lircmop{number}")
    assert moocore.hypervolume(front, ref=1.2 * front.max(0)) == pytest.approx(volume, rel=0.002)


def cf_pareto_set(number, f):
    """The variables that the competition's report gives for each point of a front."""
    j = np.arange(1, 11)
    if number >= 8:
        x1 = np.arctan2(f[:, 2:], np.hypot(f[:, :1], f[:, 1:2])) / (np.pi / 2)
        x2 = np.arctan2(f[:, 1:2], f[:, :1]) / (np.pi / 2)
        return np.hstack([x1, x2, 2 * x2 * np.sin(2 * np.pi * x1 + j[2:] * np.pi / 10)])
    x1 = f[:, :1]
    angles = 6 * np.pi * x1 + j * np.pi / 10
    cosine = {2: j % 2 == 0, 5: j % 2, 6: j % 2, 7: j % 2}.get(number, False)
    x = np.where(cosine, np.cos(angles), np.sin(angles)) * (0.8 * x1 if number in (5, 6) else 1)
    x[:, 0] = t = f[:, 0]
    if number == 1:
        x[:, 1:] = x1 ** (0.5 + 1.5 * (j[1:] - 2) / 8)
    if number in (4, 5):
        x[:, 1] += np.where(t > 0.75, 1, (0.5 * t - 0.25).clip(0))
    if number in (6, 7):
        x[:, 1] += np.sqrt((0.5 * (1 - t) - (1 - t) ** 2).clip(0))
        x[:, 3] += np.sqrt((0.25 * np.sqrt(1 - t) - 0.5 * (1 - t)).clip(0))
    return x


@pytest.mark.parametrize("number", range(1, 11))
def test_cf_fronts_are_attained_in_cmo_and_beat_its_approximations(number):
    peer = peer_class("cmo.problems.cf", f"cf{number}")()
    front = front_of(f"cf{number}")
    inner = front[front[:, -1] < 1] if number >= 8 else front  # cmo divides by zero at the pole.
    f, le = peer.evaluate(cf_pareto_set(number, inner), return_values_of=["F", "G"])
    np.testing.assert_allclose(f, inner, atol=1e-9)
    assert le.max() < 1e-7
    # Each of cmo's points is matched or dominated, up to the spacing of our own.
    stored = peer.pareto_front()
    assert moocore.epsilon_additive(front, ref=stored) < (0.001 if number < 8 else 0.02)
    assert leads(stored, front).max() < 1e-6


@pytest.mark.parametrize("name", [*SUITES["mw"], *SUITES["dascmop"], *SUITES["cdtlz"]])
def test_fronts_match_those_that_cmo_stores(name):
    suite = next(suite for suite, names in SUITES.items() if name in names)
    front = front_of(name, **({"difficulty": 1} if suite == "dascmop" else {}))
    size = {} if suite == "dascmop" else {"n_obj": front.shape[1]}
    stored = peer_class(f"cmo.problems.{suite}", name)(n_var=10, **size).pareto_front()
    curve = front.shape[1] == 2
    assert igd(stored, front) < (0.003 if curve else 0.04)
    # cmo's fronts come from long runs, and keep some dominated points.
    assert moocore.epsilon_additive(front, ref=stored) < (0.005 if curve else 0.04)
    assert leads(stored, front).max() < 0.001


def brute_force(peer, side, distances):
    """pymoo's feasible non-dominated points on a grid, with the distance g set directly."""
    axes = np.meshgrid(*[np.linspace(0, 1, side)] * (peer.n_obj - 1), distances)
    peer.g1 = peer.g2 = peer.g3 = lambda x: x[:, -1:]
    out = {}
    peer._evaluate(np.stack([axis.ravel() for axis in axes], axis=1), out)
    return moocore.filter_dominated(out["F"][out["G"].max(1) < 1e-9])


@pytest.mark.parametrize(
    ("name", "difficulty"),
    [(f"dascmop{n}", difficulty) for n in (1, 3, 8) for difficulty in range(1, 17)]
    + [(f"dascmop{n}", difficulty) for n in (2, 7) for difficulty in (7, 12, 16)],
)
def test_dascmop_matches_brute_force(name, difficulty):
    peer = peer_class("pymoo.problems.multi.dascmop", name)(difficulty)
    curve = peer.n_obj == 2
    # Only an obstacle can make a larger distance worth while.
    extra = np.linspace(0, 0.3, 31 if curve else 7) if peer.gamma and peer.zeta < 1 else np.zeros(1)
    found = brute_force(peer, 1201 if curve else 61, (0.5 if peer.zeta else 0) + extra)
    front = front_of(name, difficulty=difficulty)
    assert moocore.is_nondominated(front).all()
    assert igd(found, front) < (0.008 if curve else 0.025)
    assert moocore.epsilon_additive(front, ref=found) < (0.003 if curve else 0.025)
    assert leads(found[:: 1 + len(found) // 300], front).max() < 0.001


@pytest.mark.parametrize(("number", "twin"), [(4, 1), (5, 2), (6, 3), (9, 8)])
def test_dascmop_problems_that_differ_only_in_distance_share_a_front(number, twin):
    first, second = (front_of(f"dascmop{n}", difficulty=12) for n in (number, twin))
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize("objectives", [2, 5, 10])
def test_cdtlz_fronts_lie_on_their_surfaces(objectives):
    peer = pytest.importorskip("pymoo.problems.many.cdtlz")
    plane, ball, caps, linear, round_ = (
        front_of(name, objectives=objectives) for name in SUITES["cdtlz"]
    )
    np.testing.assert_allclose(plane.sum(1), 0.5)
    np.testing.assert_allclose(np.linalg.norm(np.vstack([ball, caps]), axis=1), 1)
    inside = peer.constraint_c2(ball, peer.C2DTLZ2(n_obj=objectives).r) <= 1e-12
    np.testing.assert_array_equal(caps, ball[inside])
    np.testing.assert_allclose(peer.constraint_c3_linear(linear).max(1), 0, atol=1e-12)
    np.testing.assert_allclose(peer.constraint_c3_spherical(round_).max(1), 0, atol=1e-12)
    assert (plane.min(1) > 0).any(), "all points lie on the boundary"


@pytest.mark.parametrize(
    ("name", "variables"),
    [("lircmop7", 3), ("cf4", 3), ("mw7", 3), ("mw13", 3), ("dascmop2", 5), ("c3dtlz1", 3)],
)
def test_a_run_reaches_the_front_and_does_not_beat_it(name, variables, device):
    """With few variables a short run converges as a long one does at the usual size."""
    problem = get_problem(name, variables=variables)
    algorithm = tp.PPSMOEAD(population=100)
    (run,) = tp.minimize(
        problem, algorithm, seeds=1, evaluations=10_000, device=device, progress=False
    )
    assert -0.002 < leads(run.f.cpu().numpy(), front_of(name)).max() < 1e-5
