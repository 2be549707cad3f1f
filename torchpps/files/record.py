"""Every finished evaluation of a pointwise function, in an SQLite file, so memory stays bounded."""

import contextlib
import errno
import math
import os
import shutil
import sqlite3
import tempfile
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, Self

from torchpps.files.storage import FORMAT_VERSION, PathLike, check_format

# A write-ahead log keeps each row through a kill, without waiting for the disk.
_SET_UP = f"""
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = NORMAL;
    PRAGMA user_version = {FORMAT_VERSION};
    CREATE TABLE IF NOT EXISTS evaluations (
        x BLOB, turn TEXT, form TEXT, returned BLOB, error TEXT, UNIQUE (x, turn)
    );
"""
# A temporary folder may be in memory, and only a fast function can fill this much.
_MOST_TEMPORARY_BYTES = 1 << 30


class Entry(NamedTuple):
    """One call. Numbers are the bytes of float64 arrays."""

    x: bytes
    turn: str  # Tells apart a noisy function's calls for one point.
    spec: str  # What `returned` holds, as JSON; empty if the function gave nothing.
    returned: bytes
    error: str = ""


class Record:
    """The file. It can be read at any time, and is written between `with` and its end."""

    def __init__(self, path: Path, room: float = math.inf) -> None:
        self.path, self._room = path, room
        self._connection: sqlite3.Connection | None = None
        self._lock = threading.Lock()

    @classmethod
    def beside(cls, checkpoint: PathLike) -> Self:
        return cls(Path(f"{os.fspath(checkpoint)}.evaluations").absolute())

    @classmethod
    def temporary(cls) -> Self:
        """One whose file lasts as long as anything refers to it."""
        folder = tempfile.mkdtemp(prefix="torchpps-")
        record = cls(Path(folder, "evaluations"), _MOST_TEMPORARY_BYTES)
        weakref.finalize(record, _remove_folder, folder, os.getpid())
        return record

    def __enter__(self) -> Self:
        with self._explaining():
            self._connection = self._connect()
            self._connection.executescript(_SET_UP)
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            if self._connection is not None:
                self._connection.close()
            self._connection = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Record, (self.path, self._room)

    def find(self, x: bytes, turn: str) -> Entry | None:
        found = self._execute("SELECT * FROM evaluations WHERE x = ? AND turn = ?", (x, turn))
        return Entry(*found) if found else None

    def add(self, entry: Entry) -> None:
        """Any thread may call this."""
        self._room -= len(entry.x) + sum(map(len, entry))  # The index holds x again.
        if self._room >= 0:
            self._execute("INSERT OR IGNORE INTO evaluations VALUES (?, ?, ?, ?, ?)", entry)

    def entries(self) -> Iterator[Entry]:
        """All of them, in the order in which they finished."""
        if self._room < 0:
            raise ValueError("the calls outgrew their temporary record; run with a checkpoint")
        return map(Entry._make, self._rows("SELECT * FROM evaluations ORDER BY rowid"))

    def first_error(self) -> str | None:
        found = list(self._rows("SELECT error FROM evaluations WHERE error != '' LIMIT 1"))
        return found[0][0] if found else None

    def delete(self) -> None:
        for ending in ("-wal", "-shm", ""):
            Path(f"{self.path}{ending}").unlink(missing_ok=True)

    def _execute(self, statement: str, values: tuple[Any, ...]) -> Any:
        with self._lock, self._explaining():
            # A call that was under way at a second Ctrl-C finishes after the record has closed.
            return self._connection and self._connection.execute(statement, values).fetchone()

    def _rows(self, query: str) -> Iterator[Any]:
        if not self.path.exists():
            raise ValueError(f"the record of evaluations, {self.path}, is gone")
        with self._explaining(), contextlib.closing(self._connect()) as connection:
            yield from connection.execute(query)

    def _connect(self) -> sqlite3.Connection:
        connection = sqlite3.connect(self.path, isolation_level=None, check_same_thread=False)
        connection.execute("PRAGMA trusted_schema = OFF")
        check_format(self.path, connection.execute("PRAGMA user_version").fetchone()[0])
        return connection

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            code = errno.ENOSPC if error.sqlite_errorcode == sqlite3.SQLITE_FULL else errno.EIO
            raise OSError(code, str(error), str(self.path)) from None
        except sqlite3.DatabaseError as error:
            raise ValueError(
                f"{self.path} is damaged ({error}); delete it to go on from the checkpoint alone"
            ) from None


def _remove_folder(folder: str, owner: int) -> None:
    if os.getpid() == owner:  # Not in a forked worker.
        shutil.rmtree(folder, ignore_errors=True)
