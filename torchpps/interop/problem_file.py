"""Problems by name, or from a Python file that defines `problem`."""

import os
from typing import Any

from torchpps.interop.script import Script, is_script, read_script
from torchpps.problem.problem import Problem, with_variant
from torchpps.suites import get_problem


def load_problem(source: str | os.PathLike[str], **options: Any) -> Problem:
    """The built-in problem of that name, with its options, or the `problem` of a .py file."""
    if not is_script(source):
        return get_problem(str(source), **options)
    if options:
        raise ValueError(f"{', '.join(options)} is for built-in problems only; edit {source}")
    return problem_of(read_script(source, "problem"))


def problem_of(script: Script) -> Problem:
    defined = script.definition("problem", "torchpps.Problem(function, lower, upper)")
    if not isinstance(defined, Problem):
        raise TypeError(
            f"`problem` in {script.name}.py is a {type(defined).__name__}, not a "
            "torchpps.Problem; wrap it in Problem(...) or Problem.from_pymoo(...)"
        )
    # The file may have imported its problem from a module that others use too.
    problem = with_variant(defined, f"source {script.digest}")
    if problem.name == "problem":
        problem.name = script.name
    return problem
