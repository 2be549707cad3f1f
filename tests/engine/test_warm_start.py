"""Start points, and more budget for a finished result."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch

import torchpps as tp
from tests.helpers import (
    assert_same_results,
    assert_same_runs,
    every_family,
    line,
    quick,
    solve,
    unit_problem,
)
from torchpps.results.merging import no_worse_than
from torchpps.results.run import Found, best_solutions
from torchpps.results.scoring import Scoring

pytestmark = pytest.mark.filterwarnings("ignore:.*pps-auto")


@dataclass(frozen=True, kw_only=True)
class Guessing(tp.Algorithm):
    """It starts from few points and learns nothing, so only the engine can keep a front."""

    def batch_sizes(self, variables, evaluations):
        return 6, 6

    def init(self, first, context):
        return first, None

    def ask(self, state, context):
        return context.upper.repeat(1, 6, 1), None

    def tell(self, state, note, children, context):
        return children, None


@pytest.fixture(scope="module")
def old(device):
    return solve(unit_problem(), "pps-plus", device)


def guess(initial, function=line, evaluations=120, **options):
    options |= {"seeds": 2, "evaluations": evaluations, "initial": initial, "device": "cpu"}
    return tp.minimize(unit_problem(function), Guessing(population=40), **options)


@every_family
def test_more_budget_never_makes_the_front_worse(name, device, old):
    new = solve(unit_problem(), name, device, generations=12, initial=old)
    assert torch.equal(new.reference_point, old.reference_point)
    assert (new.hypervolume() >= old.hypervolume()).all()
    assert torch.equal(new.history.hypervolume()[-1], new.hypervolume())
    for before, after in zip(old, new, strict=True):
        assert (after.f.amin(0) <= before.f.amin(0)).all()
        assert len(after.f) <= 40
        torch.testing.assert_close(after.outputs.ge[:, 0], after.x[:, 0] - 0.2)


def test_all_of_an_earlier_front_is_evaluated_and_kept(old):
    for before, after in zip(old, guess(old, evaluations=48), strict=True):
        torch.testing.assert_close(after.f, before.f)


def test_a_budget_too_small_for_the_start_points_gets_a_warning(old):
    with pytest.warns(RuntimeWarning, match="room for 6 of 40 start points"):
        new = guess(old, evaluations=6)
    for before, after in zip(old, new, strict=True):
        torch.testing.assert_close(after.f.amin(0), before.f.amin(0))


@pytest.mark.parametrize("change", ["a slightly higher cost", "a narrow keep-out zone"])
def test_a_change_that_a_sample_cannot_show_reaches_every_point(change):
    def function(x, rise=0.0, zone=2.0):
        f = line(x).f + x.new_tensor([1e5 + rise, 0])
        return tp.Evaluation(f, ge=((x[:, 0] - zone).abs() - 0.03).clamp(max=1e-3))

    first = solve(unit_problem(function), "pps-plus", "cpu", dtype="float64")
    changed = partial(function, **({"rise": 0.5} if "cost" in change else {"zone": 0.5}))
    for run in guess(first, changed, dtype="float64"):
        again = changed(run.x)
        assert torch.equal(run.f, again.f)
        assert len(run.f) > 30
        assert (again.violation == 0).all()


@every_family
def test_a_seed_ignores_the_sizes_of_the_other_runs(name):
    problem, options = unit_problem(variables=12), {"evaluations": 1500, "device": "cpu"}
    first = tp.minimize(problem, quick("pps-auto"), seeds=4, evaluations=700, device="cpu")
    sizes = [len(run.f) for run in first]
    assert 20 < min(sizes) < max(sizes)
    algorithm = quick(name, population=20)
    together = tp.minimize(problem, algorithm, seeds=4, initial=first, **options)
    for seed in {sizes.index(min(sizes)), sizes.index(max(sizes))}:
        alone = tp.minimize(problem, algorithm, seeds=[seed], initial=first, **options)
        assert_same_runs(alone, [together[seed]])


@pytest.mark.parametrize("variables", [4, 12], ids=["finite differences", "autograd"])
def test_start_points_leave_pps_autos_jacobian_true(variables):
    weights = torch.arange(1.0, variables + 1, dtype=torch.float64)
    problem = unit_problem(lambda x: [(x * weights).sum(1), -x[:, 0]], variables)
    initial = np.random.default_rng(0).random((70, variables))
    options = {"seeds": 2, "evaluations": 2000, "dtype": "float64", "device": "cpu"}
    optimizer = tp.Optimizer(problem, quick("pps-auto"), initial=initial, **options)
    for _ in range(12):
        optimizer.tell(problem.evaluate(optimizer.ask()))
        memory = optimizer._engine.state.runs.memory
        for normal in memory.probes.models.normals[:, :, 0].flatten(0, 1):
            assert not normal.any() or torch.allclose(normal, weights / weights.norm())
    assert memory.probes.models.normals[:, :, 0].all()


def test_an_algorithm_is_told_which_children_are_start_points():
    told = []

    class Listening(Guessing):
        def tell(self, state, note, children, context):
            told.append(None if context.injected is None else context.injected[0].tolist())
            return children, None

    tp.minimize(unit_problem(), Listening(), seeds=1, evaluations=36, initial=torch.eye(14, 3))
    assert told == [[True] * 6, [True] * 2 + [False] * 4, None, None, None]


def test_a_fraction_for_an_integer_gets_a_warning():
    problem = tp.Problem(None, [0, 0], [1, 100], integers=[1])
    with pytest.warns(RuntimeWarning, match="x1 = 80.5, which is rounded"):
        assert tp.Optimizer(problem, initial=[0.5, 80.5], seeds=1).ask()[0, 0, 1] == 80


def test_points_beyond_the_first_batch_are_evaluated_later(old):
    for run in guess(old[0].x):
        torch.testing.assert_close(run.f, old[0].f)


def test_an_earlier_result_of_another_function_is_not_believed(old):
    def stricter(x):
        return tp.Evaluation(line(x).f + 1, ge=x[:, 0] - 0.5)

    new = guess(old, stricter)
    assert not torch.equal(new.reference_point, old.reference_point)
    for before, after in zip(old, new, strict=True):
        torch.testing.assert_close(after.f, before.f[before.x[:, 0] >= 0.5] + 1)


@pytest.mark.parametrize("is_result", [True, False])
def test_a_checkpoint_keeps_the_start_points(old, tmp_path, is_result):
    initial, path = old if is_result else old[0].x, tmp_path / "c"
    guess(initial, checkpoint=path, callback=lambda optimizer: optimizer.generation == 3)
    assert_same_results(guess(initial, checkpoint=path), guess(initial))


def test_a_checkpoint_refuses_other_start_points_after_its_first_population(old, tmp_path):
    initial, path = old[0].x[:11].clone(), tmp_path / "c"
    guess(initial, checkpoint=path, callback=lambda optimizer: True)
    initial[1] = initial[0]  # The first population has every second one.
    with pytest.raises(ValueError, match=r"other settings \(initial"):
        guess(initial, checkpoint=path)


def test_a_finished_checkpoint_says_how_to_carry_on(tmp_path):
    solve(unit_problem(), "pps-m2m", "cpu", generations=3, checkpoint=tmp_path / "c")
    with pytest.raises(ValueError, match=r"initial=.*evaluations=280"):
        solve(unit_problem(), "pps-m2m", "cpu", generations=10, checkpoint=tmp_path / "c")


@pytest.mark.parametrize("objectives", [2, 3, 4])
def test_merging_loses_no_end_and_no_volume(objectives):
    scoring = Scoring(tuple("abcd"[:objectives]), (), None, torch.full((objectives,), 1.2))
    generator = np.random.default_rng(objectives)

    def front(power):
        f = torch.from_numpy(generator.random((25, objectives)) ** power)
        f = f / f.norm(dim=1, keepdim=True) * torch.from_numpy(generator.uniform(1, 1.01, (25, 1)))
        return best_solutions(Found(f, f, torch.zeros(25), f), scoring)

    for _ in range(10):
        earlier = front(2)
        merged = no_worse_than(earlier, front(1), 25, scoring)
        assert len(merged.f) <= 25
        assert (merged.f.amin(0) <= earlier.f.amin(0)).all()
        point = [1.2] * objectives
        assert tp.hypervolume(merged.f, point) >= tp.hypervolume(earlier.f, point)


@pytest.mark.parametrize(
    "initial",
    [
        pd.DataFrame({"Height (m)": [0.25], "note": ["old"], "width": [0.5]}),
        pd.Series({"height": 0.25, "width": 0.5}),
        pd.DataFrame([[0.5, 0.25]]),
        {"height": 0.25, "width": 0.5},
        [{"height": 0.25, "width": 0.5}],
        [pd.Series({"height": 0.25, "width": 0.5})],
    ],
)
def test_named_start_points_are_matched_by_name(initial):
    problem = unit_problem(None, 2, variable_names=["width", "height"])
    assert tp.Optimizer(problem, initial=initial, seeds=1).ask()[0, 0].tolist() == [0.5, 0.25]


def test_a_data_frame_with_a_name_out_of_place_is_refused():
    problem = unit_problem(None, 2, variable_names=["width", "height"])
    with pytest.raises(ValueError, match="'height' where 'width' is expected"):
        tp.Optimizer(problem, initial=pd.DataFrame({"height": [0.1], "breadth": [0.2]}))
