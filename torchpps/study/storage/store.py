"""Writes a study's folder, so that a crash at any moment loses only the unfinished cells."""

import contextlib
import json
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from torchpps.files import storage
from torchpps.monitors.tensorboard import log_cell
from torchpps.results.export import csv_text
from torchpps.study.spec.cell import Cell
from torchpps.study.spec.study_spec import StudySpec
from torchpps.study.storage.folder import MANIFEST, TABLE, Row, StudyFolder, file_name
from torchpps.study.storage.scores import Finished, read_finished, score_together

_LOCK = ".lock"
_DRAFT = re.compile(r"\.[0-9a-f]{32}\.tmp")
_CLUTTER = (_LOCK, ".DS_Store", "Thumbs.db", "desktop.ini")
_REMEDY = "Restore them, give the changed entry a new label, or choose another folder"


@contextlib.contextmanager
def open_store(path: Path, study: StudySpec, compare_objects: bool = True) -> Iterator["Store"]:
    """The folder of `study`, held against other runners."""
    _refuse_foreign(path)
    path.mkdir(parents=True, exist_ok=True)
    # The system releases this lock however the process ends.
    lock = filelock.FileLock(path / _LOCK)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise ValueError(
            f"another study is running in {path}; wait for it, or choose another --out"
        ) from None
    try:
        yield Store(path, study, compare_objects)
    finally:
        lock.release()


class Store:
    """The cells' files are the record. The table and the logs are derived from them."""

    def __init__(self, path: Path, study: StudySpec, compare_objects: bool) -> None:
        compiled = _earlier_modes(path, study)
        self._cells = study.cells
        self.folder = StudyFolder(path, _manifest(study, compiled))
        self._finished: dict[tuple[str, str], Finished] = {}
        self._rows: dict[str, list[Row]] = {}
        for cell in self._cells:
            if self.folder.cell_file(cell.problem, cell.algorithm).exists():
                self._adopt(cell, compare_objects)
            else:
                compiled.setdefault(cell.problem, {})[cell.algorithm] = cell.compile
        for draft in path.glob("cells/*/.*.tmp"):
            draft.unlink()
        self._write_table(self.folder.problems)

    def unfinished(self) -> list[Cell]:
        return [c for c in self._cells if (c.problem, c.algorithm) not in self._finished]

    def add(self, cell: Cell, content: bytes) -> list[Row]:
        """Store a finished cell, and return its rows."""
        storage.write_atomically(self.folder.cell_file(cell.problem, cell.algorithm), content)
        self._adopt(cell)
        self._write_table([cell.problem])
        self._write_log(cell.problem, cell.algorithm)
        return [row for row in self._rows[cell.problem] if row.algorithm == cell.algorithm]

    def complete_logs(self) -> None:
        """Write the logs that a crash cut short, or whose reference point has moved since."""
        for problem, algorithm in self._finished:
            self._write_log(problem, algorithm)

    def _adopt(self, cell: Cell, compare_objects: bool = False) -> None:
        file = self.folder.cell_file(cell.problem, cell.algorithm)
        try:
            finished = read_finished(file, cell.problem, cell.algorithm)
        except ValueError as error:
            raise ValueError(f"{error}. To run that cell again, delete the file") from None
        lasting = {key: value for key, value in finished.settings.items() if key in cell.settings}
        origin = dict.fromkeys(cell.origin) | finished.record.get("origin", {})
        changes = storage.differences(lasting, cell.settings)
        if changes := changes or storage.differences(origin, cell.origin):
            raise ValueError(
                f"{self.folder.path} holds {cell} with other settings: {'; '.join(changes)}. "
                f"{_REMEDY}"
            )
        now = {
            path: text for serialized in cell.objects for path, text in serialized.entries.items()
        }
        changes = storage.differences(finished.record.get("objects", {}), now)
        if changes and compare_objects:
            raise ValueError(
                f"{self.folder.path} holds {cell} with other code or values: "
                f"{'; '.join(changes[:3])}. {_REMEDY}. If they do not affect the results, "
                "pass compare_objects=False"
            )
        self._finished[cell.problem, cell.algorithm] = finished

    def _write_table(self, changed: list[str]) -> None:
        folder = self.folder
        for problem in changed:
            cells = [self._finished.get((problem, algorithm)) for algorithm in folder.algorithms]
            point, self._rows[problem] = score_together([cell for cell in cells if cell])
            record = folder.manifest["problems"][problem]
            record["reference_point"] = None if point is None else point.tolist()
        rows = [
            [int(value) if isinstance(value, bool) else value for value in row]
            for problem in folder.problems
            for row in self._rows[problem]
        ]
        manifest = json.dumps(folder.manifest, indent=1, ensure_ascii=False)
        storage.write_atomically(folder.path / MANIFEST, manifest + "\n")
        storage.write_atomically(folder.path / TABLE, csv_text([Row._fields, *rows]))

    def _write_log(self, problem: str, algorithm: str) -> None:
        logs = self.folder.path / "tensorboard" / file_name(algorithm)
        # Written last, so it also marks the log as whole.
        stamp = logs / f"{file_name(problem)}.json"
        point = self.folder.manifest["problems"][problem]["reference_point"]
        settings = self._finished[problem, algorithm].settings
        text = json.dumps({"reference_point": point, "settings": settings}).encode()
        if stamp.exists() and stamp.read_bytes() == text:
            return
        result = self.folder.result(problem, algorithm)
        if result is None:
            return
        stamp.unlink(missing_ok=True)
        shutil.rmtree(logs / file_name(problem), ignore_errors=True)  # The place in format 1.
        parameters = self.folder.manifest["algorithms"][algorithm]
        log_cell(logs, result, problem, parameters | {"name": algorithm})
        storage.write_atomically(stamp, text)


def _refuse_foreign(path: Path) -> None:
    if not path.exists():
        return
    if not path.is_dir():
        raise ValueError(f"--out {path} is a file; name a folder")
    names = [entry.name for entry in path.iterdir()]
    if MANIFEST in names:
        StudyFolder.open(path)
    elif foreign := [name for name in names if name not in _CLUTTER and not _DRAFT.fullmatch(name)]:
        raise ValueError(
            f"{path} holds other files, such as {min(foreign)}, and no study; "
            "choose a new or empty folder with --out"
        )


def _earlier_modes(path: Path, study: StudySpec) -> dict[str, dict[str, bool]]:
    """Whether each cell planned in `path` so far compiles. Refuses a change of shared settings."""
    if not (path / MANIFEST).exists():
        return {}
    earlier = StudyFolder.open(path).manifest
    changes = storage.differences(earlier["settings"], study.settings)
    if changes and any(path.glob("cells/*/*.safetensors")):
        raise ValueError(
            f"{path} holds a study with other settings: {'; '.join(changes)}. "
            "Restore them, or choose another --out"
        )
    return {} if changes else earlier["compiled"]


def _manifest(study: StudySpec, compiled: dict[str, dict[str, bool]]) -> dict[str, Any]:
    problems = {
        label: {
            "name": recipe.name,
            "built_in": recipe.source is None,
            "options": recipe.options,
            "reference_point": None,
        }
        for label, recipe in study.problems.items()
    }
    return {
        "format": storage.FORMAT_VERSION,
        "settings": study.settings,
        "problems": problems,
        "algorithms": study.algorithms,
        "compiled": compiled,
    }
