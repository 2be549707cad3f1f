"""A pymoo algorithm in a study: run seed by seed, and stored like the others."""

import math
from collections.abc import Callable, Sequence
from importlib import metadata
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchpps.engine.settings import checked_settings
from torchpps.engine.snapshots import mean_violation
from torchpps.interop.pymoo.rival_problem import RivalProblem
from torchpps.problem.evaluator import Evaluator
from torchpps.problem.problem import Problem
from torchpps.problem.space import Space
from torchpps.results.history import Snapshot, make_history
from torchpps.results.result import Result, make_result
from torchpps.results.run import Outputs, Run, Solutions, best_solutions, make_run
from torchpps.results.value_warnings import value_warnings
from torchpps.user_warnings import warn

if TYPE_CHECKING:
    from torchpps.interop.pymoo.run import Progress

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
        """Those that its result will have. `options` are some of `minimize`'s."""
        settings = checked_settings(problem, self.description, **options)
        settings["versions"]["pymoo"] = metadata.version("pymoo")
        _space(problem, settings)  # Refuses bounds that the dtype cannot hold.
        return settings | {"autograd": False}

    def minimize(self, problem: Problem, report: Callable[[float], None], **options: Any) -> Result:
        """`report` is told now and then the evaluations used, as a mean over the seeds."""
        from torchpps.interop.pymoo.run import PymooRun

        settings = self.settings(problem, **options)
        seeds, budget, steps = settings["seeds"], settings["evaluations"], settings["snapshots"]
        marks = sorted({math.ceil(budget * step / steps) for step in range(steps + 1)})
        evaluator = Evaluator(problem, _space(problem, settings), self.description["name"])
        met, endings, trails = RivalProblem(evaluator), [], []
        for place, seed in enumerate(seeds):
            run, trail, met.sizes = PymooRun(met, budget), [], None
            for progress in run.progress(self._algorithm, seed, marks):
                report((place * budget + progress.evaluations) / len(seeds))
                trail.append(_snapshot(met, progress))
            endings.append((seed, progress, run.invalid, met.sizes))
            trails.append(trail)
        runs = [_run(met, *ending) for ending in endings]
        history = make_history(_side_by_side(trails, met.spec.objectives), met.scoring)
        result = make_result(runs, settings, history, "budget")
        if found := "; ".join(value_warnings(result).values()):
            warn(f"{problem.name}: {found}")
        return result


def _space(problem: Problem, settings: dict[str, Any]) -> Space:
    return Space(problem, getattr(torch, settings["dtype"]), torch.device(settings["device"]))


def _run(met: RivalProblem, seed: int, last: "Progress", invalid: int, sizes: Tensor | None) -> Run:
    best = best_solutions(met.found(last.optimum), met.scoring)
    sizes = best.f.new_zeros(len(met.spec.constraints)) if sizes is None else sizes
    outputs = Outputs(met.spec, best.outputs, sizes)
    return make_run(seed, Solutions(*best[:3]), last.evaluations, invalid, outputs)


def _snapshot(met: RivalProblem, progress: "Progress") -> Snapshot:
    """Of one run, without an axis of runs and without padding."""
    best = best_solutions(met.found(progress.optimum), met.scoring)
    shown = met.found(progress.population)
    curves = {
        "feasible_fraction": best.f.new_tensor(progress.feasible_fraction),
        "mean_violation": mean_violation(shown.violation),
    }
    front = best.f[best.violation == 0]
    return Snapshot(progress.evaluations, front, curves, shown.f.clone(), shown.violation.clone())


def _side_by_side(trails: Sequence[Sequence[Snapshot]], objectives: int) -> list[Snapshot]:
    """The snapshots of single runs as those of all. Each is dated by the run that spent most."""
    fronts = _padded([each.fronts for trail in trails for each in trail], math.nan, objectives)
    f = _padded([each.population_f for each in trails[0]], math.inf, objectives)
    violation = _padded([each.population_violation for each in trails[0]], math.inf)
    snapshots = {}
    for step, same_step in enumerate(zip(*trails, strict=True)):
        used = max(each.evaluations for each in same_step)
        curves = {
            name: torch.stack([each.diagnostics[name] for each in same_step])
            for name in same_step[0].diagnostics
        }
        snapshots[used] = Snapshot(used, fronts[step :: len(f)], curves, f[step], violation[step])
    return list(snapshots.values())


def _padded(tensors: list[Tensor], value: float, *width: int) -> Tensor:
    """Stacked, each with as many rows as the longest, and at least one."""
    blank = tensors[0].new_full((1, *width), value)
    rows = [each if len(each) else blank for each in tensors]
    return pad_sequence(rows, batch_first=True, padding_value=value)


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
