"""The texts of users' files."""

MINE = """
from __future__ import annotations
from dataclasses import dataclass
import torchpps as tp

@dataclass(frozen=True, kw_only=True)
class Mine(tp.Algorithm):
    population: int = 10
    step: float = 0.5
    shares: tuple[float, ...] = (0.5, 0.5)

    def init(self, first, context):
        return first, None

    def ask(self, state, context):
        return state.population.x * self.step * self.shares[0], None

    def tell(self, state, note, children, context):
        return children, None

algorithm = Mine(step=0.25)
"""

# A script's objects of many kinds. legacy_fingerprints.json holds what 90952e0 stored for them.
OBJECTS = """
import collections, functools
from fractions import Fraction
import numpy as np
import torch
from scipy.spatial import cKDTree
import torchpps as tp

tree, shares = cKDTree(np.arange(200.0).reshape(100, 2)), [Fraction(1, 3), {"a": (1, 2.5)}]
rng, recent = np.random.default_rng(), collections.deque([1, 2])
base = tp.get_problem("lircmop7")
parts = [tp.Problem.from_pointwise(lambda x: x, [0, 0], [1, 1])]

class Beam:
    __slots__ = ("load",)

    def __init__(self, load):
        self.load = load

    def __call__(self, x, power=2):
        return x**power * self.load * float(shares[0]) + tree.n + recent[0] + 0 * rng.random()

problems = {
    "torch": tp.Problem(Beam(2), [0, 0], [1, 1], repair=torch.abs, choices={1: [0, 1]}),
    "numpy": tp.Problem.from_numpy(functools.partial(Beam(3), power=1), [0, 0], [1, 1]),
    "pointwise": tp.Problem.from_pointwise(lambda x: list(Beam(4)(x)), [0, 0], [1, 1]),
    "wrapper": tp.Problem(lambda x, power=2: base.evaluate(x**power), [0] * 30, [1] * 30),
    "listed": tp.Problem(lambda x, power=2: parts[0].evaluate(x**power), [0, 0], [1, 1]),
}
"""
