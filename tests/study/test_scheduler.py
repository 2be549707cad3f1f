"""The scheduler on simulated workers, which fail in one tick and take ten to finish a job."""

from collections import Counter

import pytest

from torchpps.study.execution.job import CellOutcome
from torchpps.study.execution.scheduler import Worker, WorkerLost, run_jobs

DONE, FAILED, DIES = CellOutcome(b"result"), CellOutcome(None, "it raised"), None


class Simulated:
    def __init__(self, behave, names, joins, is_uniform):
        self.behave, self.names, self.joins, self.is_uniform = behave, names, joins, is_uniform
        self.tick, self.busy, self.taken = 0, {}, Counter()

    def workers(self):
        return [Worker(name, name[0]) for name in self.names if self.tick > self.joins.get(name, 0)]

    def submit(self, worker, job):
        assert worker not in self.busy
        self.taken[worker.name] += 1
        outcomes = [self.behave(worker.name, cell) for cell in job]
        due = self.tick + (10 if DONE in outcomes else 1)
        self.busy[worker] = due, WorkerLost() if DIES in outcomes else outcomes

    def collect(self):
        self.tick += 1
        assert self.tick < 2000, "the study never ended"
        ended = [worker for worker, (due, _) in self.busy.items() if due <= self.tick]
        return {worker: self.busy.pop(worker)[1] for worker in ended}


def play(behave, workers, jobs=None, joins=None, is_uniform=False):
    """Each cell's outcome, each worker's number of jobs, and the names of the blocklisted."""
    backend, lines = Simulated(behave, workers, joins or {}, is_uniform), []
    ended = list(run_jobs(jobs or [(cell,) for cell in range(12)], backend, lines.append))
    assert len(dict(ended)) == len(ended)
    return dict(ended), backend.taken, [line.split()[2] for line in lines if "no more" in line]


def failed(outcomes):
    return sorted(cell for cell, outcome in outcomes.items() if outcome != DONE)


@pytest.mark.parametrize("fault", [FAILED, DIES])
@pytest.mark.parametrize("bad", [["b"], [f"b{gpu}" for gpu in range(3)]])
def test_bad_workers_cost_no_cell_and_are_soon_left_out(fault, bad):
    outcomes, taken, blocklisted = play(
        lambda name, _: fault if name in bad else DONE, [*bad, "good"]
    )
    assert (len(outcomes), failed(outcomes), sorted(blocklisted)) == (12, [], bad)
    assert max(taken[name] for name in bad) == 2


def test_a_sound_worker_that_joins_late_gets_the_failed_cells():
    outcomes, _, _ = play(lambda name, _: FAILED if name == "b" else DONE, "bg", joins={"g": 5})
    assert (len(outcomes), failed(outcomes)) == (12, [])


@pytest.mark.parametrize("workers", ["a", "ab", "abcdefgh", [f"a{core}" for core in range(8)]])
def test_a_faulty_cell_fails_alone_and_no_worker_is_blamed(workers):
    outcomes, _, blocklisted = play(lambda _, cell: FAILED if cell < 3 else DONE, workers)
    assert (len(outcomes), failed(outcomes), blocklisted) == (12, [0, 1, 2], [])
    assert outcomes[0] == FAILED


def test_when_every_cell_is_faulty_each_is_tried_on_three_hosts_at_most():
    outcomes, taken, _ = play(lambda *_: FAILED, "abcdefgh")
    assert (len(failed(outcomes)), taken.total()) == (12, 36)


@pytest.mark.parametrize("workers", ["a", "ab"])
def test_a_cell_that_kills_its_workers_is_given_up(workers):
    outcomes, taken, _ = play(lambda _, cell: DIES if cell == 0 else DONE, workers)
    assert (failed(outcomes), taken.total()) == ([0], 11 + 4)
    assert "4 workers died or left" in outcomes[0].failure


def test_a_worker_that_is_only_too_small_for_some_cells_stays():
    def behave(name, cell):
        return FAILED if name == "small" and cell in (8, 9, 10, 11) else DONE

    outcomes, _, blocklisted = play(behave, ["small", "large"], [(cell,) for cell in range(20)])
    assert (failed(outcomes), blocklisted) == ([], [])


@pytest.mark.parametrize("fault", [FAILED, DIES])
def test_one_cell_of_a_job_does_not_fail_the_others(fault):
    outcomes, _, _ = play(lambda _, cell: fault if cell == 1 else DONE, "ab", [(0, 1, 2), (3, 4)])
    assert (len(outcomes), failed(outcomes)) == (5, [1])


def test_a_death_in_a_stacked_job_is_not_held_against_the_worker():
    _, _, blocklisted = play(lambda _, cell: DIES if cell == 0 else DONE, "ab", [tuple(range(6))])
    assert blocklisted == []


def test_on_one_machine_an_error_is_not_run_again():
    outcomes, taken, _ = play(lambda _, cell: FAILED if cell < 3 else DONE, "ab", is_uniform=True)
    assert (failed(outcomes), taken.total()) == ([0, 1, 2], 12)


def test_cells_that_ended_before_the_cluster_was_lost_are_kept():
    class Vanishing(Simulated):
        def workers(self):
            if self.taken and not self.busy:
                raise ConnectionError
            return super().workers()

    outcomes = run_jobs([(0,), (1,)], Vanishing(lambda *_: DONE, "a", {}, False), print)
    assert next(outcomes) == (0, DONE)
    with pytest.raises(ConnectionError):
        next(outcomes)
