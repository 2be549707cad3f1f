import json
import math

import pytest

from torchpps.results.export import csv_text
from torchpps.study.storage.folder import Row


@pytest.fixture
def scored_study(tmp_path):
    """Makes a study's folder without stored fronts, from `{problem: {algorithm: [igd, ...]}}`."""

    def make(igds):
        folder = tmp_path / "study"
        folder.mkdir(exist_ok=True)
        record = {"name": "mine", "built_in": False, "options": {}, "reference_point": [1.5, 2]}
        manifest = {
            "format": 1,
            "settings": {"evaluations": 1000},
            "problems": dict.fromkeys(igds, record),
            "algorithms": {algorithm: {} for row in igds.values() for algorithm in row},
            "compiled": {},
        }
        rows = [
            [problem, algorithm, seed, igd, 1 / (1 + igd), igd / 2, int(igd < math.inf), 1, 1000, 1]
            for problem, row in igds.items()
            for algorithm, runs in row.items()
            for seed, igd in enumerate(runs)
        ]
        (folder / "study.json").write_text(json.dumps(manifest))
        (folder / "runs.csv").write_text(csv_text([Row._fields, *rows]), encoding="utf-8")
        return folder

    return make


@pytest.fixture(autouse=True)
def _wide_terminal(monkeypatch):
    """The width decides where the terminal's lines break."""
    monkeypatch.setenv("COLUMNS", "200")
