"""Compiles the C++ kernels. The installer runs this file too, so it imports nothing of ours."""

import hashlib
import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
import uuid
from pathlib import Path

FOLDER = Path(__file__).parent
_SOURCES = FOLDER / "src"
# Equal bits need every product rounded on its own, and no reordering.
_FLAGS = (
    *("-std=c++17", "-O3", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math"),
    *("-shared", "-fPIC", "-fvisibility=hidden", "-g0", "-Wno-psabi"),
)


def instruction_sets() -> dict[str, tuple[str, ...]]:
    """The builds for this kind of processor, with their flags, the fastest last."""
    if platform.machine().lower() in ("x86_64", "amd64"):
        return {"plain": ("-march=x86-64",), "avx2": ("-march=x86-64", "-mavx2")}
    return {"plain": ()}


def library_path(instruction_set: str) -> Path:
    """Named after its sources, so that a library is never used with another version of them."""
    digest = hashlib.sha256(" ".join((*_FLAGS, sys.platform, platform.machine())).encode())
    for source in sorted(_SOURCES.glob("*.[ch]*")):
        digest.update(source.read_bytes())
    return FOLDER / f"fused-{instruction_set}-{digest.hexdigest()[:12]}.lib.so"


def find_compiler() -> list[str] | None:
    """The command of a C++ compiler: the system's, or else the one in the package `ziglang`."""
    stated = shlex.split(os.environ.get("CXX", ""))
    for command in [stated] if stated else [["c++"], ["g++"], ["clang++"]]:
        if shutil.which(command[0]) and not _run([*command, "--version"]).returncode:
            return command
    return [sys.executable, "-m", "ziglang", "c++"] if importlib.util.find_spec("ziglang") else None


def build(instruction_set: str) -> Path:
    """The library, compiled if it is not there yet. Raises `OSError` if it cannot be."""
    target = library_path(instruction_set)
    if target.exists():
        return target
    compiler = find_compiler()
    if compiler is None or not os.access(FOLDER, os.W_OK):
        raise OSError("no C++ compiler was found" if compiler is None else f"{FOLDER} is read-only")
    draft = target.with_name(f"draft-{uuid.uuid4().hex}.lib.so")
    flags = *_FLAGS, *instruction_sets()[instruction_set]
    if "ziglang" in compiler:  # It spells the processor's name in its own way.
        flags = tuple(flag.replace("x86-64", "x86_64") for flag in flags)
    try:
        done = _run([*compiler, *flags, str(_SOURCES / "library.cpp"), "-o", str(draft)])
        if done.returncode:
            raise OSError(f"{compiler[0]} failed: {done.stderr.strip()[:2000]}")
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
    for stale in set(FOLDER.glob(f"fused-{instruction_set}-*")) - {target}:
        stale.unlink(missing_ok=True)
    return target


def _run(command: list[str]) -> subprocess.CompletedProcess[str]:
    return subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
