"""The output folder of `torchpps run`."""

from pathlib import Path
from typing import Any

from torchpps.files import storage
from torchpps.results.result import Result, load
from torchpps.results.settings import lasting


class RunFolder:
    """Holds a checkpoint while the runs are unfinished, and a result afterwards."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.result = path / "result.safetensors"
        self.checkpoint = path / "checkpoint.safetensors"
        self.table = path / "front.csv"
        self.picture = path / "front.png"
        self.logs = path / "tensorboard"

    def refuse_foreign_files(self) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"--out {self.path} is a file; name a folder")
        if self.result.exists() or self.checkpoint.exists():
            return
        for file in (self.table, self.picture):
            if file.exists():
                raise ValueError(f"{file} would be overwritten; move it, or choose another --out")

    def stored(self, file: Path, settings: dict[str, Any]) -> Result | None:
        """What the result or checkpoint `file` holds, provided that it has these settings."""
        if not file.exists():
            return None
        result = load(file)
        if changes := storage.differences(lasting(result.settings), settings):
            raise ValueError(
                f"{self.path} holds runs with other settings: {'; '.join(changes)}. "
                "Choose another --out, or delete the folder"
            )
        return result

    def write_front(self, result: Result, *, replace: bool = True) -> None:
        for file, write in ((self.table, result.to_csv), (self.picture, result.plot)):
            if replace or not file.exists():
                write(file)

    def finish(self, result: Result) -> None:
        # In this order, the same command completes whatever a crash leaves undone.
        self.write_front(result)
        result.save(self.result)
        self.checkpoint.unlink(missing_ok=True)
