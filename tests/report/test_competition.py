"""Many snapshots, and the score of CEC 2026 that needs them."""

import tomllib

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchpps as tp
from tests.helpers import FRONT, assert_same_results, solve, unit_problem
from tests.report.reading import plain_points, records, report, text
from torchpps.files import storage
from torchpps.monitors.tensorboard import log_cell
from torchpps.study.storage.folder import StudyFolder

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def test_the_shipped_studys_score_is_that_of_a_plain_loop(root, tmp_path, device):
    rules = tomllib.loads((root / "experiments/studies/cec2026.toml").read_text())
    assert (rules["seeds"], rules["evaluations"], rules["snapshots"]) == (30, 200_000, 1000)
    small = {"problems": ["sdc1", "sdc3"], "seeds": 3, "evaluations": 2000, "snapshots": 10}
    rules["algorithms"][0]["surrogate"] = False  # As on the full budget.
    study = tp.run_study(**rules | small, out=tmp_path, jobs=1, device=device)
    assert report(tmp_path) == 0
    found, labels = (
        records(tmp_path, "cec2026.csv", "problem", "algorithm"),
        StudyFolder.open(study).algorithms,
    )
    for problem in small["problems"]:
        runs = []
        for history in (study.result(problem, label).history for label in labels):
            curves = history.igd().T.tolist(), history.diagnostics["mean_violation"].T.tolist()
            runs += [(history.evaluations.tolist(), *run) for run in zip(*curves, strict=True)]
        points = torch.tensor(plain_points(runs)).view(len(labels), 3, 2).sum(1).tolist()
        for label, (accuracy, speed) in zip(labels, points, strict=True):
            row = [float(found[problem, label][key]) for key in ("accuracy", "speed", "score")]
            assert row == [accuracy, speed, accuracy + speed]
    assert set(study.table()["feasible"]) == {True, False}
    assert "On 2 problems, the highest CEC 2026 score is" in text(tmp_path)
    assert "used gradients" not in text(tmp_path)

    file = StudyFolder.open(study).cell_file("sdc1", labels[0])
    tensors, header = storage.read(file)
    del tensors["history.diagnostics.mean_violation"]
    file.write_bytes(storage.encode(tensors, header))
    assert report(tmp_path, "--metric", "cec2026") == 0
    assert "There is no CEC 2026 score on SDC1." in text(tmp_path)


def test_the_history_has_each_front_and_the_mean_violation(device):
    def function(x):
        return tp.Evaluation(x.where(x[:, :1] < 0.8, torch.nan)[:, :2], ge=x[:, 2] - 0.5)

    result = solve(unit_problem(function), "nsga2-cdp", device, generations=4)
    first = result.history._trail.population_violation[0].tolist()
    valid = [violation for violation in first if violation < torch.inf]
    assert 0 < len(valid) < len(first)
    mean = result.history.diagnostics["mean_violation"][0, 0]
    assert mean == pytest.approx(sum(valid) / len(valid))
    assert [f.tolist() for f in result.history.fronts(-1)] == [run.f.tolist() for run in result]
    assert [tp.igd(f, FRONT) for f in result.history.fronts(1)] == result.history.igd(FRONT)[
        1
    ].tolist()


def test_many_snapshots_are_stored_whole_in_little_room_and_logged_sparsely(tmp_path, device):
    options = {"generations": 300, "snapshots": 300}
    result = solve(unit_problem(), "nsga2-cdp", device, **options)
    result.save(tmp_path / "result.safetensors")
    loaded, fronts = tp.load(tmp_path / "result.safetensors"), result.history._trail.fronts
    assert_same_results(loaded, result)
    torch.testing.assert_close(loaded.history._trail.fronts, fronts, rtol=0, atol=0, equal_nan=True)
    tensors, header = storage.read(tmp_path / "result.safetensors")
    assert tensors["history.fronts"].nbytes < fronts.nbytes / 2
    log_cell(tmp_path / "logs", result, "problem", result.settings["algorithm"])
    logged = EventAccumulator(str(tmp_path / "logs")).Reload().Scalars("problem/feasible_runs")
    assert [event.step for event in logged] == [40 * (1 + 299 * step // 20) for step in range(21)]

    tensors["history.fronts"] = tensors["history.fronts"][:-9]
    (tmp_path / "cut.safetensors").write_bytes(storage.encode(tensors, header))
    with pytest.raises(ValueError, match="is damaged"):
        tp.load(tmp_path / "cut.safetensors")
