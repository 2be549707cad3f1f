"""Every ATen op of a run has a kernel for MPS and for CUDA, by torch's own table of ops."""

import contextlib
import functools
import re
from pathlib import Path

import pytest
import torch
import torchgen
import yaml
from torch.utils._python_dispatch import TorchDispatchMode

import torchpps as tp
from torchpps.algorithms import ALGORITHMS, get_algorithm
from torchpps.suites import SUITES

pytestmark = pytest.mark.skipif(torch.__version__ < "2.14", reason="MPS had fewer ops before 2.14")
TABLE = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"


class NotingOps(TorchDispatchMode):
    """Under a mode the tensor ops run, and not the CPU's kernels."""

    def __init__(self):
        super().__init__()
        self.ops = set()

    def __torch_dispatch__(self, op, types, arguments=(), options=None):
        with self:  # In inference mode an op that is made of others arrives whole.
            result = op.decompose(*arguments, **(options or {}))
        if result is not NotImplemented:
            return result
        self.ops.add(op)
        return op(*arguments, **(options or {}))


@functools.cache
def table():
    entries = yaml.load(TABLE.read_text(encoding="utf-8"), yaml.CSafeLoader)
    return {entry["func"].partition("(")[0]: entry for entry in entries}


def backends(entry):
    if "ufunc_inner_loop" in entry:
        yield from ("CPU", "CUDA")
    for keys in entry.get("dispatch", {}):
        yield from keys.split(", ")


def inputs(entry):
    """The names of the positional arguments, which an op shares with its `out` variant."""
    positional = re.split(r"\*|\) ->", entry["func"].partition("(")[2])[0]
    return re.findall(r" (\w+)(?:=[^,]*)?(?:,|$)", positional)


def exists(name, backend):
    entry = table()[name]
    if backend in backends(entry):
        return True
    if "structured_delegate" in entry:
        return exists(entry["structured_delegate"], backend)
    if "CPU" in backends(entry):
        return False
    # It is made of other ops, and often only allocates for its `out` variant.
    family = name.partition(".")[0].removesuffix("_") + "."
    return all(
        backend in backends(other)
        for key, other in table().items()
        if key.startswith(family) and inputs(other) == inputs(entry) and "CPU" in backends(other)
    )


def missing(ops, backend):
    names = {str(op).removeprefix("aten.").removesuffix(".default") for op in ops}
    return sorted(name for name in names & table().keys() if not exists(name, backend))


def mixed(x):
    return tp.Evaluation(x[:, :2], le=x[:, 2] - x[:, 3], eq=x[:, :2].sum(1) - 3)


def runs():
    """Problems and budgets that reach every phase of the algorithms."""
    for name in ALGORITHMS.keys() - {"pps-auto"}:
        for problem in ("lircmop7", "lircmop13"):
            yield tp.get_problem(problem), get_algorithm(name, population=30), 360
    box = [0.01] * 6, [4] * 6
    # The surrogate works on the CPU, whatever the device.
    for problem, evaluations in (
        (tp.get_problem("lircmop13"), 1000),
        (tp.get_problem("lircmop7"), 2000),
        (tp.Problem(mixed, *box, integers=[0]), 1000),
        (tp.Problem(mixed, *box, permutations=[range(3, 6)], noisy=True), 1000),
        (tp.Problem(lambda x: x.detach().square().sum(1), *box), 1000),
    ):
        yield problem, tp.PPSAuto(surrogate=False), evaluations


@pytest.fixture(scope="module")
def used():
    noting = NotingOps()
    for problem, algorithm, evaluations in runs():
        optimizer = tp.Optimizer(problem, algorithm, seeds=1, evaluations=evaluations, device="cpu")
        phases = []
        while not optimizer.done:
            # No step branches on a tensor's values, so one generation of each phase is enough.
            generation = optimizer.generation
            phase = optimizer._engine.program.config.phase(generation) if generation else "init"
            with contextlib.nullcontext() if phase in phases else noting:
                optimizer.tell(problem.evaluate(optimizer.ask()))
            phases.append(phase)
    for problem in (tp.get_problem(name) for names in SUITES.values() for name in names):
        x = problem.upper[None].float()
        with noting:
            problem.evaluate(x)
    return noting.ops


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("backend", ["MPS", "CUDA"])
def test_every_op_of_a_run_exists(used, backend):
    assert len(used) > 100
    assert missing(used, backend) == []


def test_the_lookup_follows_delegates_and_out_variants():
    aten = torch.ops.aten
    ops = aten.add.Tensor, aten.exp2.default, aten.frexp.Tensor
    assert missing(ops, "MPS") == ["frexp.Tensor"]
    assert missing([*ops, aten.histogram.bin_ct], "CUDA") == ["histogram.bin_ct"]
