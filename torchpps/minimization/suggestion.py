"""The next experiments for someone who has data and perhaps no function."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchpps import validation
from torchpps.data import doubts
from torchpps.data.measurements import Cube, measurements
from torchpps.data.points import Known, finished_points
from torchpps.data.reading import read_known
from torchpps.data.variables import is_outside, limits_in_words, read_points
from torchpps.engine.reporting import scoring_for
from torchpps.files.storage import PathLike
from torchpps.minimization.arguments import as_problem
from torchpps.ops import random
from torchpps.problem import initial_design
from torchpps.problem.outputs import OutputSpec
from torchpps.problem.problem import Problem, describe, repair_of
from torchpps.problem.repair import repaired
from torchpps.problem.signs import flip_maximized
from torchpps.results.columns import ColumnNames, Columns
from torchpps.results.designs import Designs, make_designs
from torchpps.results.experiments import Experiments
from torchpps.results.run import Found, best_solutions
from torchpps.surrogate.model import Model
from torchpps.surrogate.proposal import SAME, nearest
from torchpps.user_warnings import warn

_MOST_COUNT = 1000
_LEAST_FOR_MODELS = 4  # Rows with results.
_SPARES = 256  # Further random points, for those that a repair makes equal.


@validation.suggests_options
def suggest(
    problem: Problem | PathLike, known: Any, count: int, *, seed: int = 0, candidates: Any = None
) -> Experiments:
    """The `count` experiments to run next, chosen by the surrogate of `pps-auto`.

    It never calls the problem's function, which may be None, and it keeps no state: add the
    experiments that you really ran to `known`, and ask again.

    Args:
        problem: A `Problem`, or a .py file that defines `problem`.
        known: What `minimize` takes as `known`, or None before the first experiment. A row with
            empty results is under way, and the new experiments keep away from it.
        count: How many to suggest.
        seed: Another seed gives other experiments for the same data.
        candidates: A table, its path or an array with the only points to choose from.
    """
    problem = as_problem(problem)
    if (count := validation.whole_number("count", count, least=1)) > _MOST_COUNT:
        raise ValueError(f"count must be at most {_MOST_COUNT:,}; for more, use minimize")
    cube, known = Cube(problem), read_known(known, problem)
    tried = known.x if known else problem.lower[None][:0]
    key = random.seed_keys([validation.whole_number("seed", seed)], tried.device)
    key = random.generation_key(key, len(tried))
    spec = known.spec if known else OutputSpec(len(problem.objective_names or ()))
    names = (
        scoring_for(problem, spec.objectives).objective_names if known else problem.objective_names
    )
    settings = {"problem": describe(problem), "variable_names": problem.variable_names}
    columns = ColumnNames(settings, names or (), spec)
    front = _front(known, problem, columns, spec)

    def mend(u: Tensor) -> Tensor:
        return cube.encode(_allowed(cube, cube.decode(u.flatten(0, 1)))).view_as(u)

    is_restricted = repair_of(problem) or problem.linear_constraints
    domain = cube.domain._replace(mend=mend if is_restricted else None)
    listed = None if candidates is None else _candidates(candidates, cube)
    pool, taken, model = None if listed is None else cube.encode(listed), cube.encode(tried), None
    if known and int((~known.is_pending).sum()) >= _LEAST_FOR_MODELS:
        rows = measurements(known, taken, spec)
        model = Model(rows, domain, len(spec.eq), spec.tolerance, problem.noisy)
        u = model.propose(count, key, taken, taken[known.is_pending], pool)
        x = cube.decode(u)
    else:
        x = cube.space.decode(initial_design.latin_hypercube(cube.space, key, count, tried)[0])
        if pool is not None or domain.mend:
            x = cube.decode(u := _spread(cube, _allowed(cube, x), pool, taken, key))
    x = _allowed(cube, x) if listed is None or pool is None else listed[nearest(u, pool)[1]]

    # With noise it is no fault to repeat a finished experiment.
    avoided = known.x[known.is_pending] if known and problem.noisy else tried
    avoided = avoided[~is_outside(avoided, problem).any(1)]
    avoided = cube.space.nearest(avoided).unique(dim=0)
    if (new := len(torch.cat([x, avoided]).unique(dim=0)) - len(avoided)) < count:
        warn(f"{count - new} of the {count} experiments repeat others, as few new ones are left")
    values = x.new_full((2, count, spec.objectives + len(spec.constraints)), torch.nan)
    values = torch.stack(model.predict(cube.encode(x))) if model else values
    predictions = _predictions(values, known, problem, columns.objective_names)
    return Experiments(x, *predictions, front, ColumnNames(settings, (), None))


def _allowed(cube: Cube, x: Tensor) -> Tensor:
    """The points that may be suggested in place of `x`. All that restricts them acts here."""
    return repaired(cube.problem, cube.space, x[None], True)[0]


def _candidates(given: Any, cube: Cube) -> Tensor:
    x = read_points("candidates", given, cube.problem, is_bounded=False)
    kept = cube.space.nearest(x[~is_outside(x, cube.problem).any(1)])
    if len(kept):
        kept = kept[(cube.encode(_allowed(cube, kept)) - cube.encode(kept)).abs().amax(1) < SAME]
    limits = limits_in_words(cube.problem)
    reason = f"lie outside {limits}, or are not as the problem's repair leaves them"
    if not len(kept):
        raise ValueError(
            f"all {len(x):,} candidates {reason}; check that they are for this problem"
        )
    if len(kept) < len(x):
        warn(f"{len(x) - len(kept):,} of {len(x):,} candidates {reason}, and are left out")
    return kept


def _spread(cube: Cube, x: Tensor, pool: Tensor | None, taken: Tensor, key: Tensor) -> Tensor:
    """For each of `x` in turn, the nearest allowed point of the cube that is still new."""
    targets, chosen = cube.encode(x), []
    if pool is None:
        spares = initial_design.uniform(cube.space, random.branch(key, 1, 0), _SPARES + 4 * len(x))
        pool = torch.cat([targets, cube.encode(_allowed(cube, cube.space.decode(spares[0])))])
    repeats = (nearest(pool, taken)[0] < SAME).double() if len(taken) else pool[:, 0] * 0
    options = [each.index for each in cube.space.discrete if each.is_unordered]
    for target in targets:
        gaps = (pool - target).square()
        gaps[:, options] = (gaps[:, options] > SAME**2).double()
        chosen.append(pool[(gaps.mean(1) + 2 * repeats).argmin()])
        repeats += (pool - chosen[-1]).norm(dim=1) < SAME
    return torch.stack(chosen)


def _front(known: Known | None, problem: Problem, names: ColumnNames, spec: OutputSpec) -> Designs:
    """A column with a limit is also an extra, so that the designs show what was measured."""
    x, f, outputs = (
        problem.lower.new_empty(0, n) for n in (problem.variables, spec.objectives, spec.width)
    )
    found = Found(x, f, x[:, 0], outputs)
    if known is None:
        return make_designs(found, names)
    for doubt in doubts.of_table(known):
        warn(doubt)
    if finished := finished_points(known):
        found, scoring = finished.under(spec, torch.float64), scoring_for(problem, spec.objectives)
        found = best_solutions(found.at(found.violation == 0), scoring)
    limits = x.new_tensor([each.limit for each in known.fullest.constraints])
    places = {n: i for n, i in known.fullest.quantities(names.objective_names).items() if limits[i]}
    values = (found.outputs[:, : len(limits)] + limits)[:, list(places.values())]
    spec = spec._replace(extras=(*spec.extras, *((name, ()) for name in places)))
    found = found._replace(outputs=torch.cat([found.outputs, values], dim=1))
    return make_designs(found, replace(names, spec=spec))


def _predictions(
    values: Tensor, known: Known | None, problem: Problem, objectives: tuple[str, ...]
) -> tuple[Columns, Columns]:
    """The model's means and deviations by name, in the user's signs and with the limits added."""
    (mean, deviation), count = values, len(objectives)
    places = {name: index for index, name in enumerate(objectives)}
    if known:
        places |= {name: count + i for name, i in known.fullest.quantities(objectives).items()}
        limits = mean.new_tensor([each.limit for each in known.fullest.constraints])
        f, g = flip_maximized(mean[:, :count], problem.maximize), known.spec.signed(mean[:, count:])
        mean = torch.cat([f, g + limits], dim=1)
    return (
        {name: mean[:, index].numpy().copy() for name, index in places.items()},
        {name: deviation[:, index].numpy().copy() for name, index in places.items()},
    )
