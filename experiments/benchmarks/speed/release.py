"""Today's code against a released commit, on the CPU."""

import contextlib
import itertools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from statistics import median

from benchmarks.speed import checkout, markdown, timing
from benchmarks.speed.timing import Job

import torchpps as tp

LATEST = "6a82ede"
FUNCTIONS = ("torch function", "numpy function")
ALGORITHMS = ("pps-m2m", "ccmo", "imtcmo", "pps-auto")
# Releases stay here between runs, so that their kernels are compiled once.
CACHE = checkout.ROOT / "runs" / "releases"
_WARM_UP_GENERATIONS = 20
_SMALL_BUDGET = 599  # The largest that 6a82ede left wholly to the surrogate.


class CannotTime(Exception):
    """A side lacks the algorithm, or would not run as it was released."""


def against_release(job: Job, repeats: int, commit: str, algorithms: Sequence[str]) -> str:
    jobs = jobs_for(replace(job, device="cpu"), algorithms)
    with _worker(_tree_of(commit)) as released, _worker(Path(tp.__file__).parents[1]) as today:
        trials = {}
        for each in jobs:
            for side, seconds in enumerate((released, today)):
                seconds(replace(each, generations=_WARM_UP_GENERATIONS, small_budget=0))
                trials[each, side] = partial(seconds, each)
        samples = timing.interleaved(trials, repeats)
    method = (
        "Whole calls of `minimize` on LIR-CMOP7 or on the README's function, with a population of "
        f"{job.population} and "
        f"{job.population * job.generations:,} evaluations: the median of {repeats} interleaved "
        "repeats. Each side has a warm process of its own, and runs its own kernels if it has any. "
        "The range is that of the ratio within a repeat."
    )
    pairs = {each: (samples[each, 0], samples[each, 1]) for each in jobs}
    return f"{method}\n\n{summary(pairs, commit)}"


def whole_command(job: Job, repeats: int, commit: str) -> str:
    """The CPU time of `torchpps run`, from the interpreter's start to its exit."""

    def cpu_seconds(tree: Path) -> float:
        words = ["run", job.problem, "--seeds", str(job.seeds), "--device", "cpu"]
        words += ["--evaluations", str(job.population * job.generations)]
        environment = os.environ | {"PYTHONPATH": str(tree), "OMP_NUM_THREADS": str(job.cores)}
        with tempfile.TemporaryDirectory() as folder:
            before, command = os.times(), [sys.executable, "-m", "torchpps", *words]
            subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True)
        after = os.times()
        return sum(after[2:4]) - sum(before[2:4])

    trees = _tree_of(commit), Path(tp.__file__).parents[1]
    trials = {side: partial(cpu_seconds, tree) for side, tree in enumerate(trees)}
    # The first round writes Python's bytecode.
    before, now = (median(each[1:]) for each in timing.interleaved(trials, repeats + 1).values())
    header = ["Threads", f"CPU seconds of {commit}", "CPU seconds today", "Share"]
    table = markdown.table(header, [(job.cores, before, now, now / before)])
    return f"The whole command `torchpps run {job.problem}`: the median of {repeats}.\n\n{table}"


def jobs_for(job: Job, algorithms: Sequence[str]) -> list[Job]:
    """PPS-M2M and pps-auto are also timed with one seed and on one thread."""
    jobs = []
    for name in algorithms:
        if name in ("pps-m2m", "pps-auto"):
            sizes = itertools.product((1, job.seeds), (1, job.cores))
            jobs += [replace(job, algorithm=name, seeds=s, cores=c) for s, c in sizes]
        else:
            jobs.append(replace(job, algorithm=name))
        if name == "pps-m2m":
            own = itertools.product(FUNCTIONS, (1, job.seeds))
            jobs += [replace(job, problem=p, seeds=s, cores=1) for p, s in own]
        if name == "pps-auto":
            alone = replace(job, algorithm=name, seeds=1, cores=1)
            jobs += [replace(alone, problem=p) for p in FUNCTIONS]
            jobs.append(replace(alone, small_budget=_SMALL_BUDGET))
    return list(dict.fromkeys(jobs))


def summary(samples: Mapping[Job, tuple[Sequence[float], Sequence[float]]], commit: str) -> str:
    """From each job's seconds under the release and under today's code."""
    rows = []
    for job, (released, today) in samples.items():
        before, now = median(released), median(today)
        ratios = [old / new for old, new in zip(released, today, strict=True)]
        spread = f"{min(ratios):.3g} to {max(ratios):.3g}"
        problem = job.problem + f", {job.small_budget} evaluations" * bool(job.small_budget)
        rows.append(
            (job.algorithm, problem, job.seeds, job.cores, before, now, before / now, spread)
        )
    times = [f"Seconds of {commit}", "Seconds today", f"Speed over {commit}'s", "Range"]
    return markdown.table(["Algorithm", "Problem", "Seeds", "Threads", *times], rows)


def _tree_of(commit: str) -> Path:
    tree = CACHE / checkout.resolve(commit)
    if not tree.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as draft:
            checkout.extract(commit, Path(draft) / "tree")
            (Path(draft) / "tree").rename(tree)
    return tree


@contextlib.contextmanager
def _worker(tree: Path) -> Iterator[Callable[[Job], float]]:
    """Gives a function that times a job in a process that has imported the package in `tree`."""
    package = (tree / "torchpps").resolve()
    # -P keeps this folder off the path, where markdown.py would hide the library of that name.
    command = [sys.executable, "-P", str(Path(__file__).with_name("release_worker.py"))]
    environment = os.environ | {"PYTHONPATH": str(package.parent)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}

    def seconds(job: Job) -> float:
        print(json.dumps(asdict(job)), file=process.stdin, flush=True)
        reply = json.loads(process.stdout.readline() or '{"error": "its process failed"}')
        if fault := fault_of(reply, package):
            raise CannotTime(f"{package} cannot be timed: {fault}")
        return reply["seconds"]

    with subprocess.Popen(command, env=environment, **pipes) as process:
        yield seconds


def fault_of(reply: Mapping[str, str], package: Path) -> str | None:
    """Why a worker's time would not be that of `package` at its best."""
    if "error" in reply:
        return reply["error"]
    if Path(reply["package"]).resolve().parent != package:
        return f"{reply['package']} was imported in its place"
    if (package / "kernels").is_dir() and reply["engine"] != "kernels":
        return "its kernels did not run; install a C++ compiler, and unset TORCHPPS_KERNELS"
    return None
