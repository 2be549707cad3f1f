"""PPS-M2M against the peers."""

import contextlib
import itertools
import multiprocessing
import statistics
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from benchmarks.speed import markdown, peers, timing
from benchmarks.speed.peers import PEERS
from benchmarks.speed.timing import Job

from torchpps import kernels

EAGER, COMPILED, EVALUATION = "PPS-M2M", "PPS-M2M, compiled", "Evaluation alone"

ONE_SEED, TENSOR_OPS = "PPS-M2M, one seed", "PPS-M2M, tensor ops"


class Entry(NamedTuple):
    label: str
    hardware: str
    has_constraints: bool
    generations: int


# A trial returns milliseconds per run and generation.
Trials = dict[Entry, Callable[[], float]]


def against_peers(job: Job, repeats: int, names: Sequence[str], compiles: bool) -> str:
    installed = [name for name in names if markdown.version(name)]
    with contextlib.ExitStack() as stack:
        # A pool for each worker, so that a run goes to a process that has been warmed for it.
        spawn = multiprocessing.get_context("spawn")
        threaded, *single = (
            stack.enter_context(ProcessPoolExecutor(1, spawn)) for _ in range(job.cores + 1)
        )
        trials = _our_trials(job, compiles)
        if job.cores > 1 and job.device == "cpu":
            trials |= _our_process_trials(replace(job, cores=1), single)
        for name in installed:
            trials |= _peer_trials(name, replace(job, device="cpu", cores=1), single)
            # Only EvoMO can spread one run over threads or use an accelerator.
            if name == "evomo" and (job.cores > 1 or job.device != "cpu"):
                trials |= _peer_trials(name, job, [threaded])
        samples = timing.interleaved(trials, repeats)
    missing = [f"Not installed, so not timed: {name}." for name in names if name not in installed]
    method = (
        f"LIR-CMOP7 with a population of {job.population}: the median of {repeats} interleaved "
        f"repeats. PPS-M2M is a whole call of `minimize` with {job.seeds} seeds. Compiled code is "
        "warm. The peers run NSGA-II, because none has PPS-M2M, with one seed at a time in each "
        "process and a batched function. pygmo and puggles run without the constraints: pygmo's "
        "NSGA-II takes none, and puggles takes only bounds on objectives from Python. In "
        "processes, PPS-M2M makes one call in each, as a study does."
    )
    return "\n\n".join([method, summary(samples), *missing])


def summary(samples: Mapping[Entry, Sequence[float]]) -> str:
    medians = {entry: statistics.median(times) for entry, times in samples.items()}
    alike = {e.hardware: t for e, t in medians.items() if e.label == PEERS["evomo"].label}
    evomo = min(alike.values(), default=None)
    floor = next(time for entry, time in medians.items() if entry.label == EVALUATION)
    header = ["", "Runs on", "Constraints", "Generations", "ms per run and generation", "Range"]
    rows = [
        (
            entry.label,
            entry.hardware,
            "yes" if entry.has_constraints else "no",
            entry.generations,
            time,
            f"{min(samples[entry]):.3g} to {max(samples[entry]):.3g}",
            evomo / time if evomo else "-",
            time / floor,
            alike[entry.hardware] / time if entry.hardware in alike else "-",
        )
        for entry, time in medians.items()
    ]
    ratios = ["Speed over EvoMO's best", "Time over evaluation's", "Speed over EvoMO's run alike"]
    return markdown.table([*header, *ratios], rows)


def _our_trials(job: Job, compiles: bool) -> Trials:
    def warm_run() -> float:
        with torch.compiler.set_stance("fail_on_recompile"):
            return timing.whole_run(job, compile=True)

    brief = replace(job, generations=min(job.generations, 50))
    timing.whole_run(brief)
    runs = {EAGER: lambda: timing.whole_run(job)}
    if job.device == "cpu":
        runs[TENSOR_OPS] = kernels.disabled()(runs[EAGER])
    elif compiles:  # On the CPU, the kernels beat compiled code.
        with timing.must_compile():
            timing.whole_run(job, compile=True)
        runs[COMPILED] = warm_run
    runs[ONE_SEED] = lambda: job.seeds * timing.whole_run(replace(job, seeds=1))
    runs[EVALUATION] = lambda: timing.evaluation_alone(job)
    return {
        Entry(label, _hardware(job, 1), True, job.generations): (
            lambda run=run: timing.milliseconds_each(run(), job.seeds, job.generations)
        )
        for label, run in runs.items()
    }


def _our_process_trials(job: Job, workers: Sequence[Executor]) -> Trials:
    def trial(count: int) -> float:
        runs = [worker.submit(_on_one_thread, job) for worker in workers[:count]]
        elapsed = statistics.fmean(run.result() for run in runs)
        return timing.milliseconds_each(elapsed, count * job.seeds, job.generations)

    for worker in workers:
        worker.submit(_on_one_thread, replace(job, generations=2)).result()
    return {
        Entry(EAGER, _hardware(job, count), True, job.generations): partial(trial, count)
        for count in (1, len(workers))
    }


def _on_one_thread(job: Job) -> float:
    torch.set_num_threads(1)
    return timing.whole_run(job)


def _peer_trials(name: str, job: Job, workers: Sequence[Executor]) -> Trials:
    peer, seeds = PEERS[name], itertools.count()
    job = replace(job, generations=max(2, round(peer.share * job.generations)))
    for warming in [worker.submit(peers.warm_up, name, job) for worker in workers]:
        warming.result()

    def trial() -> float:
        runs = [worker.submit(peers.time_peer, name, job, next(seeds)) for worker in workers]
        # The mean, since in a long queue of seeds no process would wait for a slower one.
        elapsed = statistics.fmean(run.result() for run in runs)
        return timing.milliseconds_each(elapsed, len(runs), job.generations)

    hardware = _hardware(job, len(workers))
    return {Entry(peer.label, hardware, peer.has_constraints, job.generations): trial}


def _hardware(job: Job, processes: int) -> str:
    if job.device != "cpu":
        return job.device
    if processes > 1:
        return f"{processes} CPU processes"
    return f"{job.cores} CPU threads" if job.cores > 1 else "1 CPU thread"
