"""`minimize(known=...)`."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import torchpps as tp
from tests.helpers import assert_same_results, every_family, objectives, unit_problem
from tests.own_data.examples import X, pair, sheet
from torchpps.algorithms import get_algorithm
from torchpps.cli import main
from torchpps.data.reading import read_known

pytestmark = pytest.mark.filterwarnings("ignore:.*may be poor")
BEST = np.array([[0.5, 0.5, 0.5]])


def simulator(calls):
    def function(x):
        calls.append(x)
        (f,) = objectives(torch.from_numpy(x[None]))
        return tp.Evaluation(f, le={"stress": 0.2 - x[0]}, extras={"mass": x.sum()})

    return tp.Problem.from_pointwise(function, [0] * 3, [1] * 3, objective_names=["cost", "loss"])


def solve(problem, known, evaluations=8, **options):
    method = tp.PPSAuto(batch_size=4)
    return tp.minimize(problem, method, seeds=1, evaluations=evaluations, known=known, **options)


@every_family
@pytest.mark.parametrize("count", [3, 500])
def test_known_points_are_believed_and_cost_nothing(name, count, device):
    x = np.random.default_rng(1).random((count, 3))
    x[0], told = BEST, pair(x)[1]
    told.f[0], told.ge[0] = -1.0, 1.0  # The function would never say so.
    method = get_algorithm(name, population=20)
    options = {"seeds": 2, "evaluations": 60, "device": device, "known": (x, told)}
    if name == "pps-auto":
        method = tp.PPSAuto(surrogate=False)
    for run in tp.minimize(unit_problem(), method, **options):
        assert run.f.tolist() == [[-1, -1]]
        assert 40 <= run.evaluations <= 60


@pytest.mark.parametrize("form", ["frame", "csv", "xlsx", "pair", "dicts"])
def test_known_points_guide_the_search_and_are_not_called_again(form, tmp_path):
    path, calls = tmp_path / f"data.{form}", []
    given = {"frame": sheet(), "dicts": sheet().to_dict("records")}.get(form, path)
    if form == "pair":
        given = X, tp.Evaluation(pair()[1].f, le=0.2 - X[:, 0])
    elif form in ("csv", "xlsx"):
        getattr(sheet(), "to_excel" if form == "xlsx" else "to_csv")(path, index=False)
    (run,) = solve(simulator(calls), given)
    assert len(calls) == run.evaluations == 8
    assert np.median(np.abs(np.array(calls)[:, 1:] - 0.5)) < 0.01
    np.testing.assert_allclose(run.outputs.le[:, 0], 0.2 - run.x[:, 0], atol=1e-12)
    np.testing.assert_allclose(run.f, objectives(run.x), atol=1e-12)


def test_the_surrogate_gets_the_best_of_many_known_points():
    x = np.random.default_rng(1).random((3000, 3))
    known = x, ((x - 0.3) ** 2).sum(1)
    problem = unit_problem(lambda x: (x - 0.3).square().sum(1))
    assert solve(problem, known, 4)[0].f.item() < known[1].min() / 10


def test_the_command_takes_known_points(tmp_path, capsys):
    x = np.zeros((1, 30))
    known = pd.DataFrame(x, columns=[f"x{i}" for i in range(30)]).assign(f1=-5.0, f2=-7.0)
    known.to_csv(tmp_path / "known.csv")
    words = (
        f"run zdt1 --seeds 1 --evaluations 600 --known {tmp_path}/known.csv --out {tmp_path}/out"
    )
    assert main(words.split()) == 0
    assert pd.read_csv(tmp_path / "out" / "front.csv")[["f1", "f2"]].to_numpy().tolist() == [
        [-5, -7]
    ]


def test_a_result_brings_all_its_calls_and_their_extras(tmp_path):
    first = solve(simulator([]), None, 12, checkpoint=tmp_path / "first.safetensors")
    second = solve(simulator([]), first, 4)
    for known in (tmp_path / "first.safetensors", first.evaluated()):
        assert solve(simulator([]), known, 4).hypervolume([1, 1]) > first.hypervolume([1, 1])
    np.testing.assert_allclose(second[0].outputs.extras["mass"], second[0].x.sum(1))


def test_a_run_with_known_and_start_points_resumes_only_with_the_same(tmp_path):
    options = {"initial": BEST, "checkpoint": tmp_path / "run.safetensors"}
    whole = solve(simulator([]), sheet(), 12, initial=BEST)
    assert [0.5, 0.5] in whole[0].f.tolist()
    solve(simulator([]), sheet(), 12, callback=lambda each: each.generation == 2, **options)
    with pytest.raises(ValueError, match="known was"):
        solve(simulator([]), sheet(X[1:]), 12, **options)
    assert_same_results(solve(simulator([]), sheet(), 12, **options), whole)


@pytest.mark.parametrize(
    ("known", "message"),
    [
        (sheet().drop(columns="stress"), "no column for the constraint 'stress'"),
        (sheet().drop(columns="loss"), "no column for the objective 'loss'"),
        (sheet().assign(cost="high"), "row 0, column cost: expected a number, got 'high'"),
        ((X, np.zeros((20, 3))), "3 objectives, expected 2"),
        ((X, tp.Evaluation(X[:, :2], le=X)), "3 constraints in le, but the function returns 1"),
        (X, "known must be a result, a table"),
    ],
)
def test_unusable_data_get_a_clear_error(known, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(simulator([]), known)


def test_known_points_outside_the_bounds_are_never_returned():
    data = pd.concat([sheet(), sheet(np.array([[1.5, 0.5, 0.5]]))])
    with pytest.warns(RuntimeWarning, match="1 of 21 known points lie outside"):
        assert solve(simulator([]), data, 4)[0].x.max() <= 1


def test_a_known_fraction_of_an_integer_is_never_returned():
    problem = tp.Problem(objectives, [0] * 3, [9, 1, 1], integers=[0])
    with pytest.warns(RuntimeWarning, match="as x0 = 2.75 does") as caught:
        (run,) = solve(problem, ([[2.75, 0.5, 0.5]], np.array([[-99.0, -99.0]])), 4)
    torch.testing.assert_close(run.f, objectives(run.x))
    assert caught[0].filename == __file__


@pytest.mark.parametrize("part", [lambda r: r, lambda r: r[0], tp.Result.merged_front])
def test_any_part_of_a_result_is_known_by_its_names_and_parameters(part):
    def problem(names, load=1.0):
        def function(x, load):
            a, b = x[:, names.index("a")], x[:, names.index("b")]
            return tp.Evaluation([load * a, 1 - a + b], le={"least": 0.2 - a})

        bounds = [0] * len(names), [1] * len(names)
        return tp.Problem(function, *bounds, variable_names=list(names), parameters={"load": load})

    def search(problem, known=None):
        method = get_algorithm("nsga2-cdp", population=10)
        return tp.minimize(problem, method, seeds=1, evaluations=20, known=known)

    known = part(search(problem("ab")))
    (run,) = search(problem("ba"), known)
    torch.testing.assert_close(run.f, problem("ba").evaluate(run.x).f)
    with pytest.raises(ValueError, match="other values of the parameters"):
        search(problem("ab", load=5.0), known)
    with pytest.raises(ValueError, match="with 3 variables, but the problem has 2"):
        search(problem("ab"), part(search(problem("abc"))))


@pytest.mark.parametrize("form", ["pair", "table"])
def test_variables_named_like_objectives_are_not_read_as_those(form):
    problem = tp.Problem(objectives, [0] * 3, [1] * 3, variable_names=["f1", "f2", "f3"])
    table = dict(zip(problem.variable_names, BEST.T, strict=True))
    table |= {"f1 (objective)": [-1], "f2 (objective)": [-2]}
    known = table if form == "table" else (BEST, np.array([[-1, -2]]))
    assert solve(problem, known, 4)[0].f.tolist() == [[-1, -2]]


def test_an_objective_does_not_stand_in_for_a_constraint_of_its_name():
    problem = unit_problem(lambda x: tp.Evaluation(objectives(x), le={"f2": x[:, 0] - 0.5}))
    with pytest.raises(ValueError, match=r"no column for the constraint 'f2 \(le\)'"):
        solve(problem, sheet().rename(columns={"cost": "f1", "loss": "f2"}))


def test_a_result_of_known_points_alone_warns_of_columns_that_may_be_constraints():
    with pytest.warns(RuntimeWarning, match=r"worked yet, so the columns \['stress'\] of known"):
        solve(simulator([]), sheet(), time_limit=0)


def test_too_many_start_points_with_results_come_best_first():
    x = np.vstack([np.random.default_rng(1).uniform(0.7, 1, (198, 3)), BEST, [[1, 1, 1]]])
    with pytest.warns(RuntimeWarning, match="pass it as known"):
        (run,) = solve(simulator([]), None, 12, initial=sheet(x))
    assert [0.5, 0.5] in run.f.tolist()


def search(problem, known, evaluations=40, **options):
    method = tp.NSGA2CDP(population=10)
    return tp.minimize(
        problem, method, evaluations=evaluations, known=known, **{"seeds": 1} | options
    )


def test_a_result_passes_on_what_it_was_given(tmp_path):
    def problem(metals):
        def function(x):
            return tp.Evaluation([x[0], 1 - x[0] + x[1]], le={"least": 0.1 - x[0]})

        return tp.Problem.from_pointwise(function, [0, None], [1, None], choices={1: metals})

    table = {"x0": [0.5, 0.6, 0.7, 0.8], "x1": ["Pd", "Ni", "Ni", "Ni"], "least": [-0.4] * 4}
    table |= {"f1": [-5, "failed", 0.7, None], "f2": [-5, None, None, None]}
    with pytest.warns(RuntimeWarning, match="1 of .* known points lie outside"):
        first = search(problem(["Ni", "Cu"]), table)
    first.save(tmp_path / "first.safetensors")
    second = search(problem(["Cu", "Pd", "Ni"]), tmp_path / "first.safetensors", seeds=[1])
    assert second[0].x.tolist() == [[0.5, 1]]
    known = read_known([second, first, second], problem(["Cu", "Pd", "Ni"]))
    assert known.has_failed[:3].tolist() == [False, True, False]
    assert known.is_finished[:3].tolist() == [True, True, False]
    calls = {
        tuple(row) for r in (first, second) for row in pd.DataFrame(r.evaluated()).values[:, :2]
    }
    assert len(known.x) == 3 + len(calls)


@pytest.mark.parametrize("seeds", [1, 3])
def test_the_hypervolume_of_a_chain_never_falls(seeds):
    problem = tp.Problem.from_pointwise(lambda x: [x[0], 1 - x[0] ** 0.5], [0], [1])
    result, volumes = None, []
    for link in range(5):
        result = search(problem, result, 20, seeds=range(link * seeds, (link + 1) * seeds))
        volumes.append(result.hypervolume([1.1, 1.1]))
    assert (torch.stack(volumes).diff(dim=0) >= 0).all()


def test_several_sources_are_joined(tmp_path):
    sheet(X[:2]).to_csv(tmp_path / "a.csv")
    told = tp.Evaluation(objectives(torch.from_numpy(X[4:6])), le={"stress": 0.2 - X[4:6, 0]})
    sources = [tmp_path / "a.csv", sheet(X[1:4]).to_dict("list"), (X[4:6], told)]
    np.testing.assert_allclose(read_known(sources, simulator([])).x, X[:6])


def test_a_result_with_other_objectives_is_refused():
    other = tp.Problem(objectives, [0] * 3, [1] * 3, objective_names=["sag", "cost"])
    with pytest.raises(ValueError, match="no column for the objective 'loss'"):
        solve(simulator([]), search(other, None))


def test_a_column_that_cannot_be_the_functions_margin_gets_a_warning():
    def function(x):
        return tp.Evaluation(objectives(x), ge={"T": 1500 + 800 * x[:, 0] - 1900})

    problem = tp.Problem(function, [0] * 3, [1] * 3, objective_names=["cost", "loss"])
    table = sheet().drop(columns="stress")
    with pytest.warns(RuntimeWarning, match='column .T. runs from 1.*"T >= 200"'):
        solve(problem, table.assign(T=1500 + 800 * X[:, 0]), 4)
    with warnings.catch_warnings(action="error"):
        solve(problem, table.assign(T=800 * X[:, 0] - 400)[X[:, 0] > 0.5], 4)
    with pytest.warns(RuntimeWarning, match=r"limits \['pH <= 8'\] of known are not used"):
        solve(problem, table.assign(**{"T >= 1900": 1500 + 800 * X[:, 0], "pH <= 8": 7}), 4)


def test_a_corrected_column_is_noticed_and_a_larger_budget_gets_advice(tmp_path):
    options = {"checkpoint": tmp_path / "c"}
    search(simulator([]), sheet(), **options)
    with pytest.raises(ValueError, match="known was"):
        search(simulator([]), sheet().assign(stress=0.5 - X[:, 0]), **options)
    with pytest.raises(ValueError, match=r"pass known=.*, evaluations=5 and a new checkpoint"):
        search(simulator([]), sheet(), 45, **options)


@pytest.mark.parametrize("method", [tp.NSGA2CDP(population=10), tp.PPSAuto(batch_size=4)])
def test_no_call_repeats_a_known_point_of_a_grid(method):
    def function(x):
        calls.append(tuple(x))
        return [x[0] + x[2], 7 - x[0] + x[1]]

    calls, grid = [], np.random.default_rng(0).permutation(list(np.ndindex(8, 8, 8)))[:400]
    known = grid, np.array(list(map(function, grid)), dtype=float)
    problem = tp.Problem.from_pointwise(function, [0] * 3, [7] * 3, integers=range(3))
    is_modelled = method.name == "pps-auto"
    (run,) = tp.minimize(
        problem, method, seeds=1, evaluations=4 if is_modelled else 60, known=known
    )
    assert len(set(calls)) == len(calls) > 400
    assert run.f.tolist() == [function(x) for x in run.x.tolist()]


@pytest.mark.parametrize("noisy", [False, True])
def test_the_surrogate_of_a_run_learns_from_rows_outside_the_space(noisy):
    def function(x):
        return (x[:, :2] - 0.3).square().sum(1) + x[:, 2]

    problem = tp.Problem(
        function, [0, 0, None], [1, 1, None], choices={2: ["Ni", "Cu"]}, noisy=noisy
    )
    table = {"x0": X[:, 0] + 0.05, "x1": X[:, 1], "x2": ["Pd"] * 19 + ["Ni"]}
    table["f1"] = (table["x0"] - 0.3) ** 2 + (X[:, 1] - 0.3) ** 2
    with pytest.warns(RuntimeWarning, match="19 of 20 known points lie outside"):
        result = tp.minimize(problem, tp.PPSAuto(batch_size=1), seeds=2, evaluations=7, known=table)
    assert max(function(run.x).item() for run in result) < (0.02 if noisy else 0.002)


def test_a_call_can_be_traced_to_its_seed_and_its_files(tmp_path):
    def function(x):
        return tp.Evaluation([x[0], -x[0]], extras={"folder": tmp_path / str(x[0]), "mass": 1})

    problem = tp.Problem.from_pointwise(function, [0], [1])
    calls = pd.DataFrame(search(problem, None, 10, seeds=[7, 3]).evaluated())
    assert calls.folder.tolist() == [str(tmp_path / str(x)) for x in calls.x0]
    assert set(calls.x0[calls.seed == 3]) == set(
        search(problem, None, 10, seeds=[3]).evaluated()["x0"]
    )
    assert calls.seed.tolist() == [7] * 10 + [3] * 10
    with pytest.raises(TypeError, match="only a from_pointwise function"):
        unit_problem(lambda x: tp.Evaluation(x, extras={"folder": "a"})).evaluate(X)
