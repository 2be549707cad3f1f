"""Problems by name, or from a Python file that defines `problem`."""

import hashlib
import importlib.util
import linecache
import os
import sys
import tokenize
from pathlib import Path
from types import ModuleType
from typing import Any

from torchpps.checks import unknown_name
from torchpps.problem.problem import Problem, with_variant


def is_problem_file(source: str | os.PathLike[str]) -> bool:
    """Whether `source` is a path rather than a built-in problem's name."""
    return not isinstance(source, str) or source.lower().endswith(".py") or Path(source).is_file()


def load_problem(source: str | os.PathLike[str], **options: Any) -> Problem:
    """The built-in problem of that name, with its options, or the `problem` of a .py file."""
    if isinstance(source, str) and not is_problem_file(source):
        from torchpps.suites import get_problem

        return get_problem(source, **options)
    path = Path(source)
    if options:
        raise ValueError(f"{', '.join(options)} is for built-in problems only; edit {path} instead")
    text = read_source(path)
    # As when Python runs a script, the modules beside it can be imported.
    folder = str(path.resolve().parent)
    if folder not in sys.path:
        sys.path.insert(0, folder)
    return execute(text, path.stem, str(path.resolve()))


def problem_from_source(text: str, name: str) -> Problem:
    """The `problem` that `text` defines, as if it were the file `name`.py."""
    filename = f"<{name}.py>"
    # Lets tracebacks quote the lines.
    linecache.cache[filename] = (len(text), None, text.splitlines(keepends=True), filename)
    return execute(text, name, filename)


def read_source(path: str | os.PathLike[str]) -> str:
    """The text of a problem file, decoded as Python would."""
    file = Path(path)
    if file.suffix.lower() != ".py":
        raise ValueError(f"{file} is not a problem file; give a .py file that defines `problem`")
    try:
        with tokenize.open(file) as opened:
            return opened.read()
    except FileNotFoundError:
        beside = [str(other) for other in file.parent.glob("*.py")]
        raise ValueError(unknown_name("problem file", str(file), beside)) from None
    except OSError as error:
        raise ValueError(f"cannot read {file}: {error.strerror}") from None
    except (SyntaxError, UnicodeError):
        raise ValueError(f"{file} is in an unknown encoding; save it as UTF-8") from None


def _imports(name: str, filename: str) -> bool:
    """Whether `import name` finds this file, as the workers of a spawned process pool need."""
    if name in sys.modules:
        return getattr(sys.modules[name], "__file__", None) == filename
    importlib.invalidate_caches()
    found = None if "." in name else importlib.util.find_spec(name)
    return found is not None and found.origin == filename


def execute(text: str, name: str, filename: str) -> Problem:
    """Run `text` as the module of `filename`, and take its `problem`."""
    digest = hashlib.sha256(text.replace("\r\n", "\n").encode()).hexdigest()[:12]
    module = ModuleType(name if _imports(name, filename) else f"_torchpps_problem_{digest}")
    module.__file__ = filename
    # Dataclasses and process pools look a definition's module up by name.
    sys.modules[module.__name__] = module
    exec(compile(text, filename, "exec"), module.__dict__)
    if not hasattr(module, "problem"):
        raise ValueError(
            f"{name}.py defines no `problem`; add `problem = torchpps.Problem(function, lower, "
            "upper)` at its top level"
        )
    if not isinstance(module.problem, Problem):
        raise TypeError(
            f"`problem` in {name}.py is a {type(module.problem).__name__}, not a torchpps.Problem; "
            "wrap it in Problem(...) or Problem.from_pymoo(...)"
        )
    # The file may have imported its problem from a module that others use too.
    problem = with_variant(module.problem, f"source {digest}")
    if problem.name == "problem":
        problem.name = name
    return problem
