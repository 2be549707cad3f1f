"""problems/power_flow.py as a numpy black box, scored against SLSQP's front."""

import runpy
from pathlib import Path

import numpy as np

import torchpps as tp

from .case import Case
from .exact import smooth

PYPOWER_COST = 8081.526  # $/h, from runopf(case14())


def power_flow(rng: np.random.Generator) -> Case:
    """37 variables and 28 nonlinear equalities."""
    problem = runpy.run_path(str(Path(__file__).parents[3] / "problems/power_flow.py"))["problem"]
    flat_start = np.array((problem.lower + problem.upper).tolist()) / 2
    return smooth(
        problem.evaluate,
        problem.lower,
        problem.upper,
        flat_start,
        units=(2000, 9),
        evaluations=80_000,
    )


def cost_ratios(result: tp.Result) -> np.ndarray:
    """Each run's cheapest point over PYPOWER's, or infinity if the run is infeasible."""
    costs = [run.f[:, 0].min().item() if run.feasible else np.inf for run in result]
    return np.array(costs) / PYPOWER_COST


MAKERS = (power_flow,)
