"""The results' fronts as training data, checked against the problem."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import moocore
import torch
from torch import Tensor

from torchpps.differentiable.geometry import as_row, by_name
from torchpps.differentiable.preflight import RELATIVE_TOLERANCE, another_problem, check_pair
from torchpps.problem.gradients import differentiate
from torchpps.problem.problem import Problem, evaluate_at
from torchpps.problem.signs import flip_maximized
from torchpps.results.result import Result, merged

# A point that gains less than this for each unit that it loses is no part of a front's range.
_LEAST_TRADE_OFF = 1e-3
_CHECKED_INSTANCES = 64


class Fronts(NamedTuple):
    """One front for each instance that has a feasible point, in float64 and all minimized."""

    rows: Tensor  # The parameters, (instances, numbers).
    x: list[Tensor]
    f: list[Tensor]
    ideal: Tensor  # (instances, objectives)
    ranges: Tensor


def checked_results(problem: Problem, given: Any) -> list[Result]:
    results = [given] if isinstance(given, Result) or not isinstance(given, Iterable) else [*given]
    if not results:
        raise ValueError("results is empty; pass what minimize or minimize_instances returned")
    shapes = {name: tuple(values.shape) for name, values in problem.parameters.items()}
    for result in results:
        check_pair(problem, result)
        theirs = {name: tuple(values.shape) for name, values in result.parameters.items()}
        if theirs != shapes:
            raise another_problem(f"its parameters have the shapes {theirs}, not {shapes}")
    return results


def fronts_of(problem: Problem, results: list[Result]) -> Fronts:
    """Results at the same parameters make one front."""
    found: dict[tuple[float, ...], list[tuple[Tensor, Tensor]]] = {}
    for result in results:
        front = merged(result)
        if len(front.f):
            row = tuple(as_row(problem, result.parameters).tolist())
            f = flip_maximized(front.f, problem.maximize)
            found.setdefault(row, []).append((front.x.double(), f.double()))
    if not found:
        raise ValueError(
            "no result has a feasible point to learn from; search longer, or loosen the constraints"
        )
    designs, objectives = [], []
    for parts in found.values():
        x, f = map(torch.cat, zip(*parts, strict=True))
        kept = _properly_optimal(f)
        designs.append(x[kept])
        objectives.append(f[kept])
    ideal = torch.stack([f.amin(0) for f in objectives])
    ranges = _positive(torch.stack([f.amax(0) for f in objectives]) - ideal, ideal)
    return Fronts(problem.lower.new_tensor(list(found)), designs, objectives, ideal, ranges)


def check_function(
    problem: Problem, fronts: Fronts, dtype: torch.dtype, device: torch.device
) -> None:
    """The function must have gradients, and give the objectives that the results hold."""
    some = slice(None, None, -(-len(fronts.x) // _CHECKED_INSTANCES))
    x, stored = (
        torch.stack([each[len(each) // 2] for each in v[some]]) for v in (fronts.x, fronts.f)
    )
    parameters = by_name(problem, fronts.rows[some].to(dtype).to(device))
    evaluation, _ = differentiate(
        lambda x: evaluate_at(problem, x, parameters),
        x.to(dtype).to(device),
        "a learned Pareto set",
    )
    f = flip_maximized(evaluation.f, problem.maximize).cpu().double()
    slack = RELATIVE_TOLERANCE * (stored.abs() + fronts.ranges[some])
    if f.shape != stored.shape or ((f - stored).abs() > slack).any(-1).double().mean() > 0.5:
        raise another_problem("the function gives other objectives at its points")


def _properly_optimal(f: Tensor) -> Tensor:
    """Leaves out dominated points, and those far out that are better only by a rounding error."""
    kept = torch.arange(len(f), device="cpu")
    if f.shape[1] == 1:
        return f.argmin(0)
    for _ in range(2):
        shortfall = f[kept] - f[kept].amin(0)
        shortfall = (shortfall / shortfall.amax(0)).nan_to_num(0)
        bounded = shortfall + _LEAST_TRADE_OFF * shortfall.sum(-1, keepdim=True)
        kept = kept[torch.from_numpy(moocore.is_nondominated(bounded.numpy()))]
    return kept


def _positive(ranges: Tensor, ideal: Tensor) -> Tensor:
    """A front of one point takes the other fronts' usual range, or else its values' own size."""
    for substitute in (ranges, ideal.abs(), torch.ones_like(ideal)):
        usual = substitute.where(substitute > 0, torch.nan).nanmedian(0).values
        ranges = ranges.where(ranges > 0, usual)
    return ranges
