"""The record of a pointwise function's calls, as a table."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from torchpps.files.record import Record
from torchpps.problem.outputs import outputs_of
from torchpps.problem.pointwise import common_form, evaluation_of
from torchpps.results.legend import Columns, Legend

_ROWS_AT_ONCE = 10_000


def evaluated_parts(record: Record, legend: Legend) -> Iterator[Columns]:
    """The table in pieces, at least one, so that a file of it needs little memory."""
    form = legend.form
    if form is None or not form.width:  # The first calls that worked may be newer than the result.
        form = common_form(record.entries(), len(legend.objective_names))
    if form.objectives != len(legend.objective_names):
        legend = replace(legend, objective_names=tuple(f"f{i + 1}" for i in range(form.objectives)))
    legend, entries = replace(legend, form=form), record.entries()
    variables = len(legend.settings["variable_names"])
    while True:
        part = list(itertools.islice(entries, _ROWS_AT_ONCE))
        x = np.frombuffer(b"".join(entry.x for entry in part)).reshape(-1, variables)
        returned = evaluation_of(part, form)
        facts = {
            "feasible": ((returned.violation == 0) & returned.f.isfinite().all(1)).numpy(),
            "error": np.array([entry.error for entry in part], dtype=object),
        }
        yield legend.columns(
            torch.from_numpy(x.copy()), returned.f, outputs_of(returned), {}, facts
        )
        if len(part) < _ROWS_AT_ONCE:
            return
