"""Constrained multi-objective optimization on PyTorch, with all seeds in one tensor.

The names below are the public API. The modules that hold them are private, except `toolkit`.
"""

import importlib
from typing import TYPE_CHECKING, Any

from torchpps.version import __version__

if TYPE_CHECKING:
    from torchpps import toolkit
    from torchpps.algorithms.auto.algorithm import PPSAuto
    from torchpps.algorithms.base import Algorithm
    from torchpps.algorithms.ccmo import CCMO
    from torchpps.algorithms.gradient import PPSGradient
    from torchpps.algorithms.imtcmo import IMTCMO
    from torchpps.algorithms.m2m import M2M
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
    from torchpps.algorithms.pps_m2m import PPSM2M
    from torchpps.algorithms.rivals.bico import BiCo
    from torchpps.algorithms.rivals.cmoea_ms import CMOEAMS
    from torchpps.algorithms.rivals.ctaea import CTAEA
    from torchpps.algorithms.rivals.emcmo import EMCMO
    from torchpps.algorithms.rivals.nsga3 import NSGA3
    from torchpps.algorithms.rivals.rdex import RDEx
    from torchpps.checking.algorithm import check_algorithm
    from torchpps.differentiable.losses import hypervolume_loss, igd_plus_loss
    from torchpps.differentiable.pareto_set.model import ParetoSet, learn_pareto_set
    from torchpps.differentiable.polishing import polish
    from torchpps.differentiable.sensitivity.api import sensitivity
    from torchpps.differentiable.sensitivity.result import Sensitivity
    from torchpps.metrics.indicators import hypervolume, igd, igd_plus
    from torchpps.minimization.ask_and_tell import Optimizer
    from torchpps.minimization.instances import minimize_instances
    from torchpps.minimization.single import minimize
    from torchpps.minimization.suggestion import suggest
    from torchpps.problem.evaluation import Evaluation
    from torchpps.problem.gradients import Jacobian
    from torchpps.problem.problem import Problem
    from torchpps.report import write_report
    from torchpps.results.designs import Designs
    from torchpps.results.experiments import Experiments
    from torchpps.results.history import History
    from torchpps.results.instances import InstanceResults
    from torchpps.results.result import Result, load
    from torchpps.results.run import Run, Solutions
    from torchpps.study.api import run_study
    from torchpps.suites import get_problem

__all__ = [
    "CCMO",
    "CMOEAD",
    "CMOEAMS",
    "CTAEA",
    "EMCMO",
    "IMTCMO",
    "M2M",
    "MOEADCDP",
    "MOEADSR",
    "NSGA2CDP",
    "NSGA3",
    "PPSM2M",
    "PPSMOEAD",
    "Algorithm",
    "BiCo",
    "Designs",
    "Evaluation",
    "Experiments",
    "History",
    "InstanceResults",
    "Jacobian",
    "MOEADEpsilon",
    "MOEADIEpsilon",
    "Optimizer",
    "PPSAuto",
    "PPSGradient",
    "PPSPlus",
    "ParetoSet",
    "Problem",
    "RDEx",
    "Result",
    "Run",
    "Sensitivity",
    "Solutions",
    "__version__",
    "check_algorithm",
    "get_problem",
    "hypervolume",
    "hypervolume_loss",
    "igd",
    "igd_plus",
    "igd_plus_loss",
    "learn_pareto_set",
    "load",
    "minimize",
    "minimize_instances",
    "polish",
    "run_study",
    "sensitivity",
    "suggest",
    "toolkit",
    "write_report",
]

# A name is imported on first use, so that `torchpps --help` does not wait for torch.
_NAMES_BY_MODULE = {
    "algorithms.base": ("Algorithm",),
    "algorithms.ccmo": ("CCMO",),
    "algorithms.gradient": ("PPSGradient",),
    "algorithms.imtcmo": ("IMTCMO",),
    "algorithms.m2m": ("M2M",),
    "algorithms.pps_m2m": ("PPSM2M",),
    "algorithms.moead": (
        "CMOEAD",
        "MOEADCDP",
        "MOEADSR",
        "PPSMOEAD",
        "MOEADEpsilon",
        "MOEADIEpsilon",
    ),
    "algorithms.nsga2": ("NSGA2CDP",),
    "algorithms.plus": ("PPSPlus",),
    "algorithms.rivals.bico": ("BiCo",),
    "algorithms.rivals.cmoea_ms": ("CMOEAMS",),
    "algorithms.rivals.ctaea": ("CTAEA",),
    "algorithms.rivals.emcmo": ("EMCMO",),
    "algorithms.rivals.nsga3": ("NSGA3",),
    "algorithms.rivals.rdex": ("RDEx",),
    "differentiable.losses": ("hypervolume_loss", "igd_plus_loss"),
    "differentiable.pareto_set.model": ("ParetoSet", "learn_pareto_set"),
    "differentiable.polishing": ("polish",),
    "differentiable.sensitivity.api": ("sensitivity",),
    "differentiable.sensitivity.result": ("Sensitivity",),
    "minimization.ask_and_tell": ("Optimizer",),
    "metrics.indicators": ("hypervolume", "igd", "igd_plus"),
    "minimization.single": ("minimize",),
    "minimization.instances": ("minimize_instances",),
    "minimization.suggestion": ("suggest",),
    "results.experiments": ("Experiments",),
    "problem.evaluation": ("Evaluation",),
    "problem.gradients": ("Jacobian",),
    "problem.problem": ("Problem",),
    "results.history": ("History",),
    "results.instances": ("InstanceResults",),
    "results.result": ("Result", "load"),
    "results.run": ("Run", "Solutions"),
    "algorithms.auto.algorithm": ("PPSAuto",),
    "checking.algorithm": ("check_algorithm",),
    "results.designs": ("Designs",),
    "report": ("write_report",),
    "study.api": ("run_study",),
    "suites": ("get_problem",),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "toolkit":
            return importlib.import_module("torchpps.toolkit")
        for module, names in _NAMES_BY_MODULE.items():
            if name in names:
                globals()[name] = getattr(importlib.import_module(f"torchpps.{module}"), name)
                return globals()[name]
        raise AttributeError(f"module 'torchpps' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
