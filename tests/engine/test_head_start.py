"""Start points, and more budget for a finished result."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import torch

import torchpps as tp
from tests.helpers import assert_same_results, every_algorithm, line, solve, unit_problem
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


@every_algorithm
def test_more_budget_never_makes_the_front_worse(name, device, old):
    new = solve(unit_problem(), name, device, generations=12, initial=old)
    assert torch.equal(new.reference_point, old.reference_point)
    assert (new.hypervolume() >= old.hypervolume()).all()
    assert torch.equal(new.history.hypervolume()[-1], new.hypervolume())
    for before, after in zip(old, new, strict=True):
        assert (after.f.amin(0) <= before.f.amin(0)).all()
        assert len(after.f) <= 40
        torch.testing.assert_close(after.outputs.ge[:, 0], after.x[:, 0] - 0.2)


def test_a_small_first_batch_keeps_all_of_an_earlier_front_at_no_cost(old):
    new = guess(old, evaluations=6)
    for before, after in zip(old, new, strict=True):
        torch.testing.assert_close(after.f, before.f)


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
