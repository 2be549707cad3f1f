"""Writes a study's folder, so that a crash at any moment loses only the unfinished cells."""

import contextlib
import json
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import filelock

from torchpps.files import storage
from torchpps.results.export import csv_text
from torchpps.study.spec.cell import Cell
from torchpps.study.spec.study_spec import StudySpec
from torchpps.study.storage.changes import refuse_changes
from torchpps.study.storage.folder import MANIFEST, TABLE, Row, StudyFolder
from torchpps.study.storage.logs import write_log
from torchpps.study.storage.redo import Redo
from torchpps.study.storage.scores import StoredCell, read_cell, score_together
from torchpps.validation import unknown_name

_LOCK = ".lock"
# A folder with only these counts as empty: our lock and temporary files, and file browsers' own.
_IGNORED_FILES = re.compile(r"\.lock|\.[0-9a-f]{32}\.tmp|\.DS_Store|Thumbs\.db|desktop\.ini")


@contextlib.contextmanager
def open_store(
    path: Path, study: StudySpec, redo: Collection[str] = (), compare_objects: bool = True
) -> Iterator["Store"]:
    """The folder of `study`, locked against other processes."""
    labels = [*study.algorithms, *study.problems]
    redo = [study.aliases.get(label, label) for label in redo]
    for label in (label for label in redo if label not in labels):
        raise ValueError(f"cannot redo: {unknown_name('label', label, labels)}")
    _refuse_foreign(path)
    path.mkdir(parents=True, exist_ok=True)
    try:
        # The system releases this lock however the process ends.
        lock = filelock.FileLock(path / _LOCK).acquire(timeout=0)
    except filelock.Timeout:
        raise ValueError(
            f"another study is running in {path}; wait for it, or choose another --out"
        ) from None
    with lock:
        yield Store(path, study, redo, compare_objects)


class Store:
    """The cells' files hold the results. The table and the logs are derived from them.

    During a redo the manifest, the table and the logs stay as they are, and describe the old cells.
    """

    def __init__(
        self, path: Path, study: StudySpec, redo: Collection[str], compare_objects: bool
    ) -> None:
        _refuse_other_settings(path, study)
        self.folder = StudyFolder(path, _manifest(study))
        self.redo = Redo(self.folder, study.cells, redo)
        self._cells = {(cell.problem, cell.algorithm): cell for cell in study.cells}
        self._rows: dict[str, list[Row]] = {}
        self._stored = {
            cell: self._read(cell)
            for cell in study.cells
            if self.redo.cell_file(cell).exists() and cell.labels.isdisjoint(redo)
        }
        refuse_changes(path, self._stored, compare_objects)
        self.redo.begin()
        for temporary in path.glob("cells/*/.*.tmp"):
            temporary.unlink()
        if not self.redo.labels:
            self._write_table(self.folder.problems)

    def unfinished(self) -> list[Cell]:
        return [cell for cell in self._cells.values() if cell not in self._stored]

    def add(self, cell: Cell, content: bytes) -> list[Row]:
        """Store a finished cell, and return its rows."""
        storage.write_atomically(self.redo.cell_file(cell), content)
        self._stored[cell] = self._read(cell)
        if not self.redo.labels:
            self._write_table([cell.problem])
            self._write_log(cell)
        return self._stored[cell].rows

    def finish(self) -> None:
        """Complete a redo if its cells are there, and write the logs that are missing or stale."""
        if self.redo.labels:
            if not self.redo.commit():
                return
            self._write_table(self.folder.problems)
        for cell in self._stored:
            self._write_log(cell)

    def _read(self, cell: Cell) -> StoredCell:
        try:
            return read_cell(self.redo.cell_file(cell), cell.problem, cell.algorithm)
        except ValueError as error:
            raise ValueError(f"{error}. To run that cell again, delete the file") from None

    def _write_log(self, cell: Cell) -> None:
        stored = self._stored[cell]
        # Its time tells a redone cell from the old one, whose settings may be the same.
        stamp = {"settings": stored.settings, "seconds": stored.record["seconds"]}
        write_log(self.folder, cell.problem, cell.algorithm, stamp)

    def _write_table(self, changed: list[str]) -> None:
        folder = self.folder
        for problem in changed:
            stored = [self._stored.get(self._cells[problem, each]) for each in folder.algorithms]
            point, self._rows[problem] = score_together([each for each in stored if each])
            entry = folder.manifest["problems"][problem]
            entry["reference_point"] = None if point is None else point.tolist()
        rows = [
            [int(value) if isinstance(value, bool) else value for value in row]
            for problem in folder.problems
            for row in self._rows[problem]
        ]
        manifest = json.dumps(folder.manifest, indent=1, ensure_ascii=False)
        storage.write_atomically(folder.path / MANIFEST, manifest + "\n")
        storage.write_atomically(folder.path / TABLE, csv_text([Row._fields, *rows]))


def _refuse_foreign(path: Path) -> None:
    if not path.exists():
        return
    if not path.is_dir():
        raise ValueError(f"--out {path} is a file; name a folder")
    names = [entry.name for entry in path.iterdir()]
    if MANIFEST in names:
        StudyFolder.open(path)
    elif foreign := [name for name in names if not _IGNORED_FILES.fullmatch(name)]:
        raise ValueError(
            f"{path} holds other files, such as {min(foreign)}, and no study; "
            "choose a new or empty folder with --out"
        )


def _refuse_other_settings(path: Path, study: StudySpec) -> None:
    if not (path / MANIFEST).exists() or not any(path.glob("cells/*/*.safetensors")):
        return
    # Formats 1 and 2 always took 20 snapshots, and do not say so.
    earlier = {"snapshots": 20} | StudyFolder.open(path).manifest["settings"]
    if changes := storage.differences(earlier, study.settings):
        raise ValueError(
            f"{path} holds a study with other settings: {'; '.join(changes)}. "
            "Restore them, or choose another --out"
        )


def _manifest(study: StudySpec) -> dict[str, Any]:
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
    }
