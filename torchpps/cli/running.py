"""The work of `torchpps run`."""

import ast
import contextlib
import re
import sys
from pathlib import Path
from typing import Any

import typer
from torch import Tensor

from torchpps.algorithms import Algorithm
from torchpps.cli.duration import with_forecast
from torchpps.cli.errors import FAILED, INTERRUPTED
from torchpps.cli.folder import RunFolder
from torchpps.cli.summary import summary_lines
from torchpps.engine.optimizer import Engine
from torchpps.files.tables import read_front
from torchpps.interop.algorithm_file import load_algorithm
from torchpps.interop.problem_file import load_problem
from torchpps.minimization.single import minimize
from torchpps.problem.parameters import with_parameter_text
from torchpps.problem.problem import Problem, is_pointwise, known_front, with_front
from torchpps.results.result import Result, load
from torchpps.validation import real_number, whole_number
from torchpps.workers.outage import Outage


def run_problem(
    *,
    problem: str,
    algorithm: str,
    seeds: str,
    evaluations: str,
    device: str,
    out: Path | None,
    parameters: list[str] | None,
    problem_parameters: list[str] | None,
    variables: int | None,
    objectives: int | None,
    dtype: str | None,
    compile: bool,
    initial: Path | None,
    known: list[Path] | None,
    front: Path | None,
    time_limit: float | None,
    stop_at_convergence: bool,
    log_each_seed: bool,
) -> None:
    sizes = {"variables": variables, "objectives": objectives}
    chosen = load_problem(problem, **{name: n for name, n in sizes.items() if n is not None})
    chosen = _with_parameters(chosen, problem_parameters or [])
    target = None if front is None else _read_front(front, chosen)
    if target is not None:
        chosen = with_front(chosen, target)
    if time_limit is not None:
        real_number("--time-limit", time_limit, least=0)
    method = _algorithm(algorithm, parameters or [], chosen)
    options: dict[str, Any] = {
        "seeds": _seeds(seeds),
        "evaluations": whole_number("--evaluations", _value(evaluations), least=1),
        "device": device,
        "dtype": dtype,
        "initial": initial,
        "known": known,
    }
    settings = Engine(chosen, method, **options).settings
    label = re.sub(r"[^\w-]+", "_", f"{chosen.name[:100]}-{settings['algorithm']['name']}")
    folder = RunFolder(out or Path("runs", label))
    folder.refuse_foreign_files()

    points = method.batch_sizes(chosen.variables, settings["evaluations"])[1]
    if (finished := folder.stored(folder.result, settings, method)) is not None:
        folder.write_front(finished, replace=False)
        print(_heading(finished.settings, points))
        _report(finished, target, f"Finished earlier, in {folder.path}", chosen)
        return
    begun = folder.stored(folder.checkpoint, settings, method)
    print(_heading(settings, points), flush=True)
    if begun is not None:
        print(f"Resuming after {begun[0].evaluations:,} evaluations", flush=True)
    if is_pointwise(chosen):
        used = 0 if begun is None else begun[0].evaluations
        chosen = with_forecast(chosen, settings, points, used)

    try:
        result = minimize(
            chosen,
            method,
            **options,
            compile=compile,
            log_dir=folder.logs,
            log_each_seed=log_each_seed,
            progress=True,
            checkpoint=folder.checkpoint,
            time_limit=time_limit,
            stop_at_convergence=stop_at_convergence,
        )
    except KeyboardInterrupt:
        if folder.has_runs(folder.checkpoint):
            # For its warnings, which a stored result does not repeat.
            Engine(chosen, method, **options, checkpoint=folder.checkpoint).result_with_warnings()
            _leave_unfinished(folder, load(folder.checkpoint), target, "Interrupted")
        else:
            print(
                "Interrupted before the first population was evaluated. The same command carries on"
            )
        raise typer.Exit(INTERRUPTED) from None
    except Outage as error:
        if folder.has_runs(folder.checkpoint):
            _leave_unfinished(folder, load(folder.checkpoint), target, "Stopped")
        print("error:", " ".join(str(error).splitlines()), file=sys.stderr)
        raise typer.Exit(FAILED) from None
    if result.stop_reason == "budget":
        folder.finish(result)
        _report(result, target, f"Results, front and TensorBoard logs are in {folder.path}", chosen)
    elif result.stop_reason == "converged":
        remedy = "The same command without --stop-at-convergence"
        _leave_unfinished(folder, result, target, "Converged", remedy)
    else:
        _leave_unfinished(folder, result, target, "Reached the time limit")


def _leave_unfinished(
    folder: RunFolder,
    result: Result,
    front: Tensor | None,
    why: str,
    command: str = "The same command",
) -> None:
    folder.write_front(result)
    ending = f"{why} after {result[0].evaluations:,} evaluations. {command} carries on"
    _report(result, front, f"{ending}; the front so far is in {folder.path}")


def _report(
    result: Result, front: Tensor | None, ending: str, problem: Problem | None = None
) -> None:
    """With the `problem`, it has the prices of the constraints that bind."""
    print(*summary_lines(result, front, problem), ending, sep="\n")


def _heading(settings: dict[str, Any], points: int) -> str:
    """`points` are those of each run's generations."""
    algorithm, runs = settings["algorithm"], len(settings["seeds"])
    engine = f" ({settings['engine']})" if "engine" in settings else ""
    name = with_parameter_text(
        settings["problem"]["name"], settings["problem"].get("parameters", {})
    )
    size = f"population {algorithm['population']}"
    if points != algorithm["population"]:
        size = f"{points:,} points a generation"
    return (
        f"{algorithm['name']} on {name}: {runs} run{'s' * (runs > 1)} of "
        f"{settings['evaluations']:,} evaluations, {size}, "
        f"{settings['dtype']} on {settings['device']}{engine}"
    )


def _read_front(path: Path, problem: Problem) -> Tensor:
    known = None if problem.objective_names else known_front(problem)
    return read_front(path, problem.objective_names, None if known is None else known.shape[1])


def _seeds(text: str) -> Any:
    if "," not in text:
        return _value(text)
    return [_value(part) for part in text.split(",") if part.strip()]


def _algorithm(source: str, texts: list[str], problem: Problem) -> Algorithm:
    values = dict(_assignment(text, "--set", "population=100") for text in texts)
    try:
        return load_algorithm(source, **values)
    except (TypeError, ValueError) as error:
        misplaced = values.keys() & problem.parameters.keys()
        for name in (name for name in misplaced if repr(name) in str(error)):
            raise ValueError(f"--set is for the algorithm; use --parameter {name}=...") from None
        raise


def _with_parameters(problem: Problem, texts: list[str]) -> Problem:
    values: dict[str, Any] = {}
    for name, value in (_assignment(text, "--parameter", "load=7") for text in texts):
        if not problem.parameters:
            raise ValueError(
                f"--parameter {name}: {problem.name} has no parameters; define some by "
                "Problem(parameters=...), or use --set for those of the algorithm"
            )
        is_number = name in problem.parameters and not problem.parameters[name].ndim
        if name in values or (is_number and isinstance(value, tuple)):
            raise ValueError(
                f"--parameter {name} takes one value, such as 2.5; to sweep several, use a study"
            )
        values[name] = value
    return problem.with_parameters(**values)


def _assignment(text: str, flag: str, example: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals or not name.strip():
        raise ValueError(f"{flag} takes NAME=VALUE, such as {example}; got {text!r}")
    return name.strip().replace("-", "_"), _value(value)


def _value(text: str) -> Any:
    """The number, truth value, None, tuple or quoted string that `text` spells, or else itself."""
    words = {"true": True, "false": False, "none": None}
    if text.strip().lower() in words:
        return words[text.strip().lower()]
    for number in (int, float):
        with contextlib.suppress(ValueError):
            return number(text)
    with contextlib.suppress(ValueError, TypeError, SyntaxError):
        spelled = ast.literal_eval(text.strip())
        if isinstance(spelled, str | tuple | list):
            return spelled if isinstance(spelled, str) else tuple(spelled)
    if "," in text:
        return tuple(
            _value(part.strip()) for part in text.strip("()[] ").split(",") if part.strip()
        )
    return text
