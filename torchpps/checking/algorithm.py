"""Tries an algorithm against the engine's rules, and says which one it breaks."""

import contextlib
import re
import tempfile
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchpps.algorithms import base, description, get_algorithm, steps
from torchpps.algorithms.auto.algorithm import without_surrogate
from torchpps.algorithms.base import Algorithm
from torchpps.checking import recording
from torchpps.engine.optimizer import Engine
from torchpps.ops import fronts
from torchpps.ops.tree import first_difference, map_tensors
from torchpps.problem.evaluation import Evaluation
from torchpps.problem.problem import Problem
from torchpps.toolkit.context import State

_GENERATIONS = 8
_SEEDS = [3, 4, 5]
_MIXED_DEVICES = re.compile(r"\bcpu\b.*\bmeta\b|\bmeta\b.*\bcpu\b|same device", re.IGNORECASE)
_PACKAGE = Path(__file__).parent.parent


def check_algorithm(algorithm: Algorithm | str, *, objectives: int = 2) -> None:
    """Raise a `ValueError` that names the first rule of the engine that `algorithm` breaks.

    It runs a few generations on a small constrained problem with that many `objectives`, on the
    CPU. The rules are: fixed shapes, children within the bounds, the same numbers from the same
    seed, alone or in a batch, resumed or unbroken, and no host synchronization.
    If all are kept, it prints a line that says so.
    """
    if not isinstance(algorithm, Algorithm):
        algorithm = get_algorithm(algorithm)
    trial = _Trial(without_surrogate(algorithm), objectives)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        for rule in (trial.shapes, trial.seeds, trial.batches, trial.resuming, trial.devices):
            rule()
    print(f"{description.name_of(trial.algorithm)} keeps every rule of the engine")


class _Trial:
    def __init__(self, algorithm: Algorithm, objectives: int) -> None:
        def function(x: Tensor) -> Evaluation:
            f = [(x - centre).square().sum(1) for centre in range(objectives)]
            return Evaluation(f, le=1 - x[:, 0] - x[:, 1], eq=x[:, 2] - x[:, 3], tolerance=1.0)

        self.algorithm = algorithm
        self._problem = Problem(function, [-2, 0, 1, 0, -3], [3, 2, 4, 5, -1])
        # An algorithm's sizes may follow its budget, so this only aims at a few generations.
        first, later = algorithm.batch_sizes(5, 1000)
        self._budget = first + _GENERATIONS * later * max(base.design(algorithm, 5, 1000).costs)

    def shapes(self) -> None:
        for dtype in ("float64", "float32"):
            with self._rule("on shapes and bounds", ValueError, TypeError):
                self._run(self._engine(_SEEDS, dtype))

    def seeds(self) -> None:
        first, again = (self._run(self._engine(_SEEDS)) for _ in range(2))
        if name := first_difference(first, again):
            raise self._broken(
                "that a seed repeats",
                f"two calls with the same seeds differ in {name}. Draw from toolkit.Random, "
                "not from torch's or numpy's generator, and keep nothing outside the memory",
            )

    def batches(self) -> None:
        together = self._run(self._engine(_SEEDS))
        with self._rule("that runs are independent", Exception):
            alone = [self._run(self._engine([seed])) for seed in _SEEDS]
        if name := first_difference(together, map_tensors(lambda *runs: torch.cat(runs), *alone)):
            raise self._broken(
                "that runs are independent",
                f"a seed gives another {name} alone than in a batch. Do not reduce over the first "
                "axis or pick one run's values. On the CPU, pow, matrix products and sums over any "
                "axis but the last also round by position",
            )

    def resuming(self) -> None:
        unbroken = self._run(self._engine(_SEEDS))
        with tempfile.TemporaryDirectory() as folder, self._rule("that a run resumes", Exception):
            path = Path(folder, "checkpoint")
            self._run(self._engine(_SEEDS, checkpoint=path), _GENERATIONS // 2)
            resumed = self._run(self._engine(_SEEDS, checkpoint=path))
        if name := first_difference(unbroken, resumed):
            raise self._broken(
                "that a run resumes",
                f"after a checkpoint, {name} differs from an unbroken run's. All that lasts from "
                "one generation to the next must be in the memory",
            )
        engine = self._engine(_SEEDS)
        held = self._run(engine, 2)
        before = map_tensors(torch.clone, held)
        self._run(engine, 3)
        if name := first_difference(before, held):
            raise self._broken(
                "that a run resumes",
                f"a step changes {name} in place, so a checkpoint after Ctrl-C would hold half a "
                "generation. Make new tensors",
            )

    def devices(self) -> None:
        """Replays a generation on meta tensors, which hold no values and are not on the CPU."""
        engine, calls = self._engine(_SEEDS), {}  # type: ignore[var-annotated]
        self._run(engine, 1)
        with recording.calls_of({"ask": steps.ask, "tell": steps.tell}, calls):
            self._run(engine, 2)
        try:
            with fronts.never_waiting():
                for call in calls.values():
                    call.on(torch.device("meta"))
        except Exception as error:
            if _MIXED_DEVICES.search(str(error)):
                rule = "that all tensors are on one device"
                advice = "Give each new tensor device=context.lower.device, or it fails on a GPU"
                raise self._broken(rule, _place(error) + advice) from error
            advice = (
                "On a GPU that would wait or fail. Use torch.where in place of `if`, `item`, "
                "`tolist` or a mask as an index, and give new tensors device=context.lower.device"
            )
            rule = "that the host does not wait for the device"
            raise self._broken(rule, f"{_detail(error)}. {advice}") from error

    def _engine(self, seeds: list[int], dtype: str = "float32", **options: Any) -> Engine:
        options |= {"seeds": seeds, "evaluations": self._budget, "device": "cpu", "dtype": dtype}
        return Engine(self._problem, self.algorithm, **options)

    def _run(self, engine: Engine, generations: int | None = None) -> State:
        while not engine.done and engine.generation != generations:
            engine.tell(self._problem.evaluate(engine.ask()))
        engine.save()
        return engine.told().runs

    @contextlib.contextmanager
    def _rule(self, rule: str, *errors: type[Exception]) -> Iterator[None]:
        try:
            yield
        except errors as error:
            raise self._broken(rule, _detail(error)) from error

    def _broken(self, rule: str, detail: str) -> ValueError:
        return ValueError(f"{description.name_of(self.algorithm)} breaks the rule {rule}: {detail}")


def _detail(error: Exception) -> str:
    return f"{_place(error)}{str(error).splitlines()[0].rstrip('.')}"


def _place(error: Exception) -> str:
    """The last line of the user's own code on the way to `error`."""
    libraries = _PACKAGE, Path(torch.__file__).parent, Path(contextlib.__file__)
    frames = traceback.extract_tb(error.__traceback__)
    own = [f for f in frames if not any(map(Path(f.filename).is_relative_to, libraries))]
    return f"in {own[-1].name}, line {own[-1].lineno}: " if own else ""
