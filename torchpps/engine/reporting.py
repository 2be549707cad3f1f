"""Turns the runs' state into what users see: snapshots, runs and warnings."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpps.engine.outcome import flip_maximized
from torchpps.engine.search import Runs, Search
from torchpps.ops import epsilon
from torchpps.ops.points import Points, take_columns
from torchpps.ops.ranking import first_front
from torchpps.results.history import Snapshot, trail_of
from torchpps.results.result import Result
from torchpps.results.run import Run, Solutions, best_solutions, make_run
from torchpps.results.scoring import Scoring

# Random points span far more than a front does, which in turn needs some hundred distinct values.
_LEAST_RESOLUTION = 10_000


def in_user_terms(points: Points, search: Search, maximize: Sequence[int]) -> Solutions:
    f = flip_maximized(points.f.mT, maximize)
    return Solutions(search.space.decode(points.x).clone(), f.clone(), points.violation.clone())


def take_snapshot(
    search: Search, runs: Runs, shown: Points, evaluations: int, maximize: Sequence[int]
) -> Snapshot:
    def padded_front(points: Points) -> Tensor:
        f = points.f.masked_fill(points.violation[:, None] > 0, torch.inf)
        order, is_front = first_front(f)
        front = take_columns(f, order).masked_fill(~is_front[:, None], torch.nan)
        return pad(front, (0, width - front.shape[2]), value=torch.nan).mT

    population = runs.state.population
    width = max(search.algorithm.population, population.x.shape[1])
    diagnostics = dict(search.algorithm.diagnostics(runs.state.memory))
    diagnostics["feasible_fraction"] = epsilon.feasible_fraction(population.violation)
    return Snapshot(
        evaluations,
        flip_maximized(search.in_parts(padded_front, shown), maximize),
        {name: diagnostics[name].reshape(len(population.x)) for name in sorted(diagnostics)},
        flip_maximized(population.f[0].T, maximize).clone(),
        population.violation[0].clone(),
    )


def make_runs(
    seeds: Sequence[int],
    sources: Sequence[Solutions],
    evaluations: int,
    invalid_evaluations: Tensor,
    scoring: Scoring,
) -> list[Run]:
    """Each run's front from the first of `sources` that has one, or else its least violated."""
    sources = [Solutions(*(values.cpu() for values in source)) for source in sources]
    runs = []
    for index, (seed, invalid) in enumerate(zip(seeds, invalid_evaluations.tolist(), strict=True)):
        source = min(sources, key=lambda source: float(source.violation[index].min()))
        is_valid = source.violation[index] < torch.inf
        best = best_solutions(Solutions(*(values[index, is_valid] for values in source)), scoring)
        runs.append(make_run(seed, best, evaluations, invalid))
    return runs


def concerns(result: Result) -> list[str]:
    """What a user should be warned of."""
    found = []
    if invalid := sum(run.invalid_evaluations for run in result):
        found.append(
            f"{invalid:,} evaluations gave NaN or an infinite value and were ranked last "
            "(see run.invalid_evaluations)"
        )
    if infeasible := sum(not run.feasible for run in result):
        found.append(
            f"{infeasible} of {len(result)} runs found no feasible point (see run.least_violated)"
        )
    first = trail_of(result.history).population_f[0]
    first = first[first.isfinite().all(1)]
    if len(first) > 1 and first.dtype == torch.float32:
        step = first.abs().amax(0) * torch.finfo(first.dtype).eps
        extent = first.amax(0) - first.amin(0)
        # An objective that looks constant may just have had all its variation rounded away.
        is_blurred = (extent < _LEAST_RESOLUTION * step) & ((extent > 0) | (step >= 1))
        found += [
            f"float32 barely resolves the range of {name}, so use dtype float64"
            for name, blurred in zip(result.objective_names, is_blurred.tolist(), strict=True)
            if blurred
        ]
    return found
