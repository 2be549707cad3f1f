"""A small problem with a known front, and ways to run and compare."""

import openpyxl
import pytest
import torch

import torchpps as tp
from torchpps.algorithms import ALGORITHMS, get_algorithm
from torchpps.algorithms.auto.algorithm import without_surrogate

every_algorithm = pytest.mark.parametrize("name", ALGORITHMS)
# To a feature of the engine, these are just like `moead-iepsilon` or `cmoea-ms`.
_ALIKE = {"moead-cdp", "moead-sr", "moead-epsilon", "nsga3", "c-taea", "bico", "emcmo", "rdex"}
every_family = pytest.mark.parametrize("name", [name for name in ALGORITHMS if name not in _ALIKE])
CAN_COMPILE = torch.__version__ >= "2.13"
needs_compilation = pytest.mark.skipif(not CAN_COMPILE, reason="compile=True needs torch 2.13")
_T = torch.linspace(0.2, 1, 200, dtype=torch.float64)
FRONT = torch.stack([_T, 1 - _T], dim=1)


def objectives(x):
    distance = (x[:, 1:] - 0.5).square().sum(1)
    return torch.stack([x[:, 0] + distance, 1 - x[:, 0] + distance], dim=1)


def line(x):
    """Its front is FRONT."""
    return tp.Evaluation(objectives(x), ge=x[:, 0] - 0.2)


def unit_problem(function=line, variables=3, **options):
    return tp.Problem(function, [0] * variables, [1] * variables, **options)


def quick(name, **parameters):
    """The algorithm, but for pps-auto without its surrogate, which takes seconds a seed."""
    return without_surrogate(get_algorithm(name, **parameters))


def solve(problem, name, device, *, population=40, generations=60, seeds=2, **options):
    algorithm = quick(name, population=population)
    budget = population * generations
    return tp.minimize(
        problem, algorithm, seeds=seeds, evaluations=budget, device=device, **options
    )


def saved_workbook(path, rows, change):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    change(book)
    book.save(path)
    return path


def assert_same_runs(got, expected):
    for one, other in zip(got, expected, strict=True):
        assert (one.seed, one.evaluations) == (other.seed, other.evaluations)
        assert one.invalid_evaluations == other.invalid_evaluations
        torch.testing.assert_close(one.least_violated, other.least_violated, rtol=0, atol=0)


def assert_same_results(got, expected):
    assert_same_runs(got, expected)
    assert torch.equal(got.history.evaluations, expected.history.evaluations)
    for part in (lambda history: history.diagnostics, lambda history: history.hypervolume()):
        torch.testing.assert_close(part(got.history), part(expected.history), rtol=0, atol=0)
