"""Turns the runs' state into what users see: snapshots, fronts and warnings."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpps.engine.outcome import flip_maximized
from torchpps.engine.search import Runs, Search
from torchpps.ops import epsilon
from torchpps.ops.points import Points, take_columns
from torchpps.ops.ranking import first_front
from torchpps.problem.outputs import OutputSpec
from torchpps.results.history import Snapshot
from torchpps.results.run import Found, best_solutions
from torchpps.results.scoring import Scoring


def in_user_terms(
    points: Points, search: Search, maximize: Sequence[int], spec: OutputSpec | None
) -> Found:
    """New tensors. Without a `spec` there are no outputs."""
    end = points.extras.shape[2] - search.space.carried
    x = search.space.restore(points.x, points.extras[..., end:])
    outputs = x[..., :0]
    if spec is not None:
        outputs = torch.cat([spec.signed(points.constraints), points.extras[..., :end]], dim=-1)
    return Found(
        x, flip_maximized(points.f.mT, maximize).clone(), points.violation.clone(), outputs
    )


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


def best_of_runs(sources: Sequence[Found], scoring: Scoring) -> list[Found]:
    """Each run's front from the first of `sources` that has one, or else its least violated."""
    sources = [Found(*(values.cpu() for values in source)) for source in sources]
    candidates = ([source.at(run) for source in sources] for run in range(len(sources[0].x)))
    return [
        best_solutions(min(own, key=lambda source: float(source.violation.min())), scoring)
        for own in candidates
    ]


def usual_sizes(constraints: Tensor, known: int) -> Tensor:
    """The size that each constraint exceeds at nine in ten of a run's points.

    The `known` first points are left out where others remain, since they may lie on a boundary.
    """
    drawn = constraints[:, known:] if known <= constraints.shape[1] - 10 else constraints
    sizes = drawn.abs().sort(1).values  # NaN comes last.
    return sizes[:, sizes.shape[1] // 10].nan_to_num(posinf=0.0)
