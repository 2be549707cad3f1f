"""Clocks, and the timed forms of our own run."""

import contextlib
import statistics
import time
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeVar

import torch

import torchpps as tp
from torchpps.algorithms import get_algorithm
from torchpps.algorithms.auto.algorithm import without_surrogate
from torchpps.engine.budget import Schedule

Name = TypeVar("Name", bound=Hashable)
Sample = TypeVar("Sample")


@dataclass(frozen=True)
class Job:
    """A call of `minimize`. The first population counts as a generation."""

    problem: str = "lircmop7"
    algorithm: str = "pps-m2m"
    seeds: int = 30
    population: int = 300
    variables: int = 30
    generations: int = 1000
    device: str = "cpu"
    cores: int = 2
    instances: int = 1000  # Only for the section on instances.
    small_budget: int = 0  # Only against a release, where it replaces that of the generations.

    def arguments(self) -> dict[str, Any]:
        return {
            "problem": tp.get_problem(self.problem, variables=self.variables),
            # A short job stands for a long one, which has no surrogate.
            "algorithm": without_surrogate(
                get_algorithm(self.algorithm, population=self.population)
            ),
            "seeds": self.seeds,
            "evaluations": self.population * self.generations,
            "device": self.device,
        }

    def snapshots(self) -> set[int]:
        """The generations that also record the run's history."""
        arguments = self.arguments()
        return Schedule(arguments["algorithm"], self.variables, arguments["evaluations"]).snapshots


def clock(device: str) -> float:
    """The time, once the device has done all the work that it was given."""
    if torch.device(device).type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()


def seconds(work: Callable[[], Any], device: str = "cpu") -> float:
    started = clock(device)
    work()
    return clock(device) - started


def milliseconds_each(total_seconds: float, runs: int, generations: int) -> float:
    """Milliseconds per run and generation."""
    return 1000 * total_seconds / (runs * generations)


def interleaved(
    trials: Mapping[Name, Callable[[], Sample]], repeats: int
) -> dict[Name, list[Sample]]:
    """Each trial once a round, so that a slow spell of the machine hits all alike."""
    rounds = [{name: trial() for name, trial in trials.items()} for _ in range(repeats)]
    return {name: [each[name] for each in rounds] for name in trials}


@contextlib.contextmanager
def _strict() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*feasible", RuntimeWarning)  # Short runs may find none.
        warnings.filterwarnings("ignore", ".*front may be poor", RuntimeWarning)
        warnings.filterwarnings("error", ".*compile.*eager", RuntimeWarning)
        yield


def whole_run(job: Job, **options: Any) -> float:
    """Seconds from the call of `minimize` to its result. A fall-back to eager mode raises."""
    arguments = job.arguments()
    with _strict():
        return seconds(lambda: tp.minimize(**arguments, **options), job.device)


@contextlib.contextmanager
def must_compile() -> Iterator[None]:
    """Raises if the block compiled nothing, as when the environment switches the compiler off."""
    from torch._dynamo.utils import counters

    before = counters["stats"]["unique_graphs"]
    yield
    if counters["stats"]["unique_graphs"] == before:
        raise RuntimeError("torch.compile compiled nothing; unset what switches it off")


def typical_generation(job: Job) -> float:
    """Mean seconds of a generation of all runs, for comparing short runs.

    Start-up, snapshots and the result cost as much in a short run as in a long one. They would
    pull every ratio towards 1, so they are left out.
    """
    ends: list[float] = []
    whole_run(job, callback=lambda _: ends.append(clock(job.device)))
    return mean_step(ends, job.snapshots())


def mean_step(ends: list[float], skipped: set[int]) -> float:
    """The mean length of the generations after the first, given when each ended."""
    steps = enumerate(pairwise(ends), start=1)
    return statistics.fmean(end - start for index, (start, end) in steps if index not in skipped)


def evaluation_alone(job: Job) -> float:
    """Seconds to evaluate as many points as the job does."""
    problem = job.arguments()["problem"]
    x = torch.rand(job.seeds, job.population, job.variables, device=job.device)

    @torch.no_grad()
    def evaluate() -> None:
        for _ in range(job.generations):
            problem.evaluate(x)

    return seconds(evaluate, job.device)
