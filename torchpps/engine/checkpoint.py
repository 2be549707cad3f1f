"""A checkpoint is a result file with the runs' state added."""

from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpps.engine.head_start import Kept
from torchpps.engine.outcome import Outcome
from torchpps.engine.search import Runs, Search
from torchpps.files import storage
from torchpps.files.record import Record
from torchpps.files.storage import PathLike
from torchpps.ops.tree import map_tensors, named_tensors
from torchpps.results.result import Result, from_parts, to_parts
from torchpps.results.run import Found
from torchpps.results.settings import other_settings

_SINCE_FORMAT_2 = (".constraints", ".extras", ".is_equality", ".tolerance")


class Checkpoint(NamedTuple):
    result: Result
    generations: int
    tensors: dict[str, Tensor]
    kept: Kept | None
    has_autograd: bool


def write(
    path: PathLike, result: Result, facts: dict[str, Any], runs: Runs, kept: Kept | None
) -> None:
    tensors, header = to_parts(result)
    tensors |= named_tensors(runs, "checkpoint")
    if kept is not None:
        tensors |= named_tensors(kept.fronts, "start")
        header["start_is_confirmed"] = kept.is_confirmed
    storage.write_atomically(path, storage.encode(tensors, header | facts))


def read(path: PathLike, settings: dict[str, Any]) -> Checkpoint | None:
    """The checkpoint at `path`, if it has a generation. Raises unless it has these `settings`."""
    if Path(path).is_dir():
        raise ValueError(f"checkpoint {path} is a folder; name a file")
    if not Path(path).exists():
        return None
    tensors, header = storage.read(path)
    if header.get("generations") == 0:
        return None
    result = from_parts(path, tensors, header)
    if "generations" not in header:
        raise ValueError(
            f"checkpoint {path} is a saved result; pass it as initial, or name a new file"
        )
    changed, more = other_settings(result.settings, settings, result[0].evaluations)
    if changed:
        remedy = "restore them, or name a new file"
        if more:
            remedy = (
                f"to carry on, pass initial={str(path)!r}, evaluations={more} and a new checkpoint"
            )
        raise ValueError(f"checkpoint {path} was made with other settings ({changed}); {remedy}")
    kept = None
    if "start_is_confirmed" in header:
        fronts = (
            Found(*(tensors[f"start.{run}.{field}"] for field in Found._fields))
            for run in range(len(result))
        )
        kept = Kept(tuple(fronts), header["start_is_confirmed"])
    return Checkpoint(
        result, header["generations"], tensors, kept, header.get("has_autograd", False)
    )


def record_for(path: PathLike, settings: dict[str, Any]) -> Record:
    """The record beside a checkpoint that `read` has accepted.

    The function may have been edited since the checkpoint was deleted, so a record counts only
    beside its checkpoint. One with no generation holds that place until the first is finished.
    """
    record = Record.beside(path)
    header = storage.read(path)[1] if Path(path).exists() else None
    if header is None or (not header["generations"] and _differ(header["settings"], settings)):
        record.delete()
        content = storage.encode({}, {"settings": settings, "generations": 0})
        storage.write_atomically(path, content)
    return record


def restore_runs(path: PathLike, checkpoint: Checkpoint, search: Search) -> Runs:
    """The stored tensors, in the structure that a dummy first generation gives."""
    tensors = checkpoint.tensors
    try:
        objectives = len(checkpoint.result.objective_names)
        constraints = tensors["checkpoint.typical_miss"].shape[-1]
        equalities = int(tensors.get("checkpoint.is_equality", torch.zeros(1))[0].sum())
        x = search.first_proposal().x
        f, misses = (
            x.new_zeros(len(x), objectives, x.shape[1]),
            x.new_zeros(*x.shape[:2], constraints),
        )
        width = tensors.get("checkpoint.state.population.extras", x[..., :0]).shape[-1]
        extras = x.new_zeros(*x.shape[:2], width)
        # Format 1 kept no constraint values, so they stay unknown for the points that it holds.
        outcome = Outcome(f, misses, misses + torch.nan, extras, x, equalities)
        template = search.start(x, outcome, checkpoint.has_autograd)
        stored = (
            tensors.get(name, like) if name.endswith(_SINCE_FORMAT_2) else tensors[name]
            for name, like in named_tensors(template, "checkpoint").items()
        )
        return map_tensors(lambda like: torch.empty_like(like).copy_(next(stored)), template)
    except (KeyError, RuntimeError) as error:
        raise ValueError(f"checkpoint {path} is damaged ({error!r})") from None


def _differ(stored: dict[str, Any], settings: dict[str, Any]) -> bool:
    """In the problem, which is all that the function's values depend on."""
    return bool(storage.differences({"problem": stored["problem"]}, settings))
