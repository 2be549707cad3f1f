"""Makes the yardsticks, by solving a case exactly or by running pymoo's NSGA-II on it."""

from dataclasses import replace
from typing import Any

import moocore
import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.core.repair import Repair
from pymoo.operators.crossover.pntx import TwoPointCrossover
from pymoo.operators.crossover.sbx import SBX
from pymoo.operators.mutation.bitflip import BitflipMutation
from pymoo.operators.mutation.pm import PM
from pymoo.operators.repair.rounding import RoundingRepair
from pymoo.operators.sampling.rnd import BinaryRandomSampling, IntegerRandomSampling
from pymoo.optimize import minimize

import torchpps as tp

from .case import Case
from .yardstick import Yardstick

RIVAL_SEEDS = range(5)
FAILED = 1e30


def against_exact(case: Case) -> Yardstick:
    front = case.solve()
    scale = Yardstick(front.min(0).tolist(), front.max(0).tolist(), 1.5, [], case.evaluations)
    return replace(scale, figures=[scale.figure(front)], exact=scale.figure(front))


def against_rival(case: Case) -> Yardstick:
    """Its box spans NSGA-II's merged front and the exact one, so that both have hypervolume."""
    fronts = [nsga2_front(case, seed) for seed in RIVAL_SEEDS]
    merged = np.concatenate(fronts)
    if len(merged) and merged.shape[1] > 1:
        merged = moocore.filter_dominated(merged)
    exact = case.solve() if case.solve else merged[:0]
    known = np.concatenate([merged, exact])
    if not len(known):
        raise ValueError("NSGA-II found no feasible point to set the scale; give the case a solve")
    scale = Yardstick(known.min(0).tolist(), known.max(0).tolist(), 1.2, [], case.evaluations)
    return replace(scale, figures=[scale.figure(f) for f in fronts], exact=scale.figure(exact))


def nsga2_front(case: Case, seed: int) -> np.ndarray:
    """The objectives of the feasible non-dominated points that NSGA-II ends with."""
    population = 100 if case.evaluations >= 2000 else 20
    problem = _ForPymoo(case.problem)
    algorithm = NSGA2(pop_size=population, **_operators(case.problem))
    found = minimize(problem, algorithm, ("n_eval", case.evaluations), seed=seed).F
    return np.empty((0, problem.n_obj)) if found is None else found.reshape(-1, problem.n_obj)


def _operators(problem: tp.Problem) -> dict[str, Any]:
    """pymoo's usual operators for binary and for integer variables, or else its defaults."""
    if len(problem.integers) < problem.variables:
        return {"repair": _RoundSome(list(problem.integers))} if problem.integers else {}
    if (problem.lower == 0).all() and (problem.upper == 1).all():
        return {
            "sampling": BinaryRandomSampling(),
            "crossover": TwoPointCrossover(),
            "mutation": BitflipMutation(),
        }
    rounded = {"prob": 1.0, "eta": 3.0, "vtype": float, "repair": RoundingRepair()}
    return {
        "sampling": IntegerRandomSampling(),
        "crossover": SBX(**rounded),
        "mutation": PM(**rounded),
    }


class _RoundSome(Repair):
    def __init__(self, columns: list[int]) -> None:
        super().__init__()
        self.columns = columns

    def _do(self, problem: Problem, x: np.ndarray, **_: Any) -> np.ndarray:
        x[:, self.columns] = x[:, self.columns].round()
        return x


class _ForPymoo(Problem):
    """NSGA-II reads only the total violation. A point that gives NaN is the most violated."""

    def __init__(self, problem: tp.Problem) -> None:
        lower, upper = np.array(problem.lower.tolist()), np.array(problem.upper.tolist())
        objectives = problem.evaluate(upper).f.shape[-1]
        super().__init__(n_var=len(lower), n_obj=objectives, n_ieq_constr=1, xl=lower, xu=upper)
        self.ours = problem

    def _evaluate(self, x: np.ndarray, out: dict[str, Any], *_: Any, **__: Any) -> None:
        evaluation = self.ours.evaluate(x.astype(float))
        f, violation = evaluation.f.numpy(), evaluation.violation.numpy()[:, None]
        valid = np.isfinite(f + violation).all(axis=1, keepdims=True)
        out["F"], out["G"] = np.where(valid, f, FAILED), np.where(valid, violation, FAILED)
