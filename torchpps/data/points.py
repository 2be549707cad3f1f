"""Known points, and which of them a search gets."""

import functools
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import moocore
import numpy as np
import torch
from torch import Tensor

from torchpps.data.outcomes import Outcomes
from torchpps.data.variables import Options, is_outside, limits_in_words
from torchpps.problem.outputs import OutputSpec
from torchpps.problem.problem import Problem
from torchpps.problem.signs import checked_violation
from torchpps.problem.space import Space
from torchpps.results.merging import evenly, spread_indices
from torchpps.results.run import Found
from torchpps.results.scoring import Scoring
from torchpps.user_warnings import warn


@dataclass(frozen=True, eq=False)
class Known:
    """Some `rows` of the user's `sources`, counted through all of them.

    A table need not say which of its columns are constraints. Until the function has been
    called, `spec` is what the sources suggest.
    """

    x: Tensor
    rows: Tensor
    sources: tuple[Outcomes, ...]
    problem: Problem
    options: Options
    earlier_runs: Sequence[Sequence["Known"]] = ()  # Each run's front, for each result.

    @classmethod
    def of(
        cls, parts: Sequence[tuple[Tensor, Outcomes]], problem: Problem, options: Options
    ) -> "Known":
        """A row that an earlier source has too is left out, as results often share theirs."""
        x = torch.cat([points for points, _ in parts])
        sources = tuple(outcomes for _, outcomes in parts)
        known = cls(x, torch.arange(len(x), device="cpu"), sources, problem, options)
        f = known.under(known.spec, x.dtype).f  # It refuses any result that cannot be read.
        if len(parts) == 1:
            return known
        # A result in float32 has rounded the rows that it was given.
        values = torch.cat([x, f], dim=1).float().numpy() + 0.0
        owners = np.repeat(range(len(parts)), [len(points) for points, _ in parts]).tolist()
        first: dict[bytes, int] = {}
        pairs = zip(values, owners, strict=True)
        is_new = [first.setdefault(row.tobytes(), owner) == owner for row, owner in pairs]
        return known.at(torch.from_numpy(np.array(is_new)))

    @property
    def fullest(self) -> Outcomes:
        """The source that says most about the function's outputs."""
        return max(self.sources, key=lambda each: (bool(each.stated), each.spec.width))

    @property
    def spec(self) -> OutputSpec:
        return self.fullest.spec

    @property
    def is_pending(self) -> Tensor:
        """Which rows still wait for results."""
        return self._joined([each.is_pending for each in self.sources])

    @property
    def is_finished(self) -> Tensor:
        return self._joined([each.is_finished for each in self.sources])

    @property
    def has_failed(self) -> Tensor:
        return self._joined([each.has_failed for each in self.sources])

    @functools.cached_property
    def is_inside(self) -> Tensor:
        """Which rows a run could have evaluated itself."""
        is_inside = ~is_outside(self.x, self.problem).any(1)
        linear = self.problem.linear_constraints
        return is_inside & ~linear.missed(self.x).any(1) if linear else is_inside

    @property
    def digest(self) -> str:
        """What the settings record of the data."""
        found = self.under(self.spec, torch.float64)
        values = torch.cat([found.x, found.f, found.outputs], dim=1).nan_to_num(nan=torch.inf)
        return hashlib.sha256(values.numpy().tobytes()).hexdigest()[:16]

    def at(self, index: Tensor) -> "Known":
        return replace(self, x=self.x[index], rows=self.rows[index])

    def under(self, spec: OutputSpec, dtype: torch.dtype) -> Found:
        """With the outputs of a function that returns `spec`."""
        parts = zip(*(each.values(spec) for each in self.sources), strict=True)
        f, outputs = (torch.cat(values)[self.rows].to(dtype) for values in parts)
        return Found(self.x.to(dtype), f, checked_violation(spec.evaluation(f, outputs)), outputs)

    def as_columns(self, spec: OutputSpec) -> tuple[np.ndarray, ...]:
        """For a result to pass on: the variables, objectives and outputs, and which rows failed."""
        own = self.at(~self.is_pending)
        x, f, _, outputs = own.under(spec, torch.float64)
        columns = list(torch.cat([x, f, outputs, own.has_failed[:, None]], dim=1).T.numpy())
        for index, options in self.options.items():
            columns[index] = np.array(options)[columns[index].astype(np.int64)]
        return tuple(columns) if len(x) else ()

    def _joined(self, flags: list[np.ndarray]) -> Tensor:
        return torch.from_numpy(np.concatenate(flags))[self.rows]


def finished_points(known: Known) -> Known | None:
    """Those that a run could have evaluated itself, and so may return."""
    problem = known.problem
    if count := int((~known.is_inside).sum()):
        warn(
            f"{count:,} of {len(known.x):,} known points lie outside {limits_in_words(problem)}, "
            f"as {_example_outside(known)} does; only a surrogate learns from them"
        )
    kept = known.at(known.is_inside & known.is_finished)
    space = Space(problem, torch.float64, torch.device("cpu"))
    return replace(kept, x=space.nearest(kept.x)) if len(kept.x) else None


def _example_outside(known: Known) -> str:
    problem, is_out = known.problem, is_outside(known.x, known.problem)
    if (linear := problem.linear_constraints) and not is_out.any():
        return f"one that misses {linear.names[int(linear.missed(known.x).nonzero()[0, 1])]!r}"
    row, column = is_out.nonzero()[0].tolist()
    value = float(known.x[row, column])
    shown = repr(known.options[column][int(value)]) if column in known.options else f"{value:g}"
    return f"{problem.variable_names[column]} = {shown}"


def ranking(found: Found, scoring: Scoring) -> tuple[Tensor, int]:
    """The indices in order of violation and then of front, and the first front's size."""
    violation, fronts = found.violation.double().numpy(), np.zeros(len(found.f))
    if (is_feasible := violation == 0).any():
        f = scoring.minimized(found.f)[is_feasible]
        # moocore needs two objectives.
        fronts[is_feasible] = moocore.pareto_rank(f.repeat(1 + (f.shape[1] == 1), axis=1))
        fronts[is_feasible] -= fronts[is_feasible].min()
    order = torch.from_numpy(np.lexsort((fronts, violation)))
    return order, int((is_feasible & (fronts == 0)).sum())


def most_useful(found: Found, count: int, scoring: Scoring) -> Found:
    return found if len(found.x) <= count else found.at(useful_indices(found, count, scoring))


def useful_indices(found: Found, count: int, scoring: Scoring) -> Tensor:
    """Of at most `count`: half of them the best, and the others evenly from all the rest."""
    if len(found.x) <= count:
        return torch.arange(len(found.x), device="cpu")
    (order, on_front), half = ranking(found, scoring), (count + 1) // 2
    best = spread_indices(found.f[order[: max(on_front, half)]].nan_to_num(), half, scoring)
    is_best = torch.zeros_like(order, dtype=torch.bool).index_fill(0, best, True)
    rest = order[~is_best]
    return torch.cat([order[is_best], rest[evenly(len(rest), count - half)]])
