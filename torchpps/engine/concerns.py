"""What a user should be warned of, once a result is at hand."""

import torch

from torchpps.algorithms import Algorithm, hooks
from torchpps.results.history import trail_of
from torchpps.results.result import Result

# Random points span far more than a front does, which in turn needs some hundred distinct values.
_LEAST_RESOLUTION = 10_000
_BETTER = "pps-auto"
_MANY_OBJECTIVES = 5
_FEW_GENERATIONS = 10
_SHORT_RUN = 500  # Generations.
_LATE = 0.7  # Of the budget.


def of_values(result: Result) -> dict[str, str]:
    """By topic: invalid points, infeasible runs, and objectives that the dtype blurs."""
    found = {}
    if invalid := sum(run.invalid_evaluations for run in result):
        found["invalid"] = (
            f"{invalid:,} evaluations gave NaN or an infinite value and were ranked last "
            "(see run.invalid_evaluations)"
        )
    if infeasible := sum(not run.feasible for run in result):
        found["infeasible"] = (
            f"{infeasible} of {len(result)} runs found no feasible point (see run.least_violated)"
        )
    first = trail_of(result.history).population_f[0]
    first = first[first.isfinite().all(1)]
    if len(first) > 1 and first.dtype == torch.float32:
        step = first.abs().amax(0) * torch.finfo(first.dtype).eps
        extent = first.amax(0) - first.amin(0)
        # An objective that looks constant may just have had all its variation rounded away.
        is_blurred = (extent < _LEAST_RESOLUTION * step) & ((extent > 0) | (step >= 1))
        found |= {
            f"blurred {name}": f"float32 barely resolves the range of {name}, so use dtype float64"
            for name, blurred in zip(result.objective_names, is_blurred.tolist(), strict=True)
            if blurred
        }
    return found


def of_algorithm(
    result: Result, algorithm: Algorithm, generations: int, is_done: bool
) -> dict[str, str]:
    """Where a built-in algorithm was used for what it was not made for."""
    name = hooks.name_of(algorithm)
    if not hooks.is_built_in(algorithm) or name == _BETTER:
        return {}
    reasons, budget = [], result.settings["evaluations"]
    if (objectives := len(result.objective_names)) >= _MANY_OBJECTIVES:
        reasons.append(f"is made for two or three objectives, not {objectives}")
    if generations == 1:
        reasons.append("spent the budget on its first population, so it did no search")
    elif generations < _FEW_GENERATIONS and budget < _FEW_GENERATIONS * algorithm.population:
        reasons.append(f"has only {generations} generations, too few to get far from random points")
    elif pushed := _pushed_too_long(result, algorithm.population, generations, is_done):
        when = (
            "ignored the constraints until too late" if is_done else "was stopped while it pushes"
        )
        reasons.append(f"{when} in {pushed} of {len(result)} runs")
    if not reasons:
        return {}
    advice = f'so its front may be poor: use the algorithm "{_BETTER}"'
    return {"algorithm": f"{name} {', and '.join(reasons)}, {advice}"}


def _pushed_too_long(result: Result, population: int, generations: int, is_done: bool) -> int:
    """How many runs were left with little time to get back from beyond the constraints."""
    history = result.history
    if "pulling" not in history.diagnostics:
        return 0
    is_astray = (history.diagnostics["pulling"] == 0) & (
        history.diagnostics["feasible_fraction"] < 0.9
    )
    if not is_done:
        return int(is_astray[-1].sum())
    if generations >= _SHORT_RUN:
        return 0
    was_late = is_astray[history.evaluations >= _LATE * history.evaluations[-1]].any(0)
    few = max(population // 10, min(3, population // 2))
    return sum(
        late and len(run.f) < few for late, run in zip(was_late.tolist(), result, strict=True)
    )
