"""The output folder of `torchpps run`."""

import functools
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchpps.algorithms import description
from torchpps.algorithms.base import Algorithm
from torchpps.files import storage
from torchpps.results.designs import notable
from torchpps.results.result import Result, load, write_evaluated
from torchpps.results.settings import other_settings, way_to_carry_on
from torchpps.workers.record import CallRecord


class RunFolder:
    """Holds a checkpoint while the runs are unfinished, and a result afterwards."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.result = path / "result.safetensors"
        self.checkpoint = path / "checkpoint.safetensors"
        self.table = path / "front.csv"
        self.merged = path / "merged_front.csv"
        self.evaluated = path / "evaluated.csv"
        self.picture = path / "front.png"
        self.logs = path / "tensorboard"

    def refuse_foreign_files(self) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"--out {self.path} is a file; name a folder")
        if self.result.exists() or self.checkpoint.exists():
            return
        for file in (self.table, self.merged, self.evaluated, self.picture):
            if file.exists():
                raise ValueError(f"{file} would be overwritten; move it, or choose another --out")

    def stored(self, file: Path, settings: dict[str, Any], algorithm: Algorithm) -> Result | None:
        """What the result or checkpoint `file` holds, provided that it has these settings."""
        if not self.has_runs(file):
            return None
        result = load(file)
        stored = result.settings
        stored["algorithm"] |= description.set_since(algorithm, stored["algorithm"])
        changes, more = other_settings(stored, settings, result[0].evaluations)
        if not changes:
            return result
        remedy = "Choose another --out, or delete the folder"
        if more:
            # A finished run's calls are left only in its table.
            calls = self.evaluated if file == self.result and self.evaluated.exists() else file
            has_calls = calls != file or CallRecord.beside(file).path.exists()
            how, more = way_to_carry_on(settings, more, has_calls)
            words = [f"--{how}", calls, "--evaluations", more, "--out", f"{self.path}-more"]
            remedy = f"To carry on from them, add {shlex.join(map(str, words))}"
        raise ValueError(f"{self.path} holds runs with other settings: {changes}. {remedy}")

    def has_runs(self, file: Path) -> bool:
        """A checkpoint exists before its first generation, if a pointwise function is at work."""
        return file.exists() and storage.read(file)[1].get("generations") != 0

    def write_front(self, result: Result, *, replace: bool = True) -> None:
        merged = result.merged_front()
        writers: dict[Path, Callable[[Path], Any]] = {
            self.table: result.to_csv,
            self.merged: merged.to_csv,
            self.evaluated: functools.partial(write_evaluated, result),
            self.picture: lambda path: result.plot(path, compare=notable(merged)),
        }
        for file, write in writers.items():
            if replace or not file.exists():
                write(file)

    def finish(self, result: Result) -> None:
        # In this order, the same command completes whatever a crash leaves undone.
        self.write_front(result)
        result.save(self.result)
        self.checkpoint.unlink(missing_ok=True)
        CallRecord.beside(self.checkpoint).delete()
