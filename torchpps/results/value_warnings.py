"""What a user should be warned of in a result's values."""

import torch

from torchpps.results.history import history_tensors
from torchpps.results.result import Result
from torchpps.workers.record import CallRecord

# Random points span far more than a front does, which in turn needs some hundred distinct values.
_LEAST_RESOLUTION = 10_000
_FEW_STEPS = 100


def value_warnings(result: Result, record: CallRecord | None = None) -> dict[str, str]:
    """By topic: invalid points, infeasible runs, and what float32 cannot resolve."""
    found = {}
    if invalid := sum(run.invalid_evaluations for run in result):
        found["invalid"] = (
            f"{invalid:,} evaluations gave NaN or an infinite value and were ranked last "
            "(see run.invalid_evaluations)"
        )
        if record is not None and (error := record.first_error()):
            found["invalid"] += f", among them calls that raised, first {error!r}"
    if infeasible := sum(not run.feasible for run in result):
        found["infeasible"] = (
            f"{infeasible} of {len(result)} runs found no feasible point (see run.least_violated)"
        )
    if result.settings["dtype"] == "float32":
        for what in _unresolved_objectives(result) or _unresolved_variables(result):
            found[what] = f"float32 barely resolves {what}, so use dtype float64"
    return found


def _unresolved_objectives(result: Result) -> list[str]:
    first = history_tensors(result.history)["population_f"][0]
    first = first[first.isfinite().all(1)]
    if len(first) < 2:
        return []
    step = first.abs().amax(0) * torch.finfo(torch.float32).eps
    extent = first.amax(0) - first.amin(0)
    # An objective that looks constant may just have had all its variation rounded away.
    is_blurred = (extent < _LEAST_RESOLUTION * step) & ((extent > 0) | (step >= 1))
    pairs = zip(result.objective_names, is_blurred.tolist(), strict=True)
    # A huge term that all objectives share hides the trade-off between them.
    gaps = (first - first[:, :1]).abs()
    are_alike = first.shape[1] > 1 and bool((gaps <= _FEW_STEPS * step).all() and (step >= 1).all())
    ranges = [f"the range of {name}" for name, blurred in pairs if blurred]
    return ranges + ["the difference between the objectives"] * are_alike


def _unresolved_variables(result: Result) -> list[str]:
    """Whether a whole front lies within the rounding error of a step across the bounds."""
    problem = result.settings["problem"]
    lower, upper = torch.tensor([problem["lower"], problem["upper"]], device="cpu")
    span = upper - lower
    span[problem.get("log", [])] = 0
    step = _FEW_STEPS * torch.finfo(torch.float32).eps * span
    is_tiny = any(len(run.x) > 1 and bool((run.x.abs() <= step).all()) for run in result)
    return ["the front within such wide bounds"] * is_tiny
