"""DOC and SDC against cmo, EvoMO and pymoo's CEC 2006 problems."""

import moocore
import numpy as np
import pytest
import torch
from scipy.spatial import KDTree

from torchpps.suites import SUITES, get_problem, sdc

CEC_2006_OF_DOC = dict(zip(SUITES["doc"], (4, 19, 23, 9, 21, 7, 14, 10, 18), strict=True))
# cmo and EvoMO read other variables than CEC 2006 and PlatEMO do in these last constraints.
MISREAD = {"doc7": 3, "doc9": 3}


def sample(problem):
    """Random points, and the two extreme corners."""
    shares = np.random.default_rng(0).random((200, problem.variables))
    shares[0], shares[1] = 0, 1
    return torch.lerp(problem.lower, problem.upper, torch.from_numpy(shares)).numpy()


def each_violation(evaluation):
    missed = [-evaluation.ge] + ([] if evaluation.eq is None else [evaluation.eq.abs() - 1e-4])
    return torch.cat(missed, dim=1).relu().numpy()


def cec_2006(number):
    return getattr(pytest.importorskip("pymoo.problems.single.g"), f"G{number}")()


def evomo(name, **options):
    module = pytest.importorskip(f"evomo.problems.constrained.{name[:3]}")
    return getattr(module, name.upper())(device="cpu", dtype=torch.float64, **options)


@pytest.mark.parametrize("name", SUITES["doc"])
def test_doc_matches_cmo(name):
    peer = getattr(pytest.importorskip("cmo.problems.doc"), name.upper())()
    problem = get_problem(name)
    np.testing.assert_array_equal([problem.lower, problem.upper], [peer.xl, peer.xu])
    x = sample(problem)
    f, le = peer.evaluate(x, return_values_of=["F", "G"])
    ours, compared = problem.evaluate(x), le.shape[1] - MISREAD.get(name, 0)
    np.testing.assert_allclose(ours.f, f, rtol=1e-9, atol=1e-9)
    assert each_violation(ours).shape == le.shape
    np.testing.assert_allclose(
        each_violation(ours)[:, :compared], le.clip(0)[:, :compared], rtol=1e-7, atol=1e-7
    )


@pytest.mark.parametrize(("name", "number"), CEC_2006_OF_DOC.items())
def test_doc_has_the_signed_constraints_of_cec_2006(name, number):
    peer, problem = cec_2006(number), get_problem(name)
    x = sample(problem)[1:]
    le, eq = peer.evaluate(x[:, -peer.n_var :], return_values_of=["G", "H"])
    ours = problem.evaluate(x)
    # Sorted, since pymoo lists some in another order.
    last = -ours.ge[:, ours.ge.shape[1] - le.shape[1] :]
    np.testing.assert_allclose(np.sort(last), np.sort(le), rtol=1e-9, atol=1e-7)
    np.testing.assert_allclose(x[:, :0] if ours.eq is None else ours.eq, eq, rtol=1e-9, atol=1e-7)


@pytest.mark.parametrize(("name", "number"), CEC_2006_OF_DOC.items())
def test_the_optimum_of_cec_2006_gives_an_end_of_the_doc_front(name, number):
    problem = get_problem(name)
    position = {"doc8": [1, 1], "doc9": [0, 0]}.get(name, [1])
    best = np.atleast_2d(cec_2006(number).pareto_set())[0]
    ours = problem.evaluate(np.concatenate([position, best]))
    front = problem.pareto_front()
    np.testing.assert_allclose(ours.f, front[front[:, 0].argmax()], atol=0.07)


@pytest.mark.parametrize(("variables", "name"), [(n, s) for n in (30, 71) for s in SUITES["sdc"]])
def test_sdc_matches_evomo(name, variables):
    peer, problem = evomo(name, d=variables), get_problem(name, variables=variables)
    # Without the origin, where EvoMO's angle is 0 and the authors' is 1.
    x = torch.from_numpy(sample(problem)[1:])
    x[100:, 3:] *= 0.02
    f, le = peer.fn(x).split([peer.m, 3], dim=1)
    if name == "sdc15":  # EvoMO sums the squares twice over for its angles.
        f = (f.norm(dim=1) * f[:, 0].sign() / x[:, :3].norm(dim=1))[:, None] * x[:, :3]
    ours = problem.evaluate(x)
    np.testing.assert_allclose(ours.f, f, rtol=1e-9, atol=1e-7)
    np.testing.assert_allclose(-ours.ge[:, :2], le[:, :2], atol=1e-9)
    np.testing.assert_allclose(each_violation(ours)[:, 2:].sum(1), le[:, 2], rtol=1e-9, atol=1e-6)


@pytest.mark.parametrize("number", sdc.CORES)
def test_sdc_has_the_signed_constraints_of_cec_2006(number):
    peer, core = cec_2006(number), sdc.CORES[number]
    x = np.random.default_rng(0).uniform(core.lower, core.upper, (50, peer.n_var))
    f, le, eq = peer.evaluate(x, return_values_of=["F", "G", "H"])
    ours = core.function(torch.from_numpy(x.T))
    np.testing.assert_allclose(ours.objective, f[:, 0], rtol=1e-9)
    np.testing.assert_allclose(
        np.sort([*(-row for row in ours.ge), *ours.eq], axis=0),
        np.sort(np.hstack([le, eq]).T, axis=0),
        rtol=1e-9,
        atol=1e-7,
    )
    assert len(ours.eq) == core.equalities


def test_the_origin_of_sdc_has_an_angle_of_one():
    f = get_problem("sdc1").evaluate([0.0] * 30).f
    assert float(f[1] / f[0]) == pytest.approx(np.tan(1))


@pytest.mark.parametrize("name", [*SUITES["doc"], *SUITES["sdc"]])
def test_fronts_match_evomo(name):
    front, theirs = get_problem(name).pareto_front().numpy(), evomo(name).pf().numpy()
    spacing = 0.02 if name in ("doc8", "sdc15") else 0.002
    assert KDTree(front).query(theirs)[0].mean() < spacing
    assert KDTree(theirs).query(front)[0].mean() < spacing
    assert moocore.epsilon_additive(front, ref=theirs) < 3 * spacing


@pytest.mark.parametrize("name", ["sdc4", "sdc5", "sdc7", "sdc11", "sdc12", "sdc13"])
def test_the_optimum_of_cec_2006_gives_the_sdc_front(name):
    """With one distance variable, which is linked to x1 and shifts the first CEC 2006 variable."""
    parts = sdc.PARTS[int(name[3:])]
    peer = cec_2006(parts.core)
    problem = get_problem(name, variables=peer.n_var + 3)
    front = problem.pareto_front().numpy()[5:-5:20]
    length = np.linalg.norm(front, axis=1, keepdims=True)
    position = front / length * np.sqrt(1 + np.sqrt((length - 1).clip(0)))
    position /= 2 if parts.shape == "ring" else 4
    linked = position[:, :1] / (2 if parts.linkage == "linear" else 1)
    best = (np.atleast_2d(peer.pareto_set())[0] - peer.xl) / (peer.xu - peer.xl)
    x = np.hstack([position, np.tile(best, (len(front), 1)), linked])
    rest = (1 - best[0]) / 2 if parts.transformation == "linear" else np.arccos(best[0]) / np.pi
    x[:, 2] = (min(rest, 0.5 - 1e-12) - linked[:, 0]) % 0.5
    ours = problem.evaluate(x)
    np.testing.assert_allclose(ours.f, front, atol=1e-9)
    assert ours.violation.max() < 1e-6
