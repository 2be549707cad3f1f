"""Files stored by a release must always open. Never regenerate these samples; add a new folder."""

import csv
import shutil
from pathlib import Path

import pytest

import torchpps as tp
from tests.helpers import FRONT, solve, unit_problem
from torchpps.cli import main

SAMPLES = Path(__file__).parent / "data" / "format-1"


def test_a_stored_result_opens_whole():
    result = tp.load(SAMPLES / "result.safetensors")
    with (SAMPLES / "result.csv").open() as file:
        header, *rows = csv.reader(file)
    assert header == ["seed", *result.variable_names, *result.objective_names]
    stored = [
        [run.seed, *x, *f]
        for run in result
        for x, f in zip(run.x.tolist(), run.f.tolist(), strict=True)
    ]
    assert stored == [pytest.approx(list(map(float, row))) for row in rows]
    assert result.igd().tolist() == [tp.igd(run.f, FRONT) for run in result]
    assert result.history.hypervolume()[-1] == pytest.approx(result.hypervolume())
    assert result.history.diagnostics["pulling"].shape == (21, 2)


@pytest.mark.parametrize(
    "sample", sorted((SAMPLES / "checkpoints").iterdir()), ids=lambda path: path.stem
)
def test_a_stored_checkpoint_resumes(sample, tmp_path, device):
    before, told = tp.load(sample), []
    path = shutil.copy(sample, tmp_path)
    after = solve(
        unit_problem(),
        sample.stem,
        device,
        population=8,
        generations=60,
        checkpoint=path,
        callback=lambda optimizer: told.append(optimizer.generation),
    )
    assert told[0] == 6
    assert after.history.igd(FRONT)[0].tolist() == before.history.igd(FRONT)[0].tolist()
    assert after.igd(FRONT).mean() < before.igd(FRONT).mean()


def test_a_stored_study_is_reported_and_needs_no_rerun(tmp_path):
    folder = Path(shutil.copytree(SAMPLES / "study", tmp_path / "study"))
    cells = {path: path.read_bytes() for path in folder.glob("cells/*/*")}
    table = (folder / "runs.csv").read_text()
    assert main(["report", str(folder), "--no-figures"]) == 0
    assert "two objectives" in (folder / "report" / "igd.csv").read_text()
    assert main(["study", str(SAMPLES / "study.toml"), "--out", str(folder)]) == 0
    assert len(cells) == 4
    assert {path: path.read_bytes() for path in cells} == cells
    assert (folder / "runs.csv").read_text() == table
