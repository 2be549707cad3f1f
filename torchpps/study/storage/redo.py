"""A redo: new cells wait in `redo/` until all are there, and then replace the old ones together.

So a table never mixes two versions of an algorithm or a problem, even after an interruption.
"""

import contextlib
import json
import shutil
from collections.abc import Collection
from pathlib import Path
from typing import Any

from torchpps.files import storage
from torchpps.study.spec.cell import Cell
from torchpps.study.storage.folder import StudyFolder, cell_files
from torchpps.user_warnings import warn


class Redo:
    """The redo of `labels`, together with one that an earlier command left unfinished.

    Attributes:
        labels: The problems and algorithms that are redone.
        cells: Their cells.
    """

    def __init__(self, folder: StudyFolder, cells: list[Cell], labels: Collection[str]) -> None:
        self._folder, self._requested = folder, set(labels)
        self._staging = StudyFolder(folder.path / "redo", folder.manifest)
        self._file = self._staging.path / "redo.json"
        self._current = {folder.cell_file(cell.problem, cell.algorithm) for cell in cells}
        earlier = self._earlier()
        unfinished = set(earlier.get("labels", ())) - self._requested
        # An unfinished redo is dropped if its cells are now defined otherwise than when it began.
        self._dropped = {
            label
            for cell in cells
            if earlier.get("cells", {}).get(str(cell), _definition(cell)) != _definition(cell)
            and not cell.labels & self._requested
            for label in cell.labels & unfinished
        }
        # A label without old cells has nothing to replace, and runs as usual.
        self.labels = set(filter(self._old_files, self._requested)) | (unfinished - self._dropped)
        self.cells = [cell for cell in cells if cell.labels & self.labels]

    def cell_file(self, cell: Cell) -> Path:
        folder = self._staging if cell.labels & self.labels else self._folder
        return folder.cell_file(cell.problem, cell.algorithm)

    def begin(self) -> None:
        """Record the redo, and keep only the waiting cells of one that is resumed."""
        for label in sorted(self._dropped):
            warn(f"{label} has changed since its unfinished redo, so that redo is dropped")
        # A repeated request starts over: the reason for it may be a change that we cannot see.
        kept = {self.cell_file(cell) for cell in self.cells if not cell.labels & self._requested}
        for file in set(self._staging.path.glob("cells/*/*")) - kept:
            file.unlink()
        if self.labels:
            cells = {str(cell): _definition(cell) for cell in self.cells}
            record = {"labels": sorted(self.labels), "cells": cells}
            storage.write_atomically(self._file, json.dumps(record))
        else:
            self.commit()

    def commit(self) -> bool:
        """Replace the old cells, unless one of them has no new one yet."""
        waiting = [cell for cell in self.cells if self.cell_file(cell).exists()]
        if any(self._has_old(cell) for cell in set(self.cells) - set(waiting)):
            return False
        # A cell whose other label has left the study would be stale when that label came back.
        old = {file for label in self.labels for file in self._old_files(label)}
        for file in old - self._current:
            file.unlink()
        for cell in waiting:
            target = self._folder.cell_file(cell.problem, cell.algorithm)
            target.parent.mkdir(parents=True, exist_ok=True)
            self.cell_file(cell).replace(target)
        if self._staging.path.exists():
            shutil.rmtree(self._staging.path)
        self.labels, self.cells = set(), []
        return True

    def _earlier(self) -> dict[str, Any]:
        """The record of an unfinished redo, if there is one."""
        if not self._file.exists():
            return {}
        with contextlib.suppress(KeyError, TypeError, ValueError):
            record = json.loads(self._file.read_bytes())
            return {"labels": list(map(str, record["labels"])), "cells": dict(record["cells"])}
        if self._requested:
            return {}
        raise ValueError(
            f"{self._file} is damaged; repeat the redo with --redo, or delete the folder "
            f"{self._staging.path} to keep the old cells"
        )

    def _old_files(self, label: str) -> list[Path]:
        folder = self._folder
        of_problem = cell_files(folder.path, problem=label) * (label in folder.problems)
        return of_problem + cell_files(folder.path, algorithm=label) * (label in folder.algorithms)

    def _has_old(self, cell: Cell) -> bool:
        return self._folder.cell_file(cell.problem, cell.algorithm).exists()


def _definition(cell: Cell) -> str:
    return json.dumps([cell.settings, cell.origin], sort_keys=True)
