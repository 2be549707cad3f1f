"""A function of one point: each call is made once, and kept as soon as it has finished."""

import contextlib
import functools
import itertools
import json
import math
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpps.problem.adapters import to_numpy
from torchpps.problem.blocks import Shape, element_names
from torchpps.problem.evaluation import Evaluation, matched, without_texts
from torchpps.problem.outputs import OutputSpec, outputs_of
from torchpps.user_warnings import warn
from torchpps.validation import real_number, whole_number
from torchpps.workers import executors
from torchpps.workers.calls import Call, Finished
from torchpps.workers.dispatcher import Dispatcher
from torchpps.workers.record import CallRecord, Entry, Key
from torchpps.workers.transfer import Unpacking


class OutOfTime(Exception):
    """The time limit has cut a batch short.

    Attributes:
        evaluation: Of all its points, with NaN for those that were not called.
        is_finished: A flag for each point.
    """

    def __init__(self, evaluation: Evaluation, is_finished: Tensor) -> None:
        self.evaluation, self.is_finished = evaluation, is_finished


class KnownCalls(NamedTuple):
    """Each known point's row by its bytes, and all rows' objectives and outputs under a spec."""

    rows: dict[bytes, int]
    values: Callable[[OutputSpec], np.ndarray]


@dataclass(frozen=True)
class _PointwiseCall(Call):
    """Turns what the function returns for one point into an entry of the record."""

    objective_names: Sequence[str] | None

    def finished(self, key: Key, returned: Any, started: float, ended: float) -> Finished:
        pieces = returned if isinstance(returned, list | tuple) else [returned]
        if any(piece is None for piece in pieces):
            return Finished(Entry(*key, "", b""), started, ended)
        no_batch = torch.empty(0, dtype=torch.float64, device="cpu")
        numbers, texts = without_texts(returned)
        one = matched(numbers, no_batch, objective_names=self.objective_names)
        values = to_numpy(torch.cat([one.f, outputs_of(one)])).tobytes()
        entry = Entry(
            *key, _written(OutputSpec.of(one)), values, texts=json.dumps(texts) if texts else ""
        )
        returned_lists = len(pieces) > 1 and isinstance(pieces[-1], list | tuple)
        return Finished(entry, started, ended, _has_worked(entry), returned_lists)

    def has_worked(self, entry: Entry) -> bool:
        return _has_worked(entry)


@dataclass(frozen=True)
class PointwiseFunction:
    """Calls `function` for each new point, in turn, through an executor or in workers."""

    function: Callable[..., Any]
    executor: Executor | None
    forgives_errors: bool
    noisy: bool = False
    names: tuple[str, ...] = ()
    # The number of objectives to assume for as long as every point has failed.
    objectives: int = 2
    record: CallRecord | None = None
    generation: int = 0
    objective_names: tuple[str, ...] | None = None
    workers: int | None = None
    timeout: float | None = None
    dispatcher: Dispatcher | None = None  # A run's. Without one, each batch has its own.
    observer: Callable[[Finished], None] | None = None  # It may be called in any thread.
    parameter_shapes: tuple[tuple[str, Shape], ...] = ()
    known: KnownCalls | None = None
    seeds: Sequence[int] = ()  # Of the runs, whose points follow each other.

    @property
    def calls_at_once(self) -> int | None:
        """None for an executor that does not tell."""
        return self.workers or executors.size_of(self.executor)

    def warn_of_idle_workers(self, points: int) -> None:
        """`points` are those of a generation, in all runs."""
        if (workers := self.calls_at_once or 0) > points:
            warn(
                f"a generation has {points:,} point{'s' * (points > 1)}, so {workers - points:,} "
                f"of the {workers:,} workers stay idle; use fewer workers, more seeds, or larger "
                f"generations, as with PPSAuto(batch_size={workers})"
            )

    def new_dispatcher(
        self, record: CallRecord | None = None, deadline: float = math.inf
    ) -> Dispatcher:
        shapes = self.parameter_shapes
        function = Unpacking(self.function, len(self.names), shapes) if shapes else self.function
        names = [*self.names, *(each for pair in shapes for each in element_names(*pair))]
        call = _PointwiseCall(function, self.forgives_errors, names, self.objective_names)
        return Dispatcher(call, self.executor, self.workers, self.timeout, record, deadline)

    def __call__(self, x: Tensor, /, **parameters: Tensor) -> Evaluation:
        # A call is known by its point and its parameters, which travel as one vector.
        parts = [x, *(values[..., None].flatten(1) for values in parameters.values())]
        vectors = np.concatenate(list(map(to_numpy, parts)), axis=1)
        keys = [
            (point.tobytes(), f"{self.generation}:{place}" if self.noisy else "")
            for place, point in enumerate(vectors + 0.0)  # The sum turns -0 into 0.
        ]
        results = {
            key: self.record.find(*key) if self.record else None for key in dict.fromkeys(keys)
        }

        seeds = np.repeat(
            [str(seed) for seed in self.seeds] or [""], len(keys) // (len(self.seeds) or 1)
        )
        askers = dict(zip(reversed(keys), reversed(seeds.tolist()), strict=False))
        recorded_tolerance = functools.cache(self._recorded_tolerance)
        returned_lists = False

        def keep(finished: Finished) -> None:
            nonlocal returned_lists
            entry = finished.entry._replace(seed=askers.get(finished.entry.key, ""))
            if (tolerance := _tolerance_of(entry)) is not None:
                _check_tolerance(tolerance, recorded_tolerance())
            returned_lists |= finished.returned_lists
            results[entry.key] = entry
            if self.record:
                self.record.add(entry)
            if self.observer:
                self.observer(finished)

        with contextlib.ExitStack() as stack:
            dispatcher = self.dispatcher or stack.enter_context(self.new_dispatcher())
            new = [key for key, entry in results.items() if entry is None]
            rows, size = self.known.rows if self.known else {}, 8 * x.shape[1]
            dispatcher.call_all([key for key in new if key[0][:size] not in rows], keep)
            for key in (key for key in new if key[0][:size] in rows):
                if entry := self._known_entry(key, rows[key[0][:size]], results.values()):
                    results[key] = entry
                else:
                    dispatcher.call_all([key], keep)
        if returned_lists and not self.generation and not self.objective_names:
            warn(
                "the function returned lists, as in `return [f], [g]`, and each counts as an "
                "objective; return Evaluation([f], le=[g]) if g is a constraint, or else [f, g]",
                UserWarning,
            )
        entries = [results[key] or Entry(*key, "", b"") for key in keys]
        evaluation = evaluation_of(entries, common_spec(entries, self.objectives))
        if None in results.values():
            is_finished = torch.tensor([results[key] is not None for key in keys], device=x.device)
            raise OutOfTime(evaluation, is_finished)
        return evaluation

    def __fingerprint__(self) -> tuple[str, dict[str, Any]]:
        """Without the executor and the workers, since they do not change the values."""
        return "PointwiseFunction", {
            "function": self.function,
            "forgives_errors": self.forgives_errors,
            "noisy": self.noisy,
            "names": self.names,
            "objectives": self.objectives,
            "objective_names": self.objective_names,
            "timeout": self.timeout,
            "parameter_shapes": self.parameter_shapes,
        }

    def _known_entry(self, key: Key, row: int, batch: Iterable[Entry | None]) -> Entry | None:
        """None until a call has worked, since only that shows what the function returns."""
        recorded = self.record.entries() if self.record and not self.record.is_full else ()
        model = next(filter(_has_worked, itertools.chain(filter(None, batch), recorded)), None)
        if model is None or self.known is None:
            return None
        return Entry(*key, model.spec, self.known.values(_parsed(model.spec))[row].tobytes())

    def _recorded_tolerance(self) -> float | None:
        """That of the first call in the record that worked and had equalities."""
        entries = self.record.entries() if self.record and not self.record.is_full else ()
        return next((each for each in map(_tolerance_of, entries) if each is not None), None)


def checked_workers(executor: Any, workers: Any, timeout: Any) -> dict[str, Any]:
    """The `workers` and `timeout` of a `PointwiseFunction`."""
    if workers is None and timeout is None:
        return {}
    if executor is not None:
        raise ValueError(
            "an executor's calls cannot be ended, so it goes with neither workers nor timeout; "
            "leave it out, and give its size as workers"
        )
    if timeout is not None and (timeout := real_number("timeout", timeout)) <= 0:
        raise ValueError(f"timeout must be above 0 seconds, or None for no limit; got {timeout}")
    count = 1 if workers is None else whole_number("workers", workers, least=1)
    return {"workers": count, "timeout": timeout}


def common_spec(entries: Iterable[Entry], objectives: int) -> OutputSpec:
    """What the calls that worked returned. A failed call may return less, or nothing."""
    working, fullest = None, OutputSpec(objectives)
    for entry in entries:
        if not entry.spec or (spec := _parsed(entry.spec)) is working:
            continue
        if not _has_worked(entry):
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


def _tolerance_of(entry: Entry) -> float | None:
    """None where it decides nothing: without equalities, or for a call that failed."""
    if not entry.spec or not (spec := _parsed(entry.spec)).eq:
        return None
    return spec.tolerance if _has_worked(entry) else None


def _check_tolerance(tolerance: float, recorded: float | None) -> None:
    if recorded is not None and tolerance != recorded:
        raise ValueError(
            f"the function returned tolerance={tolerance}, but its earlier calls had {recorded}; "
            "keep that tolerance, or start a new run without the old checkpoint"
        )


def _has_worked(entry: Entry) -> bool:
    """Whether the call gave finite objectives, and no constraint that is NaN."""
    if not entry.spec:
        return False
    spec, values = _parsed(entry.spec), np.frombuffer(entry.returned)
    constraints = values[spec.objectives :][: len(spec.constraints)]
    return bool(np.isfinite(values[: spec.objectives]).all()) and not np.isnan(constraints).any()


@functools.lru_cache(maxsize=64)
def _parsed(text: str) -> OutputSpec:
    return OutputSpec.from_json(json.loads(text))


@functools.lru_cache(maxsize=64)
def _written(spec: OutputSpec) -> str:
    return json.dumps(spec)
