"""The shape of the engine, and the clock that a step carries."""

import inspect
from dataclasses import dataclass
from pathlib import Path

import pytest
import torch

import torchpps as tp
from tests.helpers import unit_problem
from torchpps.algorithms import ALGORITHMS
from torchpps.engine.optimizer import Engine
from torchpps.ops import random
from torchpps.ops.tree import named_tensors

PACKAGE = Path(tp.__file__).parent
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.mark.parametrize("problem", ["lircmop7", unit_problem()])
def test_at_most_seven_frames_lie_between_minimize_and_ask(problem):
    stacks = []

    @dataclass(frozen=True, kw_only=True)
    class Watched(tp.PPSM2M):
        def ask(self, state, context):
            stacks.append([frame.function for frame in inspect.stack(0)[1:]])
            return super().ask(state, context)

    tp.minimize(problem, Watched(population=10), seeds=1, evaluations=30, device="cpu")
    assert 0 < max(stack.index("minimize") for stack in stacks) <= 7


def test_the_engine_stays_under_3000_lines():
    files = (PACKAGE / "engine").rglob("*.py")
    assert sum(len(each.read_text(encoding="utf-8").splitlines()) for each in files) < 3000


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("generations", [997, 2**24 - 1, 2**24 + 1, 10**11])
def test_the_clock_has_the_numbers_that_python_would_compute(generations, dtype):
    options = {"seeds": 1, "evaluations": 4 * generations, "device": "cpu", "dtype": dtype}
    engine = Engine(unit_problem(), tp.NSGA2CDP(population=4), **options)
    engine.advance()
    start, clocks = int(random.seed_keys([0], torch.device("cpu"))), engine.program.clocks
    for number in range(1, generations, generations // 100):
        clock = clocks.after(clocks.at(number - 1), number - 1)
        assert clock == clocks.at(number)
        assert clock.progress == torch.tensor(number / generations, dtype=dtype)
        assert int(clock.key) % 2**64 == (start + (number << 36)) % 2**64


@pytest.mark.parametrize(
    ("algorithm", "expected"), [("pps-m2m", False), ("pps-gradient", True), ("pps-auto", True)]
)
def test_the_settings_say_whether_autograd_was_used(algorithm, expected, tmp_path):
    options = {"seeds": 1, "evaluations": 6000, "device": "cpu", "checkpoint": tmp_path / "run"}
    assert tp.minimize("lircmop7", algorithm, **options).settings["autograd"] is expected
    assert tp.minimize("lircmop7", algorithm, **options).settings["autograd"] is expected


def test_pps_auto_can_treat_a_function_as_a_black_box():
    graphs = []
    problem = unit_problem(lambda x: graphs.append(x.requires_grad) or x[:, :2], variables=30)
    for autograd in (False, True):
        result = tp.minimize(problem, tp.PPSAuto(autograd=autograd), seeds=1, evaluations=6000)
        assert result.settings["autograd"] is any(graphs) is autograd


def test_the_keys_of_a_checkpoint_are_the_pinned_ones():
    """To rename a field of a memory, give it its old key by `stored_as`."""
    found = []
    for name in sorted(ALGORITHMS.keys() - {"pps-auto"}):  # Its memory has a version instead.
        engine = Engine(unit_problem(), name, seeds=1, evaluations=3000, device="cpu")
        found += named_tensors(engine.advance().runs.memory, name)
    assert found == (Path(__file__).parents[1] / "data/memory_keys.txt").read_text().split()
