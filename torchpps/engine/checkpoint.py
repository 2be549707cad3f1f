"""A checkpoint is a result file with the runs' state added."""

from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpps.engine.outcome import Outcome
from torchpps.engine.search import Runs, Search
from torchpps.files import storage
from torchpps.files.storage import PathLike
from torchpps.ops.tree import map_tensors, named_tensors
from torchpps.results.result import Result, from_parts, to_parts
from torchpps.results.settings import lasting

_SINCE_FORMAT_2 = (".constraints", ".extras", ".is_equality", ".tolerance")


class Checkpoint(NamedTuple):
    result: Result
    generations: int
    tensors: dict[str, Tensor]


def write(path: PathLike, result: Result, generations: int, runs: Runs) -> None:
    tensors, header = to_parts(result)
    tensors |= named_tensors(runs, "checkpoint")
    storage.write_atomically(path, storage.encode(tensors, header | {"generations": generations}))


def read(path: PathLike, settings: dict[str, Any]) -> Checkpoint | None:
    """The checkpoint at `path`, if there is one. Raises unless it was made with `settings`."""
    if Path(path).is_dir():
        raise ValueError(f"checkpoint {path} is a folder; name a file")
    if not Path(path).exists():
        return None
    tensors, header = storage.read(path)
    result = from_parts(path, tensors, header)
    if "generations" not in header:
        raise ValueError(
            f"checkpoint {path} is a saved result; pass it as initial, or name a new file"
        )
    if changed := storage.differences(lasting(result.settings), settings):
        raise ValueError(
            f"checkpoint {path} was made with other settings ({'; '.join(changed)}); "
            "restore them, or name a new file"
        )
    return Checkpoint(result, header["generations"], tensors)


def restore_runs(path: PathLike, checkpoint: Checkpoint, search: Search) -> Runs:
    """The stored tensors, in the structure that a dummy first generation gives."""
    tensors = checkpoint.tensors
    try:
        objectives = len(checkpoint.result.objective_names)
        constraints = tensors["checkpoint.typical_miss"].shape[-1]
        search.prepare(objectives, constraints)
        x = search.first_proposal([]).x
        f, misses = (
            x.new_zeros(len(x), objectives, x.shape[1]),
            x.new_zeros(*x.shape[:2], constraints),
        )
        # Format 1 kept no constraint values, so they stay unknown for the points that it holds.
        template = search.start(x, Outcome(f, misses, misses + torch.nan, x[..., :0], x))
        stored = (
            tensors.get(name, like) if name.endswith(_SINCE_FORMAT_2) else tensors[name]
            for name, like in named_tensors(template, "checkpoint").items()
        )
        return map_tensors(lambda like: torch.empty_like(like).copy_(next(stored)), template)
    except (KeyError, RuntimeError) as error:
        raise ValueError(f"checkpoint {path} is damaged ({error!r})") from None
