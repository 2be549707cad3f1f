"""Decides which of a cluster's workers takes which cells, and when a failure is the cell's own."""

from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from torchpps.study.execution.job import CellOutcome, Job
from torchpps.study.spec.cell import Cell

# A failure is the cell's own once this many workers that finish other cells, or hosts, have met it.
_WITNESSES, _HOSTS = 2, 3
_MOST_LOSSES = 4
_STRIKES = 2


class Worker(NamedTuple):
    """The same for a worker and for the process that replaces it."""

    name: str
    host: str


@dataclass(eq=False)
class _Errand:
    task: Job
    failures: dict[Worker, CellOutcome] = field(default_factory=dict)
    losses: list[Worker] = field(default_factory=list)

    @property
    def tried(self) -> set[Worker]:
        return {*self.failures, *self.losses}


class Dispatch:
    """Each worker has one task at a time. A cell that fails is tried again, alone and elsewhere.

    Attributes:
        shunned: The workers that get no more cells, having failed ones that others finished.
    """

    def __init__(self, tasks: Iterable[Job]) -> None:
        self.shunned: list[Worker] = []
        self._waiting = [_Errand(task) for task in tasks]
        self._running: dict[Worker, _Errand] = {}
        self._finished, self._strikes = Counter[Worker](), Counter[Worker]()

    @property
    def is_done(self) -> bool:
        return not self._waiting and not self._running

    def assign(self, present: Collection[Worker]) -> dict[Worker, Job]:
        """A task for each of the idle workers that can have one."""
        usable = self.usable(present)
        doubts = self._strikes + Counter(
            worker for each in (*self._waiting, *self._running.values()) for worker in each.tried
        )
        # One that only fails is always the free one, so it waits for a second opinion.
        trusted = [each for each in usable if self._finished[each] or doubts[each] < _STRIKES]
        assigned = self._hand_out(trusted, usable)
        return assigned if self._running else self._hand_out(usable, usable)

    def end(self, worker: Worker, outcomes: list[CellOutcome]) -> list[tuple[Cell, CellOutcome]]:
        """Take what a worker returned, and give the cells that are finished."""
        errand, finished = self._running.pop(worker), []
        for cell, outcome in zip(errand.task, outcomes, strict=True):
            if outcome.content is None:
                failures = errand.failures | {worker: outcome}
                self._waiting.insert(0, _Errand((cell,), failures, list(errand.losses)))
            else:
                finished.append((cell, outcome))
        if finished:
            self._finished[worker] += 1
            for other in errand.tried - {worker}:
                self._strike(other)
        return finished

    def lose(self, worker: Worker) -> None:
        """The worker died or left while it had a task."""
        errand = self._running.pop(worker)
        self._waiting[:0] = [
            _Errand((cell,), errand.failures, [*errand.losses, worker]) for cell in errand.task
        ]

    def give_up(self, present: Collection[Worker]) -> list[tuple[Cell, CellOutcome]]:
        """The cells for which there is no more hope."""
        usable = set(self.usable(present))
        is_stuck = not self._running and all(
            usable <= each.failures.keys() for each in self._waiting
        )
        hopeless = [each for each in self._waiting if self._is_hopeless(each, usable, is_stuck)]
        self._waiting = [each for each in self._waiting if each not in hopeless]
        return [(each.task[0], self._verdict(each)) for each in hopeless]

    def usable(self, present: Collection[Worker]) -> list[Worker]:
        return [worker for worker in present if worker not in self.shunned]

    def _hand_out(self, workers: list[Worker], usable: list[Worker]) -> dict[Worker, Job]:
        assigned = {}
        for worker in (each for each in workers if each not in self._running):
            for errand in self._waiting:
                is_last_resort = worker not in errand.failures and errand.tried.issuperset(usable)
                if worker not in errand.tried or is_last_resort:
                    self._waiting.remove(errand)
                    self._running[worker], assigned[worker] = errand, errand.task
                    break
        return assigned

    def _strike(self, worker: Worker) -> None:
        self._strikes[worker] += 1
        is_bad = self._strikes[worker] >= max(_STRIKES, self._finished[worker] + 1)
        if is_bad and worker not in self.shunned:
            self.shunned.append(worker)

    def _is_hopeless(self, errand: _Errand, usable: set[Worker], is_stuck: bool) -> bool:
        witnesses = sum(self._finished[worker] > 0 for worker in errand.failures)
        all_failed = bool(usable) and usable <= errand.failures.keys()
        return (
            witnesses >= _WITNESSES
            or len({worker.host for worker in errand.failures}) >= _HOSTS
            # Until one of them has finished something, a sound worker may yet join.
            or (all_failed and (witnesses > 0 or is_stuck))
            or len(errand.losses) >= _MOST_LOSSES
        )

    def _verdict(self, errand: _Errand) -> CellOutcome:
        if not errand.failures:
            why = "it may crash them, or outlast their memory or walltime"
            return CellOutcome(
                None, f"{len(errand.losses)} workers died or left as they ran it; {why}"
            )
        return errand.failures[max(errand.failures, key=self._finished.__getitem__)]
