"""The policy alone, on a clock of ticks: a worker fails at once, and takes a while to finish."""

from collections import Counter

import pytest

from torchpps.study.execution.job import CellOutcome
from torchpps.study.execution.scheduler import Dispatch, Worker

DONE, FAILED, DIES = CellOutcome(b"result"), CellOutcome(None, "it raised"), None


def play(behave, workers, tasks=None, joins=None):
    """Each cell's outcome, each worker's number of tasks, and the names of the shunned."""
    dispatch = Dispatch(tasks or [(cell,) for cell in range(12)])
    ended, taken, busy = [], Counter(), {}
    for tick in range(2000):
        present = [Worker(name, name[0]) for name in workers if tick >= (joins or {}).get(name, 0)]
        for worker, (due, outcomes) in list(busy.items()):
            if due <= tick:
                del busy[worker]
                if DIES in outcomes:
                    dispatch.lose(worker)
                else:
                    ended += dispatch.end(worker, outcomes)
        ended += dispatch.give_up(present)
        if dispatch.is_done:
            assert len(dict(ended)) == len(ended)
            return dict(ended), taken, [worker.name for worker in dispatch.shunned]
        for worker, task in dispatch.assign(present).items():
            taken[worker.name] += 1
            outcomes = [behave(worker.name, cell) for cell in task]
            busy[worker] = tick + (10 if DONE in outcomes else 1), outcomes
    pytest.fail("the study never ended")


def failed(outcomes):
    return sorted(cell for cell, outcome in outcomes.items() if outcome != DONE)


@pytest.mark.parametrize("fault", [FAILED, DIES])
@pytest.mark.parametrize("bad", [["b"], [f"b{gpu}" for gpu in range(3)]])
def test_bad_workers_cost_no_cell_and_are_soon_left_out(fault, bad):
    outcomes, taken, shunned = play(lambda name, _: fault if name in bad else DONE, [*bad, "good"])
    assert (len(outcomes), failed(outcomes), sorted(shunned)) == (12, [], bad)
    assert max(taken[name] for name in bad) == 2


def test_a_sound_worker_that_joins_late_gets_the_failed_cells():
    outcomes, _, _ = play(lambda name, _: FAILED if name == "b" else DONE, "bg", joins={"g": 5})
    assert (len(outcomes), failed(outcomes)) == (12, [])


@pytest.mark.parametrize("workers", ["a", "ab", "abcdefgh", [f"a{core}" for core in range(8)]])
def test_a_faulty_cell_fails_alone_and_no_worker_is_blamed(workers):
    outcomes, _, shunned = play(lambda _, cell: FAILED if cell < 3 else DONE, workers)
    assert (len(outcomes), failed(outcomes), shunned) == (12, [0, 1, 2], [])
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

    outcomes, _, shunned = play(behave, ["small", "large"], [(cell,) for cell in range(20)])
    assert (failed(outcomes), shunned) == ([], [])


@pytest.mark.parametrize("fault", [FAILED, DIES])
def test_one_cell_of_a_task_does_not_fail_the_others(fault):
    outcomes, _, _ = play(lambda _, cell: fault if cell == 1 else DONE, "ab", [(0, 1, 2), (3, 4)])
    assert (len(outcomes), failed(outcomes)) == (5, [1])
