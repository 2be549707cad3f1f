"""The report's tables, and its record of the machine."""

import os
import platform
from collections.abc import Iterable, Sequence
from importlib import metadata
from pathlib import Path

import torch
from benchmarks.speed.peers import PEERS
from benchmarks.speed.timing import Job


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(_cell, line)) + " |" for line in lines)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.3g}" if value < 100 else f"{value:,.0f}"
    return str(value)


def version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def machine(job: Job) -> str:
    rows = [
        ("Device", job.device),
        ("CPU", f"{_processor()}, {job.cores} of {os.cpu_count()} cores"),
    ]
    if torch.device(job.device).type == "cuda":
        gpu = torch.cuda.get_device_properties(job.device)
        memory = f"{gpu.total_memory / 2**30:.0f} GiB"
        rows.append(("GPU", f"{gpu.name}, {memory}, CUDA {torch.version.cuda}"))
    if hasattr(os, "getloadavg"):
        rows.append(("Load average at the start", f"{os.getloadavg()[0]:.1f}"))
    packages = [
        f"{name} {version(name)}" for name in ("torchpps", "torch", *PEERS) if version(name)
    ]
    rows += [
        ("System", f"{platform.system()} {platform.machine()}, Python {platform.python_version()}"),
        ("Versions", ", ".join(packages)),
    ]
    return table(["Machine", ""], rows)


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())
