"""A pymoo algorithm in a study: run seed by seed, and stored like the others."""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from importlib import metadata
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchpps.algorithms.nsga2 import NSGA2CDP
from torchpps.engine import reporting
from torchpps.engine.course import Course
from torchpps.engine.outcome import flip_maximized, outcome_of
from torchpps.problem.problem import Problem, known_front
from torchpps.results.history import Snapshot, make_history
from torchpps.results.result import Result, make_result
from torchpps.results.run import Solutions, best_solutions, make_run
from torchpps.results.scoring import Scoring

if TYPE_CHECKING:
    from torchpps.study.pymoo_run import Batch, Stage

_SNAPSHOT_STEPS = 20
_OPERATORS = ("crossover", "mutation")
# pymoo's bookkeeping, and what a study sets itself.
_NO_PARAMETERS = {"pop_size", "seed", "verbose", "save_history", "is_initialized", "name", "vtype"}


class Rival:
    """`digest` is that of the file that defines the algorithm.

    Attributes:
        description: What stored files record of it.
    """

    def __init__(self, algorithm: Any, digest: str | None) -> None:
        if isinstance(algorithm, type):
            raise TypeError(f"give an instance, such as {algorithm.__name__}(pop_size=100)")
        if algorithm.is_initialized:
            raise ValueError("this pymoo algorithm has already run; give a new instance")
        self._algorithm = algorithm
        self.description = {
            "name": f"pymoo {type(algorithm).__name__}",
            "population": int(getattr(algorithm, "pop_size", None) or 1),
            "archive": algorithm.archive is not None or hasattr(algorithm, "archive_size"),
            **_parameters(algorithm),
            **({"source": digest} if digest else {}),
        }

    def settings(self, problem: Problem, **options: Any) -> dict[str, Any]:
        """Those that its result will have. `options` are seeds, evaluations, device and dtype."""
        return self._course(problem, **options).settings

    def minimize(self, problem: Problem, report: Callable[[float], None], **options: Any) -> Result:
        """`report` is told now and then the evaluations used, as a mean over the seeds."""
        from torchpps.study.pymoo_run import PymooRun

        course = self._course(problem, **options)
        seeds, budget = course.settings["seeds"], course.settings["evaluations"]
        marks = [math.ceil(budget * step / _SNAPSHOT_STEPS) for step in range(_SNAPSHOT_STEPS + 1)]
        bridge, runs, trails = _Bridge(course), [], []
        for place, seed in enumerate(seeds):
            run, trail = PymooRun(bridge.box, bridge.evaluate, budget), []
            for stage in run.stages(self._algorithm, seed, marks):
                report((place * budget + stage.evaluations) / len(seeds))
                trail.append(bridge.snapshot(stage))
            runs.append(make_run(seed, bridge.best(stage.optimum), run.used, run.invalid))
            trails.append(trail)
        history = make_history(_side_by_side(trails), bridge.scoring)
        result = make_result(runs, copy.deepcopy(course.settings), history)
        if concerns := reporting.concerns(result):
            warnings.warn(f"{problem.name}: {'; '.join(concerns)}", RuntimeWarning, stacklevel=2)
        return result

    def _course(self, problem: Problem, **options: Any) -> Course:
        """It checks the options and lays out the search space, and is never run."""
        stand_in = NSGA2CDP(population=max(2, self.description["population"]))
        course = Course(problem, stand_in, compile=False, initial=None, **options)
        course.settings["algorithm"] = self.description
        course.settings["versions"]["pymoo"] = metadata.version("pymoo")
        return course


class _Bridge:
    """Evaluates pymoo's points as the engine would. A record is a point's x, f and violation."""

    scoring: Scoring

    def __init__(self, course: Course) -> None:
        self._problem, self._space = course.problem, course.search.space
        self.box = _array(self._space.lower), _array(self._space.upper)

    def evaluate(self, points: np.ndarray) -> "Batch":
        from torchpps.study.pymoo_run import Batch

        lower = self._space.lower
        searched = torch.from_numpy(points.clip(*self.box)).to(lower.dtype).to(lower.device)
        x = self._space.decode(searched[None])
        outcome = outcome_of(self._problem.evaluate(x), x, self._problem.maximize)
        f, violation = outcome.f[0].T, outcome.misses[0].sum(-1)
        is_valid = f.isfinite().all(-1) & violation.isfinite()
        # pymoo has one fixed tolerance, so an equality reaches it as |value| <= the problem's own.
        is_equality, tolerance = outcome.equalities()
        g = torch.where(is_equality, outcome.constraints.abs() - tolerance, outcome.constraints)
        own = flip_maximized(f.masked_fill(~is_valid[:, None], torch.inf), self._problem.maximize)
        records = torch.cat([x[0], own, violation.masked_fill(~is_valid, torch.inf)[:, None]], -1)
        if not hasattr(self, "scoring"):
            self.scoring = _scoring(self._problem, f.shape[1])
        return Batch(_array(f), _array(g[0]), is_valid.cpu().numpy(), _array(records))

    def best(self, records: np.ndarray) -> Solutions:
        found = self._solutions(records)
        is_valid = found.violation < torch.inf
        return best_solutions(Solutions(*(values[is_valid] for values in found)), self.scoring)

    def snapshot(self, stage: "Stage") -> Snapshot:
        """Of one run, without an axis of runs."""
        best, population = self.best(stage.optimum), self._solutions(stage.population)
        share = (population.violation == 0).to(best.f.dtype).mean()
        return Snapshot(
            stage.evaluations,
            best.f[best.violation == 0],
            {"feasible_fraction": share},
            population.f,
            population.violation,
        )

    def _solutions(self, records: np.ndarray) -> Solutions:
        values, count = torch.from_numpy(records).to(self._space.lower.dtype), len(self.box[0])
        return Solutions(values[:, :count], values[:, count:-1], values[:, -1])


def _scoring(problem: Problem, objectives: int) -> Scoring:
    names = problem.objective_names or tuple(f"f{i + 1}" for i in range(objectives))
    stated = problem.reference_point
    point = None if stated is None else problem.lower.new_tensor(stated)
    return Scoring(names, problem.maximize, known_front(problem), point)


def _side_by_side(trails: Sequence[Sequence[Snapshot]]) -> list[Snapshot]:
    """The snapshots of single runs as those of all, padded to one size."""
    each_front = [snapshot.fronts for trail in trails for snapshot in trail]
    _, *fronts = _padded([trails[0][0].population_f[:1], *each_front], math.nan)
    f = _padded([snapshot.population_f for snapshot in trails[0]], math.inf)
    violation = _padded([snapshot.population_violation for snapshot in trails[0]], math.inf)
    snapshots = {}
    for step, moment in enumerate(zip(*trails, strict=True)):
        used = max(snapshot.evaluations for snapshot in moment)
        shares = torch.stack([snapshot.diagnostics["feasible_fraction"] for snapshot in moment])
        together = torch.stack(fronts[step :: len(trails[0])])
        snapshots[used] = Snapshot(
            used, together, {"feasible_fraction": shares}, f[step], violation[step]
        )
    return list(snapshots.values())


def _padded(tensors: list[Tensor], value: float) -> Tensor:
    return pad_sequence(tensors, batch_first=True, padding_value=value)


def _parameters(algorithm: Any) -> dict[str, Any]:
    """Its numbers, flags and words, and those of its operators."""
    found = _plain_attributes(algorithm)
    for role in _OPERATORS:
        if (operator := getattr(getattr(algorithm, "mating", None), role, None)) is not None:
            found[role] = type(operator).__name__
            found |= {f"{role}_{key}": value for key, value in _plain_attributes(operator).items()}
    return {key: value for key, value in found.items() if key not in ("population", "archive")}


def _plain_attributes(owner: Any) -> dict[str, Any]:
    found = {}
    for name, given in vars(owner).items():
        value = getattr(given, "value", given)  # pymoo wraps a parameter that it can tune.
        value = value.item() if isinstance(value, np.generic) else value
        is_plain = isinstance(value, int | str) or (
            isinstance(value, float) and math.isfinite(value)
        )
        if is_plain and name not in _NO_PARAMETERS and not name.startswith("_"):
            found[name] = value
    return found


def _array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy()
