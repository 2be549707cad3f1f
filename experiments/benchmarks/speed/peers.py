"""NSGA-II on LIR-CMOP7 in other libraries, each set up in the fastest way that it offers.

All get the one batched function below. EvoMO has a LIR-CMOP7 of its own, but it numbers the
variables from another base and so is a different problem.
"""

import functools
import math
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from benchmarks.speed.timing import Job, must_compile, seconds

# Runs a job with a seed. Returns the variables and objectives of its last population or front.
Solver = Callable[[Job, int], tuple[Any, Any]]


class LIRCMOP7:
    """For numpy arrays, or for tensors on `device`. Constraints are met at or below 0."""

    def __init__(self, variables: int, device: str | None = None) -> None:
        self._uses_torch = device is not None
        j = np.arange(2, variables + 1)
        ellipses = np.array([[1.2, 2.25, 3.5], [2, 2.5, 2.5], [6, 12, 10]])
        constants = [math.pi / 2 * j / variables, math.pi / 2 * (j % 2 == 0), *ellipses]
        if self._uses_torch:
            constants = [torch.tensor(c, dtype=torch.float32, device=device) for c in constants]
        self._rates, self._phases, self._centres, self._widths, self._lengths = constants

    def objectives(self, x: Any) -> Any:
        library = torch if self._uses_torch else np
        gaps = (x[:, 1:] - library.sin(x[:, :1] * self._rates + self._phases)) ** 2
        first = x[:, 0] + 10 * gaps[:, 1::2].sum(1)
        second = 1 - library.sqrt(x[:, 0]) + 10 * gaps[:, ::2].sum(1)
        return library.stack([first, second], 1) + 0.7057

    def constraints(self, f: Any) -> Any:
        along = (f[:, :1] + f[:, 1:] - 2 * self._centres) / self._widths
        across = (f[:, 1:] - f[:, :1]) / self._lengths
        return 0.1 - (along**2 + across**2) / 2


def evomo_solver(job: Job) -> Solver:
    """The whole step, evaluation included, is compiled, as EvoMO's README does it."""
    from evomo.algorithms import NSGA2
    from evomo.workflows import UnifiedWorkflow
    from evox.core import Problem

    function, device = LIRCMOP7(job.variables, job.device), torch.device(job.device)

    class Constrained(Problem):
        def evaluate(self, x: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
            f = function.objectives(x)
            return f, function.constraints(f).relu()

    lower = torch.zeros(job.variables, device=device)
    algorithm = NSGA2(job.population, 2, lower, lower + 1, device=device)
    workflow = UnifiedWorkflow(algorithm, Constrained(), device=device)
    step = torch.compile(workflow.step)

    def solve(job: Job, seed: int) -> tuple[Any, Any]:
        # A new workflow would be compiled anew, so this one is restarted.
        torch.manual_seed(seed)
        state = workflow.algorithm
        state.pop = torch.rand_like(state.pop)
        workflow.init_step()
        for _ in range(job.generations - 1):
            step()
        return state.pop, state.fit

    with must_compile():
        solve(replace(job, generations=5), 0)
    return solve


def genoxide_solver(job: Job) -> Solver:
    """It does not evaluate a child that copies its parent, which saves it a few evaluations."""
    import genoxide

    function = LIRCMOP7(job.variables)

    def evaluate(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        f = function.objectives(x)
        return f, np.maximum(function.constraints(f), 0).sum(1)

    def solve(job: Job, seed: int) -> tuple[Any, Any]:
        algorithm = genoxide.Nsga2(
            genoxide.Real((0.0, 1.0), length=job.variables),
            objectives=["minimize", "minimize"],
            population_size=job.population,
            crossover=genoxide.SimulatedBinaryCrossover(),
            # A rate is faster than its other choice, a fixed count of mutated variables.
            mutation=genoxide.PolynomialMutation(rate=1 / job.variables),
            eliminate_duplicates=False,
            seed=seed,
        )
        last = algorithm.run(evaluate, generations=job.generations - 1, batch=True)
        return last.front_genomes, last.front_objectives

    return solve


def pymoo_solver(job: Job) -> Solver:
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    function = LIRCMOP7(job.variables)

    class Constrained(Problem):
        def _evaluate(self, x: np.ndarray, out: dict[str, Any], *_: Any, **__: Any) -> None:
            out["F"] = function.objectives(x)
            out["G"] = function.constraints(out["F"])

    def solve(job: Job, seed: int) -> tuple[Any, Any]:
        problem = Constrained(n_var=job.variables, n_obj=2, n_ieq_constr=3, xl=0.0, xu=1.0)
        # The search for duplicates is slow, and nobody else makes one.
        algorithm = NSGA2(pop_size=job.population, eliminate_duplicates=False)
        last = minimize(problem, algorithm, ("n_gen", job.generations), seed=seed).pop
        return last.get("X"), last.get("F")

    return solve


def pygmo_solver(job: Job) -> Solver:
    import pygmo

    function, variables = LIRCMOP7(job.variables), job.variables

    class Unconstrained:
        def batch_fitness(self, x: np.ndarray) -> np.ndarray:
            return function.objectives(x.reshape(-1, variables)).ravel()

        fitness = batch_fitness

        def get_bounds(self) -> tuple[list[float], list[float]]:
            return [0.0] * variables, [1.0] * variables

        def get_nobj(self) -> int:
            return 2

    def solve(job: Job, seed: int) -> tuple[Any, Any]:
        batched = pygmo.bfe(pygmo.member_bfe())
        algorithm = pygmo.nsga2(gen=job.generations - 1, m=1 / variables, seed=seed)
        algorithm.set_bfe(batched)
        first = pygmo.population(Unconstrained(), job.population, b=batched, seed=seed)
        last = pygmo.algorithm(algorithm).evolve(first)
        return last.get_x(), last.get_f()

    return solve


def puggles_solver(job: Job) -> Solver:
    import puggles

    function = LIRCMOP7(job.variables)

    def solve(job: Job, seed: int) -> tuple[Any, Any]:
        problem = puggles.Problem(
            job.variables,
            2,
            [puggles.Real(0.0, 1.0)] * job.variables,
            direction=[-1, -1],
            batch_objective_function=lambda x: function.objectives(np.array(x)).tolist(),
        )
        algorithm = puggles.NSGAII(problem, population_size=job.population, seed=seed)
        algorithm.run(job.population * job.generations)
        last = algorithm.get_population()
        return [each.variables for each in last], [each.objectives for each in last]

    return solve


class Peer(NamedTuple):
    label: str
    build: Callable[[Job], Solver]
    has_constraints: bool
    share: float  # Of the budget: the slow ones would take minutes over all of it.


PEERS = {
    "genoxide": Peer("genoxide", genoxide_solver, has_constraints=True, share=1),
    "evomo": Peer("EvoMO, compiled", evomo_solver, has_constraints=True, share=1),
    "pymoo": Peer("pymoo", pymoo_solver, has_constraints=True, share=0.2),
    "pygmo": Peer("pygmo", pygmo_solver, has_constraints=False, share=0.2),
    "puggles": Peer("puggles", puggles_solver, has_constraints=False, share=1),
}


def warm_up(name: str, job: Job) -> None:
    """Readies a peer in this worker process."""
    torch.set_num_threads(job.cores)
    os.environ["RAYON_NUM_THREADS"] = str(job.cores)  # For the peers that are written in Rust.
    _solver(name, job)(replace(job, generations=5), 0)


def time_peer(name: str, job: Job, seed: int) -> float:
    """Seconds of one run, after `warm_up`."""
    solve = _solver(name, job)
    with torch.compiler.set_stance("fail_on_recompile"):
        return seconds(lambda: solve(job, seed), job.device)


@functools.cache
def _solver(name: str, job: Job) -> Solver:
    return PEERS[name].build(job)
