"""One seed of a pymoo algorithm on one of our problems. Only this module imports pymoo."""

import contextlib
import copy
import random
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from pymoo.core.problem import Problem as PymooProblem  # type: ignore[import-untyped]

# pymoo's sorting and scaling cannot take NaN or infinity, so it sees this for an invalid point.
_WORST = 1e100
# Under this key each of pymoo's individuals carries what a result needs of it.
_RECORD = "torchpps"
_MOST_IDLE_STEPS = 1000


class Batch(NamedTuple):
    """Evaluated points, with a row for each."""

    f: np.ndarray  # Minimized.
    g: np.ndarray  # Met at 0 or below.
    is_valid: np.ndarray
    records: np.ndarray


class Stage(NamedTuple):
    """A run after one of its generations, as the records of its points."""

    evaluations: int
    optimum: np.ndarray
    population: np.ndarray


class _Spent(Exception):
    pass


class _Reshaped(Exception):
    pass


class PymooRun:
    """It ends before the first batch that the budget has no room for.

    Attributes:
        used: The evaluations so far.
        invalid: How many of them gave NaN or an infinite value.
    """

    def __init__(
        self,
        box: tuple[np.ndarray, np.ndarray],
        evaluate: Callable[[np.ndarray], Batch],
        budget: int,
    ) -> None:
        self.used = self.invalid = 0
        self._box, self._evaluate, self._budget = box, evaluate, budget
        self._unseen: tuple[np.ndarray, Batch] | None = None

    def stages(self, template: Any, seed: int, marks: list[int]) -> Iterator[Stage]:
        """The first generation that reaches each of `marks`, or else the last one."""
        waiting, last = list(marks), None
        with _keeping_generators(), contextlib.suppress(_Spent):
            for algorithm in self._generations(template, seed % 2**32):
                last = _stage(algorithm, self.used)
                while waiting and waiting[0] <= self.used:
                    del waiting[0]
                    yield last
        if last is None:
            raise ValueError(
                f"evaluations={self._budget} does not cover its first generation; raise it"
            )
        yield from [last._replace(evaluations=self.used)] * len(waiting)

    def _generations(self, template: Any, seed: int) -> Iterator[Any]:
        """pymoo must be told the problem's sizes, and only an evaluation reveals them.

        So the run starts on a guess. If that is wrong it starts again, with its first batch kept.
        """
        try:
            algorithm = self._started(template, seed, _likely_objectives(template), 0)
        except _Reshaped as reshaped:
            algorithm = self._started(template, seed, *reshaped.args)
        yield algorithm
        idle = 0
        while algorithm.has_next() and idle < _MOST_IDLE_STEPS:
            generation, used = algorithm.n_iter, self.used
            algorithm.next()
            idle = idle + 1 if self.used == used else 0
            if algorithm.n_iter != generation:
                yield algorithm

    def _started(self, template: Any, seed: int, objectives: int, constraints: int) -> Any:
        random.seed(seed)
        np.random.seed(seed)
        problem = _Problem(self._values, objectives, constraints, *self._box)
        algorithm = copy.deepcopy(template)
        algorithm.setup(problem, termination=("n_eval", self._budget), seed=seed)
        algorithm.next()
        return algorithm

    def _values(self, x: np.ndarray, sizes: tuple[int, int]) -> dict[str, np.ndarray]:
        unseen, self._unseen = self._unseen, None
        if unseen is not None and np.array_equal(unseen[0], x):
            batch = unseen[1]
        elif self.used + len(x) > self._budget:
            raise _Spent
        else:
            batch = self._evaluate(x)
            self.used += len(x)
            self.invalid += int((~batch.is_valid).sum())
        if (found := (batch.f.shape[1], batch.g.shape[1])) != sizes:
            if self.used > len(x):
                raise ValueError("the function's objectives or constraints changed in number")
            self._unseen = x.copy(), batch
            raise _Reshaped(*found)
        f, g = (np.where(batch.is_valid[:, None], each, _WORST) for each in (batch.f, batch.g))
        return {"F": f, "G": g.clip(-_WORST, None), _RECORD: batch.records}


class _Problem(PymooProblem):
    def __init__(
        self, values: Any, objectives: int, constraints: int, lower: np.ndarray, upper: np.ndarray
    ) -> None:
        super().__init__(len(lower), objectives, constraints, xl=lower, xu=upper, vtype=float)
        self._values = values

    def _evaluate(self, x: np.ndarray, out: dict[str, Any], *_: Any, **__: Any) -> None:
        out.update(self._values(np.asarray(x, dtype=float), (self.n_obj, self.n_ieq_constr)))

    def __deepcopy__(self, _: Any) -> "_Problem":
        return self  # A copy would have a budget of its own.


def _likely_objectives(algorithm: Any) -> int:
    if (directions := getattr(algorithm, "ref_dirs", None)) is not None:
        return directions.shape[1]
    return 1 if ".soo." in type(algorithm).__module__ else 2


def _stage(algorithm: Any, evaluations: int) -> Stage:
    def records(population: Any) -> list[np.ndarray]:
        return [] if population is None else [each.get(_RECORD) for each in population]

    optimum = records(algorithm.opt) + records(algorithm.archive)
    return Stage(evaluations, np.array(optimum), np.array(records(algorithm.pop) or optimum))


@contextlib.contextmanager
def _keeping_generators() -> Iterator[None]:
    """Some operators draw from the global generators, which are put back afterwards."""
    python, numpy = random.getstate(), np.random.get_state()
    try:
        yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
