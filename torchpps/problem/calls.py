"""One call of a pointwise function, and its entry in the record."""

import functools
import json
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from torchpps.files.record import Entry, Key
from torchpps.problem.adapters import to_numpy
from torchpps.problem.evaluation import matched
from torchpps.problem.outputs import OutputSpec, outputs_of
from torchpps.problem.workers.pool import CallTimeout, NotMade, WorkerPool, WorkerStartError


class Finished(NamedTuple):
    """What comes back from a call, which may have run in another process."""

    # As bytes: a tensor that leaves a worker process holds a file open, and files run out.
    entry: Entry
    started: float  # This and the next are by `time.time`, which processes share.
    ended: float
    has_worked: bool = False
    returned_lists: bool = False  # As in `return [f], [g]`.


@dataclass(frozen=True)
class Call:
    """What an executor is given to run."""

    function: Callable[[np.ndarray], Any]
    forgives_errors: bool
    names: Sequence[str]
    objective_names: Sequence[str] | None
    deadline: float = math.inf  # By `time.time`.

    def __call__(self, key: Key) -> Finished | None:
        """None if the call is not made."""
        if (started := time.time()) >= self.deadline:
            return None
        try:
            returned = self.function(np.frombuffer(key[0]).copy())
        except NotMade:
            return None
        except WorkerStartError:
            raise
        except Exception as error:
            return self.failure(key, error, started)
        ended = time.time()
        if isinstance(self.function, WorkerPool):
            started = self.function.last_start
        pieces = returned if isinstance(returned, list | tuple) else [returned]
        if any(piece is None for piece in pieces):
            return Finished(Entry(*key, "", b""), started, ended)
        no_batch = torch.empty(0, dtype=torch.float64, device="cpu")
        one = matched(returned, no_batch, objective_names=self.objective_names)
        values = to_numpy(torch.cat([one.f, outputs_of(one)])).tobytes()
        entry = Entry(*key, _written(OutputSpec.of(one)), values)
        returned_lists = len(pieces) > 1 and isinstance(pieces[-1], list | tuple)
        return Finished(entry, started, ended, has_worked(entry), returned_lists)

    def failure(self, key: Key, error: Exception, started: float) -> Finished:
        """Raises `error`, unless it is a timeout or errors count as invalid points."""
        if self.forgives_errors or isinstance(error, CallTimeout):
            entry = Entry(*key, "", b"", f"{type(error).__name__}: {error}")
            return Finished(entry, started, time.time())
        error.add_note(
            f"The function failed with this at the point {self.named(key)}. To count such points "
            'as invalid and go on, use from_pointwise(..., on_error="invalid").'
        )
        raise error

    def named(self, key: Key) -> str:
        return ", ".join(map("{} = {!r}".format, self.names, np.frombuffer(key[0]).tolist()))


def has_worked(entry: Entry) -> bool:
    """Whether the call gave finite objectives, and no constraint that is NaN."""
    if not entry.spec:
        return False
    spec, values = parsed(entry.spec), np.frombuffer(entry.returned)
    constraints = values[spec.objectives :][: len(spec.constraints)]
    return bool(np.isfinite(values[: spec.objectives]).all()) and not np.isnan(constraints).any()


@functools.lru_cache(maxsize=64)
def parsed(text: str) -> OutputSpec:
    return OutputSpec.from_json(json.loads(text))


@functools.lru_cache(maxsize=64)
def _written(spec: OutputSpec) -> str:
    return json.dumps(spec)
