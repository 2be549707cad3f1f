import hashlib
import io
import json
import math
import shutil
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.backend.event_processing.plugin_event_multiplexer import EventMultiplexer
from tensorboard.plugins.hparams import metadata

import torchpps as tp
from torchpps.metrics.indicators import igd, igd_of_few
from torchpps.monitors import folders, lettering, pictures
from torchpps.monitors.progress import ProgressBar
from torchpps.monitors.tensorboard import TensorBoardLog, log_cell
from torchpps.results.history import snapshots_of

pytestmark = pytest.mark.filterwarnings("ignore:.*feasible", "ignore:.*front may be poor")
BLUE, ORANGE = (0, 114, 178), (230, 97, 0)


def line(x):
    return tp.Evaluation([x[:, 0], 1 - x[:, 0] + x[:, 1]], ge=x[:, 1] - 0.2)


def known(function=line):
    f1 = torch.linspace(0, 1, 1500)
    return tp.Problem(function, [0, 0], [1, 1], name="p", front=torch.stack([f1, 1.2 - f1], 1))


@pytest.fixture
def solve(device, tmp_path):
    def solved(problem, **options):
        options = {"seeds": [4, 5, 6], "evaluations": 1200, "log_dir": tmp_path} | options
        return tp.minimize(problem, tp.PPSM2M(population=40), device=device, **options)

    return solved


def opened(folder):
    """The logs as TensorBoard's own reader sees them, which checks every checksum."""
    keep_all = {"scalars": 0, "images": 0, "tensors": 0}
    return EventAccumulator(str(folder), keep_all, purge_orphaned_data=False).Reload()


def curve(logs, tag):
    return {event.step: event.value for event in logs.Scalars(tag)}


def curves(folder):
    logs = opened(folder)
    return {tag: [(e.step, e.value) for e in logs.Scalars(tag)] for tag in logs.Tags()["scalars"]}


def test_curves_are_the_mean_and_spread_of_the_history(solve, tmp_path):
    result = solve(known())
    history, logs = result.history, opened(tmp_path)
    assert set(history.diagnostics) >= {"feasible_fraction", "epsilon", "change_rate", "pulling"}
    expected = {"igd": history.igd(), "hv": history.hypervolume(), **history.diagnostics}
    for name, values in expected.items():
        steps = zip(history.evaluations.tolist(), values.double(), strict=True)
        finite = {step: row[row.isfinite()] for step, row in steps}
        means = {step: row.mean().item() for step, row in finite.items() if len(row)}
        spreads = {step: row.std().item() for step, row in finite.items() if len(row) > 1}
        # Before its last point, IGD is measured on a sample of so large a front.
        margin = 2e-3 if name == "igd" else 1e-6
        group = (
            "p" if name in ("igd", "hv", "feasible_fraction", "mean_violation") else "p_internals"
        )
        assert curve(logs, f"{group}/{name}/mean") == pytest.approx(means, abs=margin)
        assert curve(logs, f"p_spread/{name}/std") == pytest.approx(spreads, abs=margin)
    assert curve(logs, "p/igd/mean")[1200] == pytest.approx(result.igd().mean().item(), rel=1e-6)
    (content,) = logs.PluginTagToContent("hparams").values()
    table = metadata.parse_session_start_info_plugin_data(content).hparams
    assert (table["algorithm"].string_value, table["population"].number_value) == ("pps-m2m", 40)


def test_the_first_tags_are_igd_and_hypervolume(solve, tmp_path):
    solve(known(), evaluations=200)
    logged = curves(tmp_path)
    first, second, *others = sorted(logged)
    assert (logged[first], logged[second]) == (logged["p/igd/mean"], logged["p/hv/mean"])
    own = [
        "p/feasible_fraction/mean",
        "p/feasible_runs",
        "p/hv/mean",
        "p/igd/mean",
        "p/mean_violation/mean",
    ]
    assert [tag for tag in others if tag.startswith("p/")] == others[:5] == own


@pytest.mark.parametrize(("count", "pictures"), [(2, 2), (21, 10), (200, 10)])
def test_pictures_are_few_and_include_both_ends(solve, tmp_path, count, pictures):
    result = solve(known(), log_dir=None, evaluations=80, seeds=1)
    steps = np.linspace(100, 9950, count).astype(int).tolist()
    snapshot, settings = snapshots_of(result.history)[0], result.settings | {"evaluations": 10_000}
    log = TensorBoardLog(tmp_path, settings=settings, scoring=result.scoring)
    for step in steps:
        log.record(snapshot._replace(evaluations=step))
    history = replace(result.history, evaluations=torch.tensor([steps[0], steps[-1]]))
    log.close(replace(result, _history=history))
    logs = opened(tmp_path)
    drawn = logs.Images("p/population")
    assert (len(drawn), drawn[0].step, drawn[-1].step) == (pictures, 100, 9950)
    assert Image.open(io.BytesIO(drawn[0].encoded_image_string)).size == (600, 400)
    assert list(curve(logs, "p/feasible_runs")) == steps


def test_any_batch_size_and_any_diagnostics(tmp_path, device):
    @dataclass(frozen=True, kw_only=True)
    class Sampler(tp.Algorithm):
        def batch_sizes(self, variables, evaluations):
            return self.population, 50

        def init(self, first, context):
            return first, first.f[:, 0, :1]

        def ask(self, state, context):
            return state.population.x[:, :1].expand(-1, 50, -1), None

        def tell(self, state, note, children, context):
            return state.population, state.memory / 2

        def diagnostics(self, memory):
            return {"share of moves/long": memory}

    options = {"seeds": 2, "evaluations": 140, "log_dir": tmp_path, "device": device}
    result = tp.minimize(known(), Sampler(population=10), **options)
    logs = opened(tmp_path)
    assert curve(logs, "p/igd/mean")[110] == pytest.approx(result.igd().mean().item(), rel=1e-6)
    expected = result.history.diagnostics["share of moves/long"].mean(1).tolist()
    assert list(curve(logs, "p_internals/share of moves/long/mean").values()) == pytest.approx(
        expected
    )


def test_an_algorithms_problems_are_one_run_and_so_one_colour(solve, tmp_path):
    near, far = (solve(known(f), log_dir=None, evaluations=200) for f in (line, lambda x: x + 0.5))
    for problem, result in (("p", far), ("q", far), ("p", near)):
        log_cell(tmp_path / "ours", result, problem, {"name": "ours", "population": 40})
    # The loader of TensorBoard's server, which forgets a run's curves at a restart.
    logs = EventMultiplexer().AddRunsFromDirectory(str(tmp_path)).Reload()
    assert list(logs.Runs()) == ["ours"]
    for problem, result in (("p", near), ("q", far)):
        values = [e.tensor_proto.float_val[0] for e in logs.Tensors("ours", f"{problem}/hv/mean")]
        assert values == pytest.approx(result.history.hypervolume().mean(dim=1).tolist())


def test_a_long_name_is_cut_to_its_room():
    assert lettering.fitted("mass", 60) == "mass"
    cut = lettering.fitted("mass of the\nwhole bracket", 90)
    assert cut.startswith("mass of")
    assert 75 < lettering.width(cut) <= 90


def test_each_seed_on_request(solve, tmp_path):
    result = solve(known(), log_each_seed=True)
    last = [curve(opened(tmp_path / f"seed_{run.seed}"), "p_seeds/hv")[1200] for run in result]
    assert last == pytest.approx(result.hypervolume().tolist())


def test_without_a_front_hypervolume_uses_the_stated_point_of_the_result(solve, tmp_path):
    result = solve(tp.Problem(line, [0, 0], [1, 1], name="p", maximize=[1]))
    logs = opened(tmp_path)
    assert "p/igd/mean" not in logs.Tags()["scalars"]
    expected = result.history.hypervolume().mean(dim=1).tolist()
    assert list(curve(logs, "p/hv/mean").values()) == pytest.approx(expected)
    (text,) = logs.Tensors("p/reference_point")[0].tensor_proto.string_val
    assert all(str(value) in text.decode() for value in result.reference_point.tolist())


def test_infeasible_runs_are_counted_and_give_no_igd(solve, tmp_path):
    solve(known(lambda x: tp.Evaluation(x, le=1 + x[:, 0])))
    logged = curves(tmp_path)
    assert "p/igd/mean" not in logged
    assert {value for _, value in logged["p/feasible_runs"] + logged["p/hv/mean"]} == {0}
    assert all(math.isfinite(value) for points in logged.values() for _, value in points)


@pytest.mark.parametrize("has_front", [False, True])
@pytest.mark.parametrize("objectives", [1, 2, 3, 4, 5])
def test_snapshots_without_a_valid_point(solve, tmp_path, objectives, has_front):
    front = torch.eye(objectives) if has_front else None
    box = [0] * objectives, [1] * objectives
    problem = tp.Problem(lambda x: x * torch.nan, *box, name="p", front=front)
    solve(problem, evaluations=80, seeds=2)
    logs = opened(tmp_path)
    assert curve(logs, "p/feasible_runs") == {40: 0, 80: 0}
    assert [image.step for image in logs.Images("p/population")] == [40, 80]
    assert all(math.isfinite(value) for each in curves(tmp_path).values() for _, value in each)


def test_resumed_and_later_logs_equal_the_unbroken_ones(solve, tmp_path):
    unbroken = solve(known(), log_dir=tmp_path / "unbroken")
    log_cell(tmp_path / "later", unbroken, "p", {"name": "pps-m2m"})
    resumed = {"log_dir": tmp_path / "resumed", "checkpoint": tmp_path / "checkpoint"}
    early = solve(known(), callback=lambda optimizer: optimizer.generation >= 11, **resumed)
    assert curves(tmp_path / "resumed")["p/hv/mean"][-1][0] == early[0].evaluations
    solve(known(), **resumed)
    assert len(list(tmp_path.rglob("*tfevents*"))) == 3
    assert curves(tmp_path / "resumed") == curves(tmp_path / "unbroken")
    assert curves(tmp_path / "later") == curves(tmp_path / "unbroken")


def test_another_problem_of_the_same_name_gets_its_own_folder(solve, tmp_path):
    solve(known())
    before = curves(tmp_path)
    other = solve(known(lambda x: x + 0.5))
    assert curves(tmp_path) == before
    (folder,) = tmp_path.glob("pps-m2m on p")
    assert curves(folder)["p/hv/mean"][-1][1] == pytest.approx(other.hypervolume().mean().item())
    for shift in (0.25, 0.5, 0.25):
        solve(known(lambda x, shift=shift: x + shift), evaluations=1200 if shift == 0.5 else 80)
    names = sorted(file.parent.name for file in tmp_path.glob("*/*tfevents*"))
    assert names == ["pps-m2m on p", "pps-m2m on p (2)"]


def test_a_log_of_an_earlier_release_is_replaced(solve, tmp_path):
    result = solve(known(), log_dir=None, evaluations=80)
    first, unrecorded = snapshots_of(result.history)[0], ("noisy", "snapshots")
    passing = ("device", "compile", "engine", "autograd", "versions", *unrecorded)
    old = {key: value for key, value in result.settings.items() if key not in passing}
    points = (each.double().numpy().tobytes() for each in first[-2:])
    digest = hashlib.sha256(json.dumps(old, sort_keys=True).encode() + b"".join(points))
    identity = digest.hexdigest()[:10]
    earlier = tmp_path / f"p-pps-m2m-{identity}" / f"events.out.tfevents.1.{identity}"
    earlier.parent.mkdir()
    earlier.touch()
    settings = old | {"noisy": False, "snapshots": 20}
    TensorBoardLog(tmp_path, settings=settings, scoring=result.scoring).close(result)
    assert [file.parent for file in tmp_path.rglob("*tfevents*")] == [earlier.parent]
    assert not earlier.exists()
    assert folders.identity(old | {"snapshots": 50}, first) != identity


@pytest.mark.parametrize("objectives", [1, 2, 3, 8])
def test_pictures_colour_points_by_feasibility_and_survive_invalid_ones(objectives):
    f = np.random.default_rng(0).random((30, objectives)) * 1e-6 + 1e4
    names = [f"質量 {index}" for index in range(objectives)]

    def colours(f, violation, front):
        png = pictures.population_png(f, np.full(len(f), violation), front, names)
        below_legend = np.array(Image.open(io.BytesIO(png)).convert("RGB"))[14 * lettering.SCALE :]
        return {colour for colour in (BLUE, ORANGE) if (below_legend == colour).all(axis=2).any()}

    assert colours(f, 0.0, f[:3]) == {BLUE}
    assert colours(0 * f, 2.0, None) == {ORANGE}
    assert colours(f * np.inf, np.inf, None) == set()


def test_quick_scores_agree_with_the_exact_ones():
    random = np.random.default_rng(0)
    points, front = 1e5 + random.random((50, 3)), 1e5 + random.random((2500, 3))
    assert igd_of_few(points, front) == pytest.approx(igd(points, front), rel=1e-9)


def test_hypervolume_is_estimated_for_more_objectives_than_moocore_takes(solve, tmp_path):
    solve(tp.Problem(lambda x: x, [0] * 40, [1] * 40, name="p"), evaluations=40)
    assert curve(opened(tmp_path), "p/hv_estimate/mean")[40] > 0


def test_logs_stay_put_when_the_function_changes_directory(solve, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case").mkdir()
    result = solve(known(), log_dir="logs", callback=lambda _: monkeypatch.chdir(tmp_path / "case"))
    steps = curve(opened(tmp_path / "logs"), "p/feasible_runs")
    assert list(steps) == result.history.evaluations.tolist()


def test_a_log_folder_that_fails_part_way_costs_only_the_logs(solve, tmp_path):
    logs = tmp_path / "logs"
    with pytest.warns(RuntimeWarning, match="without TensorBoard logs") as caught:
        result = solve(known(), log_dir=logs, callback=lambda _: shutil.rmtree(logs, True))
    assert len(caught) == 1
    assert torch.equal(result[0].f, solve(known(), log_dir=None)[0].f)


def test_progress_ends_on_the_last_count_on_standard_error(capsys):
    with ProgressBar("[/b]", total=3000, completed=100) as bar:
        for completed in range(100, 2001, 100):
            bar.update(completed)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert "[/b]" in printed.err
    assert "2,000/3,000" in printed.err
