"""Constrained multi-objective optimization on PyTorch, with all seeds in one tensor.

The names below are the public API. The modules that hold them are private.
"""

from torchpps.algorithms.base import Algorithm
from torchpps.algorithms.gradient import PPSGradient
from torchpps.algorithms.m2m import M2M, PPSM2M
from torchpps.algorithms.moead import (
    CMOEAD,
    MOEADCDP,
    MOEADSR,
    PPSMOEAD,
    MOEADEpsilon,
    MOEADIEpsilon,
)
from torchpps.algorithms.nsga2 import NSGA2CDP
from torchpps.algorithms.plus import PPSPlus
from torchpps.differentiable.losses import hypervolume_loss, igd_plus_loss
from torchpps.differentiable.polishing import polish
from torchpps.evaluation import Evaluation
from torchpps.gradients import Jacobian
from torchpps.history import History
from torchpps.metrics.indicators import hypervolume, igd, igd_plus
from torchpps.minimization import minimize
from torchpps.optimizer import Optimizer
from torchpps.problem import Problem
from torchpps.result import Result, Run, Solutions
from torchpps.result_file import load
from torchpps.suites import get_problem
from torchpps.version import __version__

__all__ = [
    "CMOEAD",
    "M2M",
    "MOEADCDP",
    "MOEADSR",
    "NSGA2CDP",
    "PPSM2M",
    "PPSMOEAD",
    "Algorithm",
    "Evaluation",
    "History",
    "Jacobian",
    "MOEADEpsilon",
    "MOEADIEpsilon",
    "Optimizer",
    "PPSGradient",
    "PPSPlus",
    "Problem",
    "Result",
    "Run",
    "Solutions",
    "__version__",
    "get_problem",
    "hypervolume",
    "hypervolume_loss",
    "igd",
    "igd_plus",
    "igd_plus_loss",
    "load",
    "minimize",
    "polish",
]
