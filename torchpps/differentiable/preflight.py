"""What is settled before a result is built on: that it is of this problem, and the device."""

from collections.abc import Callable
from typing import TypeVar

import torch

from torchpps.engine import auto_device, devices
from torchpps.problem.problem import Problem, describe, require_problem
from torchpps.results.result import Result

Found = TypeVar("Found")
# Values that differ by more than this share were not merely rounded on another device.
RELATIVE_TOLERANCE = 1e-3


def check_pair(problem: Problem, result: Result) -> None:
    require_problem(problem)
    if not isinstance(result, Result):
        raise TypeError(
            f"result must be a Result, from minimize or load; got {type(result).__name__}"
        )
    ours, theirs = describe(problem), result.settings["problem"]
    # A file's problem gets a name and a variant when it is run, and has neither when imported.
    is_from_file = any(each["variant"].startswith("source ") for each in (ours, theirs))
    for key in ("name", "variant"):
        if not is_from_file and ours[key] != theirs[key]:
            raise another_problem(f"its {key} is {theirs[key]!r}, not {ours[key]!r}")
    kinds = "integers", "choices", "permutations"
    for key in ("lower", "upper", "maximize", *kinds, "linear_constraints"):
        if ours.get(key) != theirs.get(key):
            raise another_problem(f"they differ in {key}")


def another_problem(difference: str) -> ValueError:
    return ValueError(
        f"result comes from another problem: {difference}; pass the problem that it was found on, "
        "or start from its points with minimize(initial=result)"
    )


def where_it_works(
    first_call: Callable[[torch.device], Found],
    problem: Problem,
    device: torch.device,
    may_move: bool,
) -> tuple[torch.device, Found]:
    """`device` and what the call gives there, or else the device of the function's own tensors."""
    try:
        return device, first_call(device)
    except (RuntimeError, TypeError) as error:
        # Any other failure on a GPU may be the card's. If it is the function's, the CPU shows it.
        if not (devices.is_mismatch(error) or (may_move and device.type != "cpu")):
            raise
        settings = {"problem": describe(problem), "device": str(device)}
        other = torch.device(auto_device.instead(settings, may_move, error))
    return other, first_call(other)
