"""A result as the tensors and header of a stored file. docs/formats.md describes the layout."""

from typing import Any

import torch
from torch import Tensor

from torchpps import storage
from torchpps.history import History
from torchpps.result import Result, Solutions, make_run
from torchpps.scoring import Scoring
from torchpps.storage import PathLike

_DIAGNOSTIC = "history.diagnostics."


def load(path: PathLike) -> Result:
    """Open a saved result, or the result so far of a checkpoint."""
    return from_parts(path, *storage.read(path))


def to_parts(result: Result) -> tuple[dict[str, Tensor], dict[str, Any]]:
    history, scoring = result.history, result._scoring
    tensors = {
        name: torch.cat([getattr(run.least_violated, name) for run in result])
        for name in Solutions._fields
    }
    tensors |= {
        "history.evaluations": history.evaluations,
        "history.fronts": history._fronts,
        "history.population_f": history._population_f,
        "history.population_violation": history._population_violation,
    }
    tensors |= {_DIAGNOSTIC + name: curve for name, curve in history.diagnostics.items()}
    optional = {"true_front": scoring.true_front, "reference_point": scoring.reference_point}
    tensors |= {name: values for name, values in optional.items() if values is not None}
    runs = [
        {
            "seed": run.seed,
            "points": len(run.least_violated.f),
            "evaluations": run.evaluations,
            "invalid_evaluations": run.invalid_evaluations,
        }
        for run in result
    ]
    names = list(scoring.objective_names)
    return tensors, {"settings": result._settings, "objective_names": names, "runs": runs}


def from_parts(path: PathLike, tensors: dict[str, Tensor], header: dict[str, Any]) -> Result:
    try:
        return _assemble(tensors, header)
    except (KeyError, TypeError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged or holds no torchpps result ({error!r})") from None


def _assemble(tensors: dict[str, Tensor], header: dict[str, Any]) -> Result:
    settings, records = header["settings"], header["runs"]
    sizes = [record["points"] for record in records]
    columns = [tensors[name].split(sizes) for name in Solutions._fields]
    runs = [
        make_run(
            record["seed"], Solutions(*best), record["evaluations"], record["invalid_evaluations"]
        )
        for record, *best in zip(records, *columns, strict=True)
    ]
    scoring = Scoring(
        tuple(header["objective_names"]),
        tuple(settings["problem"]["maximize"]),
        tensors.get("true_front"),
        tensors.get("reference_point"),
    )
    diagnostics = {
        name.removeprefix(_DIAGNOSTIC): tensors[name]
        for name in sorted(tensors)
        if name.startswith(_DIAGNOSTIC)
    }
    history = History(
        tensors["history.evaluations"],
        diagnostics,
        tensors["history.fronts"],
        tensors["history.population_f"],
        tensors["history.population_violation"],
        scoring,
    )
    return Result(tuple(runs), settings, history)
