"""A function of one point: each call is made once, and kept as soon as it has finished."""

import functools
import json
import queue
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor, Future, wait
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpps.files.record import Entry, Record
from torchpps.problem.adapters import to_numpy
from torchpps.problem.evaluation import Evaluation, matched
from torchpps.problem.outputs import OutputSpec, outputs_of

Key = tuple[bytes, str]


class Finished(NamedTuple):
    """What comes back from a call, which may have run in another process."""

    entry: Entry
    returned_lists: bool = False  # As in `return [f], [g]`.


@dataclass(frozen=True)
class PointwiseFunction:
    """Calls `function` for each new point, in turn or through an executor."""

    function: Callable[[np.ndarray], Any]
    executor: Executor | None
    forgives_errors: bool
    noisy: bool = False
    names: tuple[str, ...] = ()
    # The number of objectives to assume for as long as every point has failed.
    objectives: int = 2
    record: Record | None = None
    generation: int = 0
    objective_names: tuple[str, ...] | None = None

    def __call__(self, x: Tensor) -> Evaluation:
        keys = [
            (point.tobytes(), f"{self.generation}:{place}" if self.noisy else "")
            for place, point in enumerate(to_numpy(x) + 0.0)  # The sum turns -0 into 0.
        ]
        known = {
            key: self.record.find(*key) if self.record else None for key in dict.fromkeys(keys)
        }

        recorded_tolerance = functools.cache(self._recorded_tolerance)
        returned_lists = False

        def keep(finished: Finished) -> None:
            nonlocal returned_lists
            entry = finished.entry
            if (tolerance := _tolerance_of(entry)) is not None:
                _check_tolerance(tolerance, recorded_tolerance())
            returned_lists |= finished.returned_lists
            known[entry.x, entry.turn] = entry
            if self.record:
                self.record.add(entry)

        call = functools.partial(
            _call, self.function, self.forgives_errors, self.names, self.objective_names
        )
        new = [key for key, entry in known.items() if entry is None]
        if isinstance(self.executor, Executor):
            _call_together(self.executor, call, new, keep)
        else:
            for finished in (map if self.executor is None else self.executor.map)(call, new):
                keep(finished)
        if returned_lists and not self.generation and not self.objective_names:
            warnings.warn(
                "the function returned lists, as in `return [f], [g]`, and each counts as an "
                "objective; return Evaluation([f], le=[g]) if g is a constraint, or else [f, g]",
                stacklevel=1,
            )
        entries = [found for key in keys if (found := known[key])]
        return evaluation_of(entries, common_spec(entries, self.objectives))

    def _recorded_tolerance(self) -> float | None:
        """That of the first call in the record that worked and had equalities."""
        entries = self.record.entries() if self.record and not self.record.is_full else ()
        return next((each for each in map(_tolerance_of, entries) if each is not None), None)


def common_spec(entries: Iterable[Entry], objectives: int) -> OutputSpec:
    """What the calls that worked returned. A failed call may return less, or nothing."""
    working, fullest = None, OutputSpec(objectives)
    for entry in entries:
        if not entry.spec or (spec := _parsed(entry.spec)) is working:
            continue
        if _has_failed(spec, np.frombuffer(entry.returned)):
            is_fuller = spec.objectives >= objectives and spec.width >= fullest.width
            fullest = spec if is_fuller else fullest
        elif working is None:
            working = spec
        elif not spec.has_columns_of(working):
            raise ValueError(
                f"the function returned {spec} for the point {np.frombuffer(entry.x).tolist()}, "
                f"but {working} for another; return the same values for every point, or None "
                "where one fails"
            )
    return working or fullest


def evaluation_of(entries: Sequence[Entry], spec: OutputSpec) -> Evaluation:
    """The calls' values in float64, with NaN for those that returned no `spec`."""
    values = np.full((len(entries), spec.objectives + spec.width), np.nan)
    for row, entry in zip(values, entries, strict=True):
        if entry.spec and _parsed(entry.spec).has_columns_of(spec):
            row[:] = np.frombuffer(entry.returned)
    return spec.evaluation(*torch.from_numpy(values).tensor_split([spec.objectives], dim=1))


def _call(
    function: Callable[[np.ndarray], Any],
    forgives_errors: bool,
    names: Sequence[str],
    objective_names: Sequence[str] | None,
    key: Key,
) -> Finished:
    """As bytes: a tensor that leaves a worker process holds a file open, and files run out."""
    point = np.frombuffer(key[0])
    try:
        returned = function(point.copy())
    except Exception as error:
        if forgives_errors:
            return Finished(Entry(*key, "", b"", f"{type(error).__name__}: {error}"))
        place = ", ".join(map("{} = {!r}".format, names, point.tolist()))
        error.add_note(
            f"The function raised this at the point {place}. To count such points as invalid "
            'and go on, use from_pointwise(..., on_error="invalid").'
        )
        raise
    pieces = returned if isinstance(returned, list | tuple) else [returned]
    if any(piece is None for piece in pieces):
        return Finished(Entry(*key, "", b""))
    no_batch = torch.empty(0, dtype=torch.float64, device="cpu")
    one = matched(returned, no_batch, objective_names=objective_names)
    values = to_numpy(torch.cat([one.f, outputs_of(one)])).tobytes()
    returned_lists = len(pieces) > 1 and isinstance(pieces[-1], list | tuple)
    return Finished(Entry(*key, _written(OutputSpec.of(one)), values), returned_lists)


def _call_together(
    executor: Executor,
    call: Callable[[Key], Finished],
    keys: list[Key],
    keep: Callable[[Finished], None],
) -> None:
    """After an error or Ctrl-C no further call starts, and those under way are still kept."""
    futures: list[Future[Finished]] = []
    endings: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()
    settled: list[Future[None]] = []

    # This runs before the worker's thread takes its next point, so a kill loses nothing finished.
    def finish(done: Future[None], future: Future[Finished]) -> None:
        try:
            if not future.cancelled():
                keep(future.result())
            endings.put(None)
        except BaseException as error:
            endings.put(error)
        done.set_result(None)

    try:
        for key in keys:
            done: Future[None] = Future()
            futures.append(executor.submit(call, key))
            futures[-1].add_done_callback(functools.partial(finish, done))
            settled.append(done)
        for _ in futures:
            if (error := endings.get()) is not None:
                raise error
    finally:
        for future in reversed(futures):
            future.cancel()
        wait(settled)


def _tolerance_of(entry: Entry) -> float | None:
    """None where it decides nothing: without equalities, or for a call that failed."""
    if not entry.spec or not (spec := _parsed(entry.spec)).eq:
        return None
    return None if _has_failed(spec, np.frombuffer(entry.returned)) else spec.tolerance


def _check_tolerance(tolerance: float, recorded: float | None) -> None:
    if recorded is not None and tolerance != recorded:
        raise ValueError(
            f"the function returned tolerance={tolerance}, but its earlier calls had {recorded}; "
            "keep that tolerance, or start a new run without the old checkpoint"
        )


def _has_failed(spec: OutputSpec, values: np.ndarray) -> bool:
    constraints = values[spec.objectives :][: len(spec.constraints)]
    return not np.isfinite(values[: spec.objectives]).all() or bool(np.isnan(constraints).any())


@functools.lru_cache(maxsize=64)
def _written(spec: OutputSpec) -> str:
    return json.dumps(spec)


@functools.lru_cache(maxsize=64)
def _parsed(text: str) -> OutputSpec:
    return OutputSpec.from_json(json.loads(text))
