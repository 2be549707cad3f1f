import functools

import pytest
import torch

import torchpps as tp
from tests.helpers import (
    FRONT,
    assert_same_runs,
    every_family,
    needs_compilation,
    quick,
    solve,
    unit_problem,
)
from torchpps.engine import compiling


@pytest.fixture(autouse=True)
def _fresh_compiler():
    yield
    compiling._compiled.cache_clear()
    torch.compiler.reset()


@pytest.fixture
def graphs(monkeypatch):
    """Traces as `torch.compile` does, with no graph break allowed, but generates no code."""
    traced = []

    def backend(graph, inputs, **_):
        traced.append(graph)
        return graph.forward

    monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend=backend))
    return traced


@every_family
@needs_compilation
@pytest.mark.filterwarnings("error:compile=True")
def test_each_step_is_one_graph_that_a_suite_shares(name, graphs):
    def run(problem, compile):
        generations = 45 if name == "pps-auto" else 30  # With fewer it would not use autograd.
        return solve(tp.get_problem(problem), name, "cpu", generations=generations, compile=compile)

    assert_same_runs(run("lircmop5", True), run("lircmop5", False))
    count = len(graphs)
    if name == "pps-auto":  # It has a graph for each phase, and reads each constraint.
        assert count <= 8
        return
    assert count == {"pps-m2m": 3, "pps-gradient": 3}.get(name, 2)
    run("lircmop7", True)
    assert len(graphs) == count


@needs_compilation
@pytest.mark.filterwarnings("error:compile=True")
def test_pps_auto_has_compilations_of_its_own_for_each_kind_of_task(monkeypatch):
    """torch refuses to compile one function more than eight times."""
    variants = []

    def compiled(algorithm, step, variant):
        variants[-1].add(variant)
        return lambda step, *arguments: (step(*arguments), True)

    def run(le, eq, **options):
        variants.append(set())
        problem = unit_problem(
            lambda x: tp.Evaluation(x[:, :2], le=x[:, :le] - 0.9, eq=x[:, 2 : 2 + eq] - 0.5),
            **options,
        )
        tp.minimize(
            problem, quick("pps-auto"), seeds=1, evaluations=1000, device="cpu", compile=True
        )

    with monkeypatch.context() as patch:
        patch.setattr(compiling, "_compiled", compiled)
        run(2, 0), run(3, 0), run(1, 1), run(2, 0, integers=[2]), run(2, 0)
    assert variants[0] == variants.pop()
    assert len(set.union(*variants)) == sum(map(len, variants))


@needs_compilation
@pytest.mark.filterwarnings("error:compile=True")
def test_generated_code_solves_the_problem(device):
    algorithm = tp.PPSM2M(population=40, merge_at=1)
    result = tp.minimize(
        unit_problem(), algorithm, seeds=2, evaluations=2400, device=device, compile=True
    )
    assert result.igd(FRONT).max() < 0.03


@needs_compilation
@pytest.mark.parametrize("asked", [False, True])
def test_steps_say_whether_they_were_compiled(asked, graphs):
    assert compiler_after_a_generation(compile=asked).is_on == asked == bool(graphs)


def test_steps_are_not_compiled_while_the_compiler_is_switched_off():
    with (
        torch.compiler.set_stance("force_eager"),
        pytest.warns(RuntimeWarning, match="goes on in eager mode"),
    ):
        assert not compiler_after_a_generation(compile=True).is_on


def compiler_after_a_generation(compile):
    problem, algorithm = unit_problem(), tp.MOEADCDP(population=20)
    optimizer = tp.Optimizer(problem, algorithm, seeds=1, device="cpu", compile=compile)
    optimizer.tell(problem.evaluate(optimizer.ask()))
    optimizer.ask()
    return optimizer._engine.start.compiler


def test_without_a_compiler_the_run_goes_on_in_eager_mode(monkeypatch):
    expected = solve(unit_problem(), "moead-cdp", "cpu", generations=5)
    with (
        torch._inductor.config.patch({"cpp.cxx": ("no-such-compiler",), "fx_graph_cache": False}),
        pytest.warns(RuntimeWarning, match="goes on in eager mode.*compiler") as caught,
    ):
        got = solve(unit_problem(), "moead-cdp", "cpu", generations=5, compile=True)
    assert sum("eager mode" in str(each.message) for each in caught) == 1
    assert_same_runs(got, expected)
