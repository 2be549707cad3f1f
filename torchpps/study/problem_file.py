"""Problems by name, or from a Python file that defines `problem`."""

import os
from typing import Any

from torchpps.problem.problem import Problem, with_variant
from torchpps.study.script import Script, is_script, read_script
from torchpps.suites import get_problem


def load_problem(source: str | os.PathLike[str], **options: Any) -> Problem:
    """The built-in problem of that name, with its options, or the `problem` of a .py file."""
    if not is_script(source):
        return get_problem(str(source), **options)
    if options:
        raise ValueError(f"{', '.join(options)} is for built-in problems only; edit {source}")
    return problem_of(read_script(source, "problem"))


def problem_of(script: Script) -> Problem:
    module = script.run()
    if not hasattr(module, "problem"):
        raise ValueError(
            f"{script.name}.py defines no `problem`; add `problem = torchpps.Problem(function, "
            "lower, upper)` at its top level"
        )
    if not isinstance(module.problem, Problem):
        raise TypeError(
            f"`problem` in {script.name}.py is a {type(module.problem).__name__}, not a "
            "torchpps.Problem; wrap it in Problem(...) or Problem.from_pymoo(...)"
        )
    # The file may have imported its problem from a module that others use too.
    problem = with_variant(module.problem, f"source {script.digest}")
    if problem.name == "problem":
        problem.name = script.name
    return problem
