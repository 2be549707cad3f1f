"""Warnings about known points that can be read, but may not mean what their author thinks."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchpps.data.cells import Column
from torchpps.data.points import Known
from torchpps.files.columns import listed
from torchpps.files.headings import split_limits
from torchpps.problem.evaluation import Evaluation
from torchpps.problem.outputs import OutputSpec, outputs_of
from torchpps.results.merging import evenly

_LEAST_ROWS, _MOST_ROWS = 4, 256
_STEEPER = 2.0  # By how much a function may be steeper than any two rows of a table show.


def label(column: Column) -> str:
    """A column without a heading is named by its place."""
    return column.heading or column.place(0).rpartition(", ")[2]


def of_table(known: Known) -> list[str]:
    """Where there is no function to tell which columns are constraints."""
    return [*unused_columns(known), *_constant_columns(known), *unmatched_limits(known, known.spec)]


def unused_columns(known: Known) -> Iterator[str]:
    """Of further columns of numbers, any of which might be a constraint."""
    for source in known.sources:
        if source.is_infeasible.any() and not source.is_ruled_out.any():
            continue  # The constraints that it has explain all its infeasible rows.
        columns = [c for c in source.unused if np.isfinite(c.numbers).any() and not _counts(c)]
        if columns:
            name = split_limits(columns[0].heading)[0][:60] or "stress"
            yield (
                f"the columns {listed(list(map(label, columns)))} of {source.others.source} are "
                f'not used; to make one a constraint, head it as in "{name} <= 200"'
            )


def _constant_columns(known: Known) -> Iterator[str]:
    for source in known.sources:
        limited = [each.column for each in source.constraints if each.limit or each.kind == "eq"]
        totals = [c for c in source.unused if np.isclose(c.numbers[0], (1, 100), rtol=1e-3).any()]
        columns = dict.fromkeys(limited + totals[:1])
        for column in filter(_is_constant, columns):
            yield (
                f"the column {label(column)!r} of {source.others.source} is constant, so nothing "
                "can be learned from it; if it follows from the variables, as a sum of shares "
                'does, state that as in Problem(linear_constraints=["a + b + c = 1"])'
            )


def unmatched_limits(known: Known, spec: OutputSpec) -> Iterator[str]:
    """Of a table's constraints that are not among those of `spec`."""
    for source in (each for each in known.sources if not each.stated):
        used = source.constraints_of(spec)
        if rest := [str(c) for c in source.constraints if not c.is_guessed and c not in used]:
            yield (
                f"the limits {listed(rest)} of {source.others.source} are not used, as the "
                "function or the other data have no such constraints"
            )


def other_margins(known: Known, x: Tensor, evaluation: Evaluation) -> Iterator[str]:
    """Of columns that hold a quantity, such as T, where the function returns T - 1900.

    Such a column has one sign. It is told by the function's values at new points `x`, which are
    further from it than the steepest slope between its rows could explain.
    """
    spec, problem = OutputSpec.of(evaluation), known.problem
    placed = (pair for source in known.sources for pair in enumerate(source.constraints_of(spec)))
    if not (guessed := {index: each.column for index, each in placed if each.is_guessed}):
        return
    old = known.at(evenly(len(known.x), _MOST_ROWS)).under(spec, torch.float64)
    span = (problem.upper - problem.lower).clamp(min=1e-300)
    new_x, new = (
        each.detach().flatten(0, -2).cpu().double() for each in (x, outputs_of(evaluation))
    )
    for index, column in guessed.items():
        has_old, has_new = old.outputs[:, index].isfinite(), new[:, index].isfinite()
        u, values = old.x[has_old] / span, old.outputs[has_old, index]
        if (
            len(u) < _LEAST_ROWS
            or not has_new.any()
            or not ((values > 0).all() or (values < 0).all())
        ):
            continue
        slope = (torch.pdist(values[:, None]) / torch.pdist(u)).nan_to_num(posinf=0.0).max()
        distance, nearest = torch.cdist(new_x[has_new] / span, u).min(1)
        lower_by = (values[nearest] - new[has_new, index]) * values[0].sign()
        if slope > 0 and (lower_by > _STEEPER * slope * distance).double().mean() > 0.5:
            kind, name = spec.constraints[index]
            yield (
                f"the known column {column.heading!r} runs from {values.min():g} to "
                f"{values.max():g}, but the function gives about {new[has_new, index].median():g} "
                f"for that constraint, so the known points may be misjudged; if the column is a "
                f'quantity, give its limit as in "{name} {">=" if kind == "ge" else "<="} 200"'
            )


def _counts(column: Column) -> bool:
    """Whether it just numbers the rows or the runs."""
    is_rising = column.numbers[0] in (0, 1) and bool((np.diff(column.numbers) == 1).all())
    return is_rising or column.heading == "seed"


def _is_constant(column: Column) -> bool:
    values = column.numbers[np.isfinite(column.numbers)]
    return len(values) >= _LEAST_ROWS and np.ptp(values) <= 1e-3 * abs(values).max() + 1e-9
