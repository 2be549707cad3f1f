import sys

import pytest
import torch

from torchpps.interop.problem_file import load_problem, problem_of
from torchpps.interop.script import Script

SOURCE = "import torchpps as tp\nproblem = tp.Problem(lambda x: 2 * x, [0, 0], [1, 1])\n"
POOLED = """
import multiprocessing, os
from concurrent.futures import ProcessPoolExecutor
import torchpps as tp

def simulate(point):
    return [point[0], os.getpid()]

pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
problem = tp.Problem.from_pointwise(simulate, [0], [1], executor=pool)
"""


@pytest.fixture
def saved(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))

    def save(name, text, encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return save


def test_built_in_problems_take_options():
    assert load_problem("LIR-CMOP7", variables=12).variables == 12


def test_a_file_names_its_problem_unless_it_has_a_name(saved):
    assert load_problem(str(saved("my beam.v2.py", SOURCE))).name == "my beam.v2"
    assert load_problem(saved("named.py", SOURCE + "problem.name = 'own'")).name == "own"


def test_the_variant_follows_the_text_and_not_its_encoding(saved):
    plain = load_problem(saved("plain.py", SOURCE))
    windows = load_problem(saved("windows.py", SOURCE.replace("\n", "\r\n"), "utf-8-sig"))
    edited = load_problem(saved("plain.py", SOURCE.replace("2 *", "3 *")))
    sent = problem_of(Script("sent", "on/another/machine.py", SOURCE))
    assert plain._variant == windows._variant == sent._variant
    assert edited._variant != plain._variant
    assert edited.evaluate([1.0, 2.0]).f.tolist() == [3, 6]


def test_sibling_imports_work_and_the_main_block_does_not_run(saved):
    saved("sibling_constants.py", "GAIN = 5")
    text = "from sibling_constants import GAIN\n" + SOURCE.replace("2 *", "GAIN *")
    problem = load_problem(saved("uses_sibling.py", text + "assert __name__ != '__main__'"))
    assert problem.evaluate([1.0, 2.0]).f.tolist() == [5, 10]


def test_a_file_does_not_replace_the_module_of_its_name(saved):
    assert load_problem(saved("torch.py", SOURCE)).name == "torch"
    assert sys.modules["torch"] is torch


def test_a_spawned_process_finds_the_function(saved):
    problem = load_problem(saved("pooled_simulator.py", POOLED))
    module = sys.modules["pooled_simulator"]
    with module.pool:
        value, process = problem.evaluate([0.5]).f.tolist()
    assert value == 0.5
    assert process != module.os.getpid()


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("empty.py", "", "defines no `problem`"),
        ("other.py", "problem = len", "not a torchpps.Problem"),
        ("beam.txt", SOURCE, r"give a \.py file"),
    ],
)
def test_refusals(saved, name, text, message):
    with pytest.raises((ValueError, TypeError), match=message):
        load_problem(saved(name, text))


def test_a_misspelt_file_gets_the_nearest_and_options_are_refused(saved):
    path = saved("beam.py", SOURCE)
    with pytest.raises(ValueError, match=r"did you mean .*beam\.py"):
        load_problem(path.with_name("baem.py"))
    with pytest.raises(ValueError, match="variables is for built-in problems"):
        load_problem(path, variables=3)
