"""A line for each cell that ends, and on a terminal a bar; both tell the time left."""

import statistics
import time
from typing import Self

from rich import progress
from rich.console import Console

from torchpps.study.spec.cell import Cell
from torchpps.study.storage.folder import Row


class StudyProgress:
    def __init__(self, total: int, finished: int, is_shown: bool) -> None:
        self._is_shown = is_shown
        self._total, self._first, self._ended = total, finished, finished
        self._running: dict[Cell, float] = {}
        self._started = time.monotonic()
        self._bar = progress.Progress(
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TextColumn("{task.description}"),
            console=Console(stderr=True),
            # No thread of its own: a problem's function may fork worker processes.
            auto_refresh=False,
            redirect_stdout=Console().is_terminal,
            transient=True,
        )
        self._task = self._bar.add_task("", total=total, completed=finished)

    def __enter__(self) -> Self:
        if self._is_shown and self._bar.console.is_interactive:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._is_shown and self._bar.console.is_interactive:
            self._bar.stop()

    def say(self, line: str) -> None:
        if self._is_shown:
            print(line, flush=True)

    def advance(self, cell: Cell, share: float) -> None:
        self._running[cell] = share
        self._draw()

    def end(self, cell: Cell, rows: list[Row] | None) -> None:
        """`rows` is None for a cell that failed."""
        self._running.pop(cell, None)
        self._ended += 1
        self._draw()
        count = f"[{self._ended:{len(str(self._total))}}/{self._total}]"
        self.say(f"{count} {cell}: {_summary(rows)}{self._time_left()}")

    def _done(self) -> float:
        return self._ended + sum(self._running.values())

    def _draw(self) -> None:
        text = f"{self._ended} of {self._total} cells{self._time_left()}"
        self._bar.update(self._task, completed=self._done(), description=text, refresh=True)

    def _time_left(self) -> str:
        done, left = self._done() - self._first, self._total - self._done()
        # Start-up would dominate an earlier estimate.
        if done < 0.1 or left <= 0:
            return ""
        return f"; {clock((time.monotonic() - self._started) * left / done)} left"


def clock(seconds: float) -> str:
    minutes, second = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{second:02}"


def _summary(rows: list[Row] | None) -> str:
    if rows is None:
        return "FAILED"
    distances = [row.igd for row in rows if row.feasible and row.igd is not None]
    score = f"IGD {statistics.fmean(distances):.4g}, " if distances else ""
    feasible, seconds = sum(row.feasible for row in rows), sum(row.seconds for row in rows)
    return f"{score}{feasible} of {len(rows)} feasible, {seconds:.1f} s"
