"""How many workers this machine gets, and which cores and GPU each has."""

import contextlib
import os
from collections.abc import Mapping
from pathlib import Path

import torch

_BYTES_PER_WORKER = 1 << 30
_THREAD_LIMITS = ("OMP_NUM", "MKL_NUM", "OPENBLAS_NUM", "TORCHINDUCTOR_COMPILE")


def worker_environments(device: str, wanted: int | None, most: int) -> list[dict[str, str]]:
    """The environment of each of at most `most` workers: by default one a GPU, or one a core."""
    gpus = _gpus() if device == "cuda" else []
    count = min(most, wanted or (_default_workers() if device == "cpu" else len(gpus) or 1))
    # Separate cells use cores better than threads do, so only spare cores become threads.
    shared = thread_limits(max(1, min(_cores(), torch.get_num_threads()) // count))
    if not gpus:
        return [shared] * count
    return [shared | {"CUDA_VISIBLE_DEVICES": gpus[index % len(gpus)]} for index in range(count)]


def thread_limits(threads: int) -> dict[str, str]:
    return {f"{library}_THREADS": str(threads) for library in _THREAD_LIMITS}


def threads_in(environment: Mapping[str, str]) -> int:
    return int(environment.get("OMP_NUM_THREADS", 1))


def _default_workers() -> int:
    """A worker for each core, as far as memory allows, within a container's limits."""
    limits = [_cores()]
    # The runner itself needs a worker's memory.
    with contextlib.suppress(AttributeError, OSError, ValueError):
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        limits.append(memory // _BYTES_PER_WORKER - 1)
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()) // _BYTES_PER_WORKER - 1)
    return max(1, min(limits))


def _cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with contextlib.suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        cores = min(cores or 1, round(quota / period))
    return cores or 1


def _gpus() -> list[str]:
    """The visible GPUs, found without opening a CUDA context."""
    count, visible = torch.cuda.device_count(), os.environ.get("CUDA_VISIBLE_DEVICES")
    names = visible.split(",")[:count] if visible else map(str, range(count))
    return [name.strip() for name in names]
