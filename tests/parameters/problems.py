"""A problem with parameters whose front is known, for each kind of function."""

import numpy as np
import torch

import torchpps as tp
from tests.helpers import quick

DEFAULTS = {"load": 1.0, "least": 0.2}
INSTANCES = {"load": [1.0, 2.5, 0.7], "least": [0.2, 0.6, 0.1]}
BOX = [0] * 3, [1] * 3


def line(x, load, least):
    """Its front is f2 = load - f1, from f1 = least to 1. It takes torch, numpy, or one point."""
    first, off = x[..., 0], x[..., 1] - 0.5
    distance = off * off + (x[..., 2] - load / 4) * (x[..., 2] - load / 4)
    return tp.Evaluation([first + distance, load - first + distance], ge=first - least)


def of_model(model, load, least):
    return line(model.weight[0].abs(), load, least)


def make(kind="torch", function=line, **options):
    options = {"parameters": DEFAULTS} | options
    if kind == "module":
        return tp.Problem.from_module(torch.nn.Linear(3, 1, bias=False), of_model, **options)
    build = {
        "torch": tp.Problem,
        "numpy": tp.Problem.from_numpy,
        "pointwise": tp.Problem.from_pointwise,
    }
    return build[kind](function, *BOX, **options)


def small(name="pps-m2m", device="cpu", population=20, generations=8, **options):
    """The arguments of a short run."""
    algorithm = quick(name, population=population)
    budget = {"evaluations": population * generations, "snapshots": 3}
    return {"algorithm": algorithm, "seeds": [3, 1], "device": device} | budget | options


def each_of(instances):
    rows = zip(*instances.values(), strict=True)
    return [dict(zip(instances, row, strict=True)) for row in rows]


def assert_true_values(result, values):
    """The result holds what the formulas give at its points, for these parameters."""
    assert {name: v.item() for name, v in result.parameters.items()} == values
    for run in result:
        x = run.x.double().abs().numpy()
        assert len(x)
        assert (x[:, 0] >= values["least"] - 1e-6).all()
        np.testing.assert_allclose(run.f, line(x, **values).f, atol=1e-5)
