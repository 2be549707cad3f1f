"""`torchpps run`."""

import contextlib
import re
from pathlib import Path
from typing import Annotated, Any

import typer
from torch import Tensor
from typer import Option

from torchpps.algorithms import get_algorithm
from torchpps.checks import real_number, whole_number
from torchpps.cli.errors import INTERRUPTED
from torchpps.cli.folder import RunFolder
from torchpps.cli.summary import summary_lines
from torchpps.minimization import minimize
from torchpps.optimizer import Optimizer
from torchpps.problem import Problem, known_front
from torchpps.problem_file import load_problem
from torchpps.result import Result
from torchpps.result_file import load
from torchpps.tables import read_points, read_table


def run(
    problem: Annotated[
        str, typer.Argument(help="A built-in problem, or a .py file that defines `problem`.")
    ],
    algorithm: Annotated[str, Option(metavar="NAME", help="See `torchpps list`.")] = "pps-m2m",
    seeds: Annotated[
        str, Option(metavar="N", help="A count of runs, or a list of seeds such as 3,7.")
    ] = "30",
    evaluations: Annotated[str, Option(metavar="N", help="Each run's budget.")] = "300000",
    device: Annotated[str, Option(metavar="D", help="auto, cpu, cuda, cuda:1 or mps.")] = "auto",
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="The output folder.", show_default="runs/PROBLEM-ALGORITHM"),
    ] = None,
    parameters: Annotated[
        list[str] | None,
        Option("--set", metavar="NAME=VALUE", help="A parameter of the algorithm; repeatable."),
    ] = None,
    variables: Annotated[int | None, Option(metavar="N", help="Resize a built-in problem.")] = None,
    dtype: Annotated[str | None, Option(metavar="TYPE", help="float32 or float64.")] = None,
    compile: Annotated[bool, Option("--compile", help="Compile the algorithm's steps.")] = False,
    initial: Annotated[
        Path | None, Option(metavar="FILE", help="Start points: a table or a stored result.")
    ] = None,
    front: Annotated[
        Path | None, Option(metavar="FILE", help="A table of the front to score against.")
    ] = None,
    time_limit: Annotated[
        float | None, Option(metavar="SECONDS", help="Stop then; the same command carries on.")
    ] = None,
    log_each_seed: Annotated[
        bool, Option("--log-each-seed", help="Give each seed its own TensorBoard curves.")
    ] = False,
) -> None:
    """Optimize one problem with many seeds, and score and store the fronts."""
    chosen = load_problem(problem, **({} if variables is None else {"variables": variables}))
    target = None if front is None else _read_front(front, chosen)
    if target is not None:
        chosen._front = target
    if time_limit is not None:
        real_number("--time-limit", time_limit, least=0)
    method = get_algorithm(algorithm, **dict(map(_parameter, parameters or [])))
    options: dict[str, Any] = {
        "seeds": _seeds(seeds),
        "evaluations": whole_number("--evaluations", _value(evaluations), least=1),
        "device": device,
        "dtype": dtype,
        "initial": initial,
    }
    settings = Optimizer(chosen, method, **options).settings
    label = re.sub(r"[^\w-]+", "_", f"{chosen.name[:100]}-{settings['algorithm']['name']}")
    folder = RunFolder(out or Path("runs", label))
    folder.refuse_foreign_files()

    if (finished := folder.stored(folder.result, settings)) is not None:
        folder.write_front(finished, replace=False)
        print(_heading(finished.settings))
        _report(finished, target, f"Finished earlier, in {folder.path}")
        return
    begun = folder.stored(folder.checkpoint, settings)
    print(_heading(settings), flush=True)
    if begun is not None:
        print(f"Resuming after {begun[0].evaluations:,} evaluations", flush=True)

    # A checkpoint that is already complete gives its result without a call of the callback.
    completed = True

    def note_completion(optimizer: Optimizer) -> None:
        nonlocal completed
        completed = optimizer.done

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
            callback=note_completion,
            time_limit=time_limit,
        )
    except KeyboardInterrupt:
        if folder.checkpoint.exists():
            _leave_unfinished(folder, load(folder.checkpoint), target, "Interrupted")
        else:
            print("Interrupted before the first population was evaluated")
        raise typer.Exit(INTERRUPTED) from None
    if completed:
        folder.finish(result)
        _report(result, target, f"Results, front and TensorBoard logs are in {folder.path}")
    else:
        _leave_unfinished(folder, result, target, "Reached the time limit")


def _leave_unfinished(folder: RunFolder, result: Result, front: Tensor | None, why: str) -> None:
    folder.write_front(result)
    ending = f"{why} after {result[0].evaluations:,} evaluations. The same command carries on"
    _report(result, front, f"{ending}; the front so far is in {folder.path}")


def _report(result: Result, front: Tensor | None, ending: str) -> None:
    print(*summary_lines(result, front), ending, sep="\n")


def _heading(settings: dict[str, Any]) -> str:
    algorithm, runs = settings["algorithm"], len(settings["seeds"])
    return (
        f"{algorithm['name']} on {settings['problem']['name']}: {runs} run{'s' * (runs > 1)} of "
        f"{settings['evaluations']:,} evaluations, population {algorithm['population']}, "
        f"{settings['dtype']} on {settings['device']}"
    )


def _read_front(path: Path, problem: Problem) -> Tensor:
    """Nothing is evaluated yet, so the file may have to tell the number of objectives."""
    if problem.objective_names:
        return read_points(path, problem.objective_names)
    if (known := known_front(problem)) is not None:
        count = known.shape[1]
    else:
        table = read_table(path)
        named = [name for name in table.header or () if re.fullmatch(r"[fF]\d+", name)]
        count = len(named) or len(table.rows[0].cells)
    return read_points(path, [f"f{number}" for number in range(1, count + 1)])


def _seeds(text: str) -> Any:
    if "," not in text:
        return _value(text)
    return [_value(part) for part in text.split(",") if part.strip()]


def _parameter(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals or not name.strip():
        raise ValueError(f"--set takes NAME=VALUE, such as population=100; got {text!r}")
    return name.strip().replace("-", "_"), _value(value)


def _value(text: str) -> Any:
    """A number, a truth value or None if `text` spells one, and otherwise the text."""
    words = {"true": True, "false": False, "none": None}
    if text.strip().lower() in words:
        return words[text.strip().lower()]
    for number in (int, float):
        with contextlib.suppress(ValueError):
            return number(text)
    return text
