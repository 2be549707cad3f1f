"""The whole optimization in one call."""

import contextlib
import math
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch

from torchpps import checks
from torchpps.algorithms import Algorithm
from torchpps.engine.checkpoint import record_for
from torchpps.engine.convergence import Convergence
from torchpps.engine.course import Course
from torchpps.engine.generation import Stepper
from torchpps.engine.optimizer import Optimizer, course_of
from torchpps.files.record import Record
from torchpps.files.storage import PathLike, writable
from torchpps.problem.problem import Problem, is_pointwise
from torchpps.results.result import Result

# A checkpoint waits until the run has gone on this many times as long as the last one took.
_WORK_PER_CHECKPOINT = 30


@checks.suggests_options
def minimize(
    problem: Problem,
    algorithm: str | Algorithm = "pps-m2m",
    *,
    seeds: int | Iterable[int] = 30,
    evaluations: int = 300_000,
    device: str | torch.device = "auto",
    dtype: torch.dtype | str | None = None,
    compile: bool = False,
    log_dir: PathLike | None = None,
    log_each_seed: bool = False,
    progress: bool = False,
    initial: Any = None,
    checkpoint: PathLike | None = None,
    callback: Callable[[Optimizer], Any] | None = None,
    time_limit: float | None = None,
    stop_at_convergence: bool = False,
) -> Result:
    """Optimize `problem` with one independent run for each seed, all in one batch.

    Args:
        problem: What to optimize.
        algorithm: A name, or an instance such as `PPSM2M(population=100)`.
        seeds: A count, for the seeds 0, 1, ..., or a list of integers.
        evaluations: Each run's budget, which is never exceeded.
        device: "auto" takes CUDA, then MPS, then the CPU.
        dtype: float32 or float64. By default float32 for a torch function, or else float64.
        compile: Compile the algorithm's steps, with CUDA graphs on CUDA.
        log_dir: A folder for TensorBoard's logs.
        log_each_seed: Log each seed's curves beside their mean and spread.
        progress: Show a progress bar.
        initial: Points to start from: an array, a table or its path, a `Run`, a `Result` or its
            path. The new front is no worse than theirs.
        checkpoint: A file to resume from, if it exists. It is written as the run goes and however
            the run ends, and `load` opens it as the result so far. Each finished call of a
            pointwise function is kept at once, in a file beside it.
        callback: Called with the `Optimizer` after each generation; a true value stops the run.
        time_limit: Seconds after which the run stops.
        stop_at_convergence: Stop once no seed's front has improved by a ten-thousandth of its
            extent in the latter half of the evaluations so far.
    """
    started = time.monotonic()
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the optimizer, got {callback!r}")
    limit = (
        math.inf if time_limit is None else checks.real_number("time_limit", time_limit, least=0)
    )
    checks.flag("progress", progress)
    checks.flag("stop_at_convergence", stop_at_convergence)
    if checks.flag("log_each_seed", log_each_seed) and log_dir is None:
        raise ValueError("log_each_seed needs a log_dir")
    optimizer = Optimizer(
        problem,
        algorithm,
        seeds=seeds,
        evaluations=evaluations,
        device=device,
        dtype=dtype,
        compile=compile,
        initial=initial,
    )
    course = course_of(optimizer)
    with contextlib.ExitStack() as stack:
        observers = []
        if torch.is_inference_mode_enabled():  # It would rule out gradients.
            stack.enter_context(torch.inference_mode(False))
        if checkpoint is not None:
            checkpoint = writable("checkpoint", checkpoint)
            course.resume(checkpoint)
        if is_pointwise(problem):
            record = record_for(checkpoint, course.settings) if checkpoint else Record.temporary()
            course.record = stack.enter_context(record)
        if log_dir is not None:
            log_dir = writable("log_dir", log_dir, is_folder=True)
            observers.append(stack.enter_context(_logging(course, log_dir, log_each_seed)))
        if checkpoint is not None:
            observers.append(stack.enter_context(_checkpointing(course, checkpoint)))
        if progress:
            observers.append(stack.enter_context(_showing_progress(course)))
        stepper = Stepper(course)
        convergence = Convergence(course)
        while not course.done:
            stepper.step()
            for observe in observers:
                observe()
            if (callback and callback(optimizer)) or time.monotonic() - started >= limit:
                break
            if stop_at_convergence and convergence.is_reached():
                break
    return optimizer.result()


@contextlib.contextmanager
def _checkpointing(course: Course, path: PathLike) -> Iterator[Callable[[], None]]:
    due, saved = 0.0, course.generation

    def save() -> None:
        nonlocal due, saved
        if saved < course.generation:
            before = time.monotonic()
            course.save(path)
            saved, now = course.generation, time.monotonic()
            due = now + _WORK_PER_CHECKPOINT * (now - before)

    try:
        yield lambda: save() if time.monotonic() >= due else None
    except BaseException as error:
        try:
            save()
        except OSError as failure:  # The first error is the one to surface.
            error.add_note(f"The checkpoint could not be brought up to date: {failure}")
        raise
    save()


@contextlib.contextmanager
def _logging(course: Course, folder: PathLike, each_seed: bool) -> Iterator[Callable[[], None]]:
    from torchpps.monitors.tensorboard import TensorBoardLog

    log, logged = None, 0

    def record() -> None:
        nonlocal log, logged
        moment = course.started()
        if log is None:
            settings, scoring = course.settings, moment.scoring
            log = TensorBoardLog(folder, settings=settings, scoring=scoring, each_seed=each_seed)
        for snapshot in moment.snapshots[logged:]:
            log.record(snapshot)
        logged = len(moment.snapshots)

    try:
        if course.generation:
            record()
        yield record
    finally:
        if log is not None:
            log.close(course.result())


@contextlib.contextmanager
def _showing_progress(course: Course) -> Iterator[Callable[[], None]]:
    from torchpps.monitors.progress import ProgressBar

    settings, schedule = course.settings, course.schedule
    title = (
        f"{settings['algorithm']['name']} on {settings['problem']['name']} ({settings['device']})"
    )
    total = schedule.evaluations(schedule.generations)
    with ProgressBar(title, total, course.evaluations_used) as bar:
        yield lambda: bar.update(course.evaluations_used)
