"""What a user should be warned of in the way that a run went."""

from torchpps.algorithms.auto.algorithm import PPSAuto
from torchpps.algorithms.rivals.ctaea import CTAEA
from torchpps.algorithms.rivals.nsga3 import NSGA3
from torchpps.data import doubts
from torchpps.data.points import Known
from torchpps.engine.program import Program
from torchpps.engine.reporting import has_valid_evaluation
from torchpps.engine.snapshots import has_estimates
from torchpps.engine.state import OptimizerState
from torchpps.results.result import Result
from torchpps.user_warnings import warn

_ADVICE = f'use the algorithm "{PPSAuto.name}"'
_SINGLE_DRAWS = (
    "the function is noisy, and the returned values are single draws, among which selection has "
    f'kept the luckiest; evaluate the points again, as "{PPSAuto.name}" does at the end of a run'
)
_MANY_OBJECTIVES = 5
_FEW_GENERATIONS = 10
_SHORT_RUN = 500  # Generations.
_LATE = 0.7  # Of the budget.


def announce_long_run(name: str, surrogate_seconds: float, runs: int) -> None:
    if surrogate_seconds * runs >= 60:
        warn(
            f"{name}: fitting a surrogate for each of {runs} runs may take minutes; if the "
            "function is cheap, use PPSAuto(surrogate=False), or --set surrogate=false"
        )


def of_algorithm(
    result: Result, program: Program, state: OptimizerState, gives_advice: bool
) -> dict[str, str]:
    found = {}
    if reasons := _reasons_for_doubt(result, program, state.generation >= program.task.generations):
        doubt = f"{program.algorithm.name} {', and '.join(reasons)}, so its front may be poor"
        found["algorithm"] = doubt + f": {_ADVICE}" * gives_advice
    if program.task.is_noisy and not has_estimates(program, state):
        found["noise"] = _SINGLE_DRAWS
    return found


def _reasons_for_doubt(result: Result, program: Program, is_done: bool) -> list[str]:
    """The ways in which a built-in algorithm was used for what it was not made for."""
    algorithm, task, reasons = program.algorithm, program.task, []
    if not program.is_built_in or isinstance(algorithm, PPSAuto):
        return []
    if task.objectives >= _MANY_OBJECTIVES and not isinstance(algorithm, NSGA3 | CTAEA):
        reasons.append(f"is made for two or three objectives, not {task.objectives}")
    has_few_evaluations = result.settings["evaluations"] < _FEW_GENERATIONS * algorithm.population
    if task.generations == 1:
        reasons.append("spent the budget on its first population, so it did no search")
    elif task.generations < _FEW_GENERATIONS and has_few_evaluations:
        reasons.append(
            f"has only {task.generations} generations, too few to get far from random points"
        )
    elif pushed := _pushed_too_long(result, program, is_done):
        late, stopped = "ignored the constraints until too late", "was stopped while it pushes"
        reasons.append(f"{late if is_done else stopped} in {pushed} of {len(result)} runs")
    return reasons


def _pushed_too_long(result: Result, program: Program, is_done: bool) -> int:
    """How many runs were left with little time to get back into the feasible region."""
    curves, evaluations = result.history.diagnostics, result.history.evaluations
    if "pulling" not in curves:
        return 0
    is_infeasible = (curves["pulling"] == 0) & (curves["feasible_fraction"] < 0.9)
    if not is_done:
        return int(is_infeasible[-1].sum())
    if program.task.generations >= _SHORT_RUN:
        return 0
    was_late = is_infeasible[evaluations >= _LATE * evaluations[-1]].any(0).tolist()
    population = program.algorithm.population
    few = max(population // 10, min(3, population // 2))
    return sum(late and len(run.f) < few for late, run in zip(was_late, result, strict=True))


def of_known_points(known: Known | None, program: Program, state: OptimizerState) -> dict[str, str]:
    """Only an evaluation that works tells which of their columns are constraints."""
    if not known or has_valid_evaluation(program, state) or known.spec != program.spec:
        return {}
    unused = "; ".join(doubts.unused_columns(known))
    return {"known": f"no evaluation has worked yet, so {unused}"} if unused else {}
