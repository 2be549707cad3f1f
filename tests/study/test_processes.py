"""Real worker processes and a real local cluster, stopped part-way."""

import os
import signal
import socket
import sys

import pytest
import torch

from torchpps.study import cluster

psutil = pytest.importorskip("psutil")
pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")

PROBLEMS = '["lircmop2", "gated.py", {name = "gated.py", label = "again"}]'


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("how", ["SIGKILL", "Ctrl-C"])
def test_a_stopped_study_leaves_no_worker_and_carries_on(bench, how):
    bench.write(problems=PROBLEMS)
    runner = bench.start("--jobs", "2")
    bench.until(lambda: len(bench.at_gate()) == 2 and bench.cell_files())
    workers, finished = psutil.Process(runner.pid).children(), bench.cell_files()
    assert set(bench.at_gate()) <= {worker.pid for worker in workers}
    if how == "SIGKILL":
        runner.kill()
    else:
        os.killpg(runner.pid, signal.SIGINT)
    output, _ = runner.communicate(timeout=300)
    assert runner.returncode == (-9 if how == "SIGKILL" else 130)
    assert "Traceback" not in output
    bench.until(lambda: all(map(has_ended, workers)))
    assert bench.run() == 0
    assert finished.items() < bench.cell_files().items()
    assert bench.numbers() == bench.unbroken_numbers()


def test_a_crashing_worker_fails_only_its_cell(bench, capfd, monkeypatch):
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    source = (bench.path / "gated.py").read_text()
    (bench.path / "crash.py").write_text(source.replace("calls += 1", "os._exit(7)"))
    (bench.path / "gated.py").write_text(source.replace("calls += 1", "print('in a worker')"))
    bench.write(problems='["crash.py", "lircmop2", "gated.py"]')
    assert bench.run("--jobs", "2") == 1
    output = capfd.readouterr()
    assert "on crash failed: its worker process ended with exit code 7" in output.err
    assert output.out.count("in a worker") == 6
    assert {file.parent.name for file in bench.cell_files()} == {"lircmop2", "gated"}


def test_a_local_cluster_is_private_and_survives_a_killed_worker(bench):
    bench.write(problems=PROBLEMS)
    runner = bench.start("--cluster", "local", "--jobs", "2")
    bench.until(lambda: len(bench.at_gate()) == 2)
    family = [psutil.Process(runner.pid), *psutil.Process(runner.pid).children(recursive=True)]
    sockets = [each for process in family for each in process.net_connections("inet")]
    assert sum(each.status == psutil.CONN_LISTEN for each in sockets) >= 5
    assert {end.ip for each in sockets for end in (each.laddr, each.raddr) if end} == {"127.0.0.1"}

    (bench.path / "gated.py").rename(bench.path / "elsewhere")  # The next worker has no file.
    next(process for process in family if process.pid in bench.at_gate()).kill()
    (bench.gate / "open").touch()
    output, _ = runner.communicate(timeout=300)
    assert runner.returncode == 0, output
    bench.until(lambda: all(map(has_ended, family)))
    (bench.path / "elsewhere").rename(bench.path / "gated.py")
    assert bench.numbers() == bench.unbroken_numbers()


def test_an_unusable_cluster_gets_one_line(bench, capsys, monkeypatch):
    def refusal(address):
        assert bench.run("--cluster", address) == 2
        (line,) = capsys.readouterr().err.splitlines()
        return line

    bench.write()
    monkeypatch.setattr(cluster, "_SECONDS_TO_CONNECT", 0.3)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        assert "no Dask scheduler answers" in refusal(f"tcp://127.0.0.1:{closed.getsockname()[1]}")
    assert "such as tcp://HOST:8786" in refusal("127.0.0.1")
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "the extra `cluster`" in refusal("local")


def test_each_gpu_gets_its_own_worker(monkeypatch):
    def gpus(jobs):
        return [each["CUDA_VISIBLE_DEVICES"] for each in cluster.worker_environments("cuda", jobs)]

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    assert gpus(None) == ["0", "1"]
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5,3")
    assert gpus(3) == ["5", "3", "5"]
