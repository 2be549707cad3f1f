import contextlib
import os
import signal
import subprocess
import sys
import time

import pytest

from torchpps.cli import main
from torchpps.study.storage.folder import StudyFolder

# Where the variable GATE names a folder, each cell leaves its process id there after a few
# generations and waits for the file "open". So a test can act part-way without a clock.
GATED = """
import os, pathlib, time
import torch
import torchpps as tp

calls = 0

def function(x):
    global calls
    calls += 1
    if calls == 3 and "GATE" in os.environ:
        gate = pathlib.Path(os.environ["GATE"])
        (gate / f"{os.getpid()}.pid").touch()
        while not (gate / "open").exists():
            time.sleep(0.05)
    return tp.Evaluation(torch.stack([x[:, 0], 1 - x[:, 0] + x[:, 1]], dim=1), ge=x[:, 1] - 0.1)

problem = tp.Problem(function, [0, 0], [1, 1])
"""


class Bench:
    """A study file in a scratch folder, and the ways to run it."""

    def __init__(self, path, device):
        self.path, self.device = path, device
        self.file, self.out, self.gate = path / "trial.toml", path / "out", path / "gate"
        self.gate.mkdir()
        self.processes = []
        (path / "gated.py").write_text(GATED)

    def write(self, **changes):
        """Values are TOML; None leaves a key out."""
        keys = {
            "problems": '["lircmop2"]',
            "algorithms": '[{name = "pps-m2m", population = 20}]',
            "seeds": 2,
            "evaluations": 120,
            "device": f'"{self.device}"',
        }
        lines = [
            f"{key} = {value}\n" for key, value in (keys | changes).items() if value is not None
        ]
        self.file.write_text("".join(lines), encoding="utf-8")
        return self.file

    def run(self, *flags, out=None):
        flags = flags or ("--jobs", "1")
        return main(["study", str(self.file), "--out", str(out or self.out), *flags])

    def start(self, *flags):
        """The command in a process group of its own, with the gate shut."""
        command = [sys.executable, "-m", "torchpps", "study", self.file, "--out", self.out, *flags]
        process = subprocess.Popen(
            command,
            env=os.environ | {"GATE": str(self.gate)},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        self.processes.append(process)
        return process

    def at_gate(self):
        return [int(file.stem) for file in self.gate.glob("*.pid")]

    def until(self, condition):
        for _ in range(6000):
            if condition():
                return
            time.sleep(0.05)
        pytest.fail("the condition never came true")

    def numbers(self, out=None):
        """Everything in a folder but the times."""
        folder = StudyFolder.open(out or self.out)
        points = [
            [(run.x.tolist(), run.f.tolist()) for run in folder.result(problem, algorithm)]
            for problem in folder.problems
            for algorithm in folder.algorithms
        ]
        return [row._replace(seconds=0) for row in folder.rows()], points

    def unbroken_numbers(self):
        assert self.run(out=self.path / "unbroken") == 0
        return self.numbers(self.path / "unbroken")

    def cell_files(self):
        """Each cell's identity on the disk, which changes when it is written again."""
        files = self.out.glob("cells/*/*.safetensors")
        return {file: (file.stat().st_ino, file.stat().st_mtime_ns) for file in files}


@pytest.fixture
def bench(tmp_path, device):
    made = Bench(tmp_path, device)
    yield made
    for process in made.processes:
        if process.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.communicate()
