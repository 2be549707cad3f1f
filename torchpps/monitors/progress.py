"""A progress bar on standard error."""

import time
from typing import Self

from rich import progress
from rich.console import Console

_SECONDS_BETWEEN_DRAWS = 0.2


class ProgressBar:
    """Shows the evaluations that each run has used, and the time left."""

    def __init__(self, description: str, total: int, completed: int = 0) -> None:
        self._bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TextColumn("{task.completed:,}/{task.total:,}"),
            progress.TimeRemainingColumn(elapsed_when_finished=True),
            console=Console(stderr=True),
            # No thread of its own: a problem's function may fork worker processes.
            auto_refresh=False,
            # What the user's function prints must stay on standard output.
            redirect_stdout=False,
        )
        self._task = self._bar.add_task(description, total=total, completed=completed)
        self._completed = self._first = completed
        self._next_draw = 0.0

    def __enter__(self) -> Self:
        if self._bar.console.is_interactive:
            self._bar.start()
        return self

    def update(self, completed: int) -> None:
        self._completed = completed
        now = time.monotonic()
        if now >= self._next_draw:
            self._next_draw = now + _SECONDS_BETWEEN_DRAWS
            self._bar.update(self._task, completed=completed, refresh=True)

    def __exit__(self, *_: object) -> None:
        self._bar.update(self._task, completed=self._completed)
        # A run that was refused at its first evaluation leaves only the error's line.
        advanced = self._completed > self._first
        if self._bar.console.is_interactive:
            self._bar.live.transient = not advanced
            self._bar.stop()
        elif advanced:
            self._bar.console.print(self._bar)
