"""Compares a device with the CPU's tensor ops: each op, suite, algorithm and graph.

Whole runs drift apart once a device rounds differently. So ops and steps are compared one call at a
time, on the arguments that they had in short runs on the CPU.
"""

import contextlib
import functools
import itertools
import warnings
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchpps import kernels
from torchpps.algorithms import ALGORITHMS, get_algorithm, steps
from torchpps.algorithms.auto.algorithm import without_surrogate
from torchpps.checking import recording
from torchpps.engine import graph
from torchpps.engine.optimizer import Engine
from torchpps.engine.program import Program
from torchpps.engine.state import OptimizerState
from torchpps.engine.termination import Termination
from torchpps.ops import fronts
from torchpps.ops.tree import first_difference, named_tensors
from torchpps.problem.problem import Problem
from torchpps.suites import SUITES, get_problem

_CPU = torch.device("cpu")
_CASES = (("lircmop7", "float32"), ("lircmop13", "float32"), ("lircmop11", "float64"))
# The budget is a prime, so that no generation falls exactly on a threshold of a schedule.
_RUNS, _POPULATION, _BUDGET_IN_POPULATIONS = 8, 100, 31
_STEPS: recording.Functions = {"ask": steps.ask, "tell": steps.tell}
_TOLERANCE = 1e-3
# Rounding now and then tips a choice between two points, and with it that run's whole output.
_TIPPED_RUNS = 3


@dataclass
class Finding:
    """`error` is the largest among the runs that agreed, and `tipped` counts the others."""

    comparisons: int = 0
    error: float = 0.0
    tipped: int = 0
    fault: str | None = None
    is_skipped: bool = False  # Of a graph, whose step waits for the device.

    def compare(self, compute: Callable[[], Any], expected: Any, is_exact: bool) -> None:
        with self.trying():
            errors = _errors_by_run(compute(), expected)
            agrees = errors <= (0 if is_exact else _TOLERANCE)
            self.error = max([self.error, *errors[agrees].tolist()])
            if (count := int((~agrees).sum())) > (0 if is_exact else _TIPPED_RUNS):
                self.fault = self.fault or f"differs in {count} of {_RUNS} runs"
            else:
                self.tipped += count

    @contextlib.contextmanager
    def trying(self) -> Iterator[None]:
        self.comparisons += 1
        try:
            yield
        except Exception as error:  # Whatever a device raises belongs in the table.
            first_line = str(error).strip().partition("\n")[0]
            self.fault = self.fault or f"fails with {type(error).__name__}: {first_line}"


def compare_with_cpu(device: torch.device) -> dict[str, dict[str, Finding]]:
    """The findings by kind and name. The CPU's own kernels must give the very same bits."""
    ops: dict[str, Finding] = defaultdict(Finding)
    algorithms = {name: Finding() for name in ALGORITHMS}
    for problem, dtype in _CASES:
        if dtype == "float64" and not _has_float64(device):
            continue
        op_calls: dict[int, dict[Hashable, recording.Call]] = defaultdict(dict)
        for name, finding in algorithms.items():
            _compare_algorithm(name, problem, dtype, device, finding, op_calls)
        with fronts.never_waiting():  # Where peeling stops shows in ranks that nothing uses.
            for calls in op_calls.values():
                for call in calls.values():
                    _compare_call(call, device, ops[call.name])
    suites = {suite: _compare_suite(suite, device) for suite in SUITES}
    found = {"op": dict(sorted(ops.items())), "suite": suites, "algorithm": algorithms}
    if graph.is_wanted(device):
        found["graph"] = {name: _compare_replay(name, device) for name in ALGORITHMS}
    return found


def _compare_replay(name: str, device: torch.device) -> Finding:
    """Graphs launch the same kernels as eager steps, so a whole run must keep its bits."""
    algorithm = without_surrogate(get_algorithm(name, population=_POPULATION))
    budget, finding = 2 * _BUDGET_IN_POPULATIONS * _POPULATION, Finding()

    def whole_run() -> OptimizerState:
        problem = get_problem(_CASES[0][0])
        engine = Engine(problem, algorithm, seeds=_RUNS, evaluations=budget, device=device)
        engine.run(Termination())
        return engine.told()

    with finding.trying(), warnings.catch_warnings():
        warnings.filterwarnings("error", "a CUDA graph failed")
        with graph.disabled():
            expected = whole_run()
        replayed = whole_run()
        finding.is_skipped = not replayed.is_replayed
        if name_of_tensor := first_difference(replayed.runs, expected.runs):
            finding.fault = f"the replayed run differs from the eager one in {name_of_tensor}"
    return finding


def _compare_algorithm(
    name: str,
    problem_name: str,
    dtype: str,
    device: torch.device,
    finding: Finding,
    op_calls: dict[int, dict[Hashable, recording.Call]],
) -> None:
    """Compares its steps and a whole run, and adds its ops to `op_calls`, by generation."""
    problem = get_problem(problem_name)
    algorithm = without_surrogate(get_algorithm(name, population=_POPULATION))
    budget = _BUDGET_IN_POPULATIONS * _POPULATION
    start = functools.partial(
        Engine, problem, algorithm, seeds=_RUNS, evaluations=budget, dtype=dtype
    )
    watched, step_calls = recording.every_op() | _STEPS, []
    with kernels.disabled():
        reference = start(device=_CPU)
        reference.tell(problem.evaluate(reference.ask()))  # Phases may follow what this reveals.
        sampled = _sampled_generations(reference.program)
        while not reference.done:
            calls, is_sampled = op_calls[reference.generation], reference.generation in sampled
            with recording.calls_of(watched, calls) if is_sampled else contextlib.nullcontext():
                reference.tell(problem.evaluate(reference.ask()))
            step_calls += [calls.pop(key) for key in list(calls) if calls[key].name in _STEPS]
    for call in step_calls:
        _compare_call(call, device, finding)

    def whole_run() -> Tensor:
        engine = start(device=device)
        with graph.disabled():
            engine.run(Termination())
        return engine.told().runs.population.f.mT.cpu()

    expected = reference.told().runs.population.f.mT

    if _rounds_alike(device):
        finding.compare(whole_run, expected, is_exact=True)
        return
    with finding.trying():
        got, expected = whole_run().mean(1), expected.mean(1)
        if not ((got - expected).mean(0).abs() <= 3 * expected.std(0)).all():
            finding.fault = finding.fault or f"whole runs end elsewhere on {problem_name}"


def _has_float64(device: torch.device) -> bool:
    return device.type != "mps"


def _rounds_alike(device: torch.device) -> bool:
    return device.type == "cpu"


def _sampled_generations(program: Program) -> set[int]:
    """The first of each phase, one from the middle, and the last."""
    count, phase = program.task.generations, program.config.phase
    firsts = {phase(generation): generation for generation in range(count - 1, 0, -1)}
    return {*firsts.values(), count // 2, count - 1}


def _compare_call(call: recording.Call, device: torch.device, finding: Finding) -> None:
    given = named_tensors((call.arguments, call.options), "").values()
    can_round = not _rounds_alike(device) and any(each.is_floating_point() for each in given)
    with torch.inference_mode():
        with kernels.disabled():
            expected = call.on(_CPU)
        finding.compare(lambda: call.on(device), expected, is_exact=not can_round)


def _compare_suite(suite: str, device: torch.device) -> Finding:
    finding, generator = Finding(), torch.Generator().manual_seed(0)
    dtypes = [torch.float64] if _has_float64(device) else []
    # In float32, the cosine of a large distance, as in DC2-DTLZ1, magnifies harmless rounding.
    if _rounds_alike(device) or not dtypes:
        dtypes.append(torch.float32)
    for name, dtype in itertools.product(SUITES[suite], dtypes):
        problem = get_problem(name)
        u = torch.rand(_RUNS, 16, problem.variables, generator=generator, device=_CPU)
        x = (problem.lower + u * (problem.upper - problem.lower)).to(dtype)
        _compare_call(recording.Call(name, _values, (problem, x), {}), device, finding)
    return finding


def _values(problem: Problem, x: Tensor) -> tuple[Tensor | None, ...]:
    """As a tuple, since `named_tensors` does not look inside an `Evaluation`."""
    evaluation = problem.evaluate(x)
    return evaluation.f, evaluation.le, evaluation.ge, evaluation.eq


def _errors_by_run(got: Any, expected: Any) -> Tensor:
    """Each run's largest relative error. Integers that differ at all are infinitely far apart."""
    errors = torch.zeros(_RUNS, dtype=torch.float64, device=_CPU)
    pairs = zip(named_tensors(got, "").values(), named_tensors(expected, "").values(), strict=True)
    for mine, theirs in pairs:
        if (mine.shape, mine.dtype) != (theirs.shape, theirs.dtype):
            return errors + torch.inf
        if not torch.equal(mine := mine.cpu(), theirs):
            each = _relative_errors(mine, theirs)
            is_by_run = each.shape[:1] == (_RUNS,)
            errors = errors.maximum(each.reshape(_RUNS if is_by_run else 1, -1).amax(1))
    return errors


def _relative_errors(got: Tensor, expected: Tensor) -> Tensor:
    if not expected.is_floating_point():
        return torch.where(got == expected, 0.0, torch.inf).double()
    got, expected = got.double(), expected.double()
    # A value that is small by cancellation is judged by the size of its fellows.
    sizes = expected.abs().nan_to_num(nan=0.0, posinf=0.0)
    typical = sizes[sizes > 0].median().nan_to_num(nan=1.0)
    errors = ((got - expected).abs() / (sizes + typical)).nan_to_num(torch.inf, torch.inf)
    return errors.masked_fill((got == expected) | (got.isnan() & expected.isnan()), 0)
