"""Constrained multi-objective optimization on PyTorch, with all seeds in one tensor."""

from torchpps.evaluation import Evaluation
from torchpps.problem import Problem

__all__ = ["Evaluation", "Problem"]
