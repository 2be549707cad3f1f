"""How pps-auto shares its slots among its emitters."""

import pytest
import torch

import torchpps as tp
from tests.helpers import assert_same_runs, objectives, quick, unit_problem
from torchpps.algorithms.auto import budget, populations, scheduler
from torchpps.algorithms.auto.emitters import differential


def shares(problem, evaluations, device):
    algorithm = tp.PPSAuto(population=100, batch_size=300, autograd=False)
    result = tp.minimize(problem, algorithm, seeds=2, evaluations=evaluations, device=device)
    return result.history.diagnostics["differential_share"]


@pytest.fixture
def small_budgets_count(monkeypatch):
    """The rule is for budgets above 80,000, which would take minutes here."""
    monkeypatch.setattr(budget, "most_share", lambda task: 0.97)


def test_differential_evolution_gives_up_its_share_once_the_front_has_formed(
    small_budgets_count, device
):
    share = shares(unit_problem(), 60_000, device)
    assert share[0].tolist() == pytest.approx([0.97, 0.97], abs=0.01)
    assert share[-1].max() < 0.1


def test_it_keeps_its_share_while_the_objectives_improve_together(small_budgets_count, device):
    def agreeing(x):
        distance = ((x - 0.3) ** 2).sum(1)
        return torch.stack([distance, 2 * distance], 1)

    assert shares(unit_problem(agreeing, variables=30), 30_000, device).min() > 0.85


def test_it_gives_up_its_share_on_a_front_of_a_few_points(small_budgets_count, device):
    def stepped(x):
        return objectives(torch.cat([(4 * x[:, :1]).round() / 4, x[:, 1:]], 1)).round(decimals=2)

    assert shares(unit_problem(stepped), 60_000, device)[-1].max() < 0.1


def test_a_seed_does_not_depend_on_whether_the_others_rest(small_budgets_count):
    def run(seeds):
        algorithm = tp.PPSAuto(population=20, batch_size=30, surrogate=False)
        return tp.minimize("mw3", algorithm, seeds=seeds, evaluations=12_000, device="cpu")

    whole = run(4)
    is_resting = whole.history.diagnostics["differential_share"] < budget.LEAST_SHARE
    mixed = is_resting[is_resting.any(1) & ~is_resting.all(1)]
    seed = int(mixed[0].int().argmax())
    assert_same_runs(run([seed]), [whole[seed]])


def test_it_gets_no_slot_on_an_ordinary_budget(device):
    assert shares(unit_problem(), 3000, device).max() == 0


def test_a_slot_holds_the_point_of_its_owner(small_budgets_count, monkeypatch):
    ask, propose, proposed, compared = scheduler.ask, differential.ask, [], []

    def recorded(*arguments):
        proposed.append(propose(*arguments))
        return proposed[-1]

    def checked(state, context):
        x, plan = ask(state, context)
        is_own = plan.owner == scheduler.NUMBERS["differential"]
        is_unprojected = is_own & (proposed[-1].goals[:, 2] == 0)
        assert torch.equal(x[is_unprojected], proposed[-1].x[is_unprojected])
        assert not (is_own & ~proposed[-1].claim).any()
        compared.append(int(is_unprojected.sum()))
        return x, plan

    monkeypatch.setattr(differential, "ask", recorded)
    monkeypatch.setattr(scheduler, "ask", checked)
    shares(unit_problem(), 6000, "cpu")
    assert sum(compared) > 1000


def test_no_member_stays_far_behind_a_front_that_is_small_beside_the_first_points(monkeypatch):
    select, members = populations.select, []

    def recorded(*arguments):
        outcome = select(*arguments)
        members.append(outcome.members.f)
        return outcome

    def steep(x):
        return objectives(x) + 1000 * (x[:, 1:] - 0.5).abs().sum(1, keepdim=True)

    monkeypatch.setattr(populations, "select", recorded)
    algorithm = quick("pps-auto", autograd=False)
    tp.minimize(
        unit_problem(steep, variables=6), algorithm, seeds=3, evaluations=8000, device="cpu"
    )
    assert members[0].quantile(0.5) > 500
    assert members[-1].quantile(0.9) < 5


@pytest.mark.parametrize(
    ("evaluations", "share"), [(80_000, 0), (200_000, 0.97), (400_000, 0.485), (10**9, 0)]
)
def test_it_never_gets_more_evaluations_than_at_its_full_budget(evaluations, share):
    options = {"seeds": 1, "device": "cpu", "callback": lambda optimizer: True}
    result = tp.minimize(unit_problem(), "pps-auto", evaluations=evaluations, **options)
    assert result.history.diagnostics["differential_share"][0].item() == pytest.approx(share)
