"""Today's code gives each release's numbers, and resumes its checkpoints.

Both sides are computed on this machine, since stored numbers would hold for one processor and one
version of torch. A release runs its tensor ops. Today's code runs its kernels unless they are off.
"""

import functools
import shutil

import pytest
import torch

import torchpps as tp
from tests.releases.cases import AUTO, CASES, RELEASES, checkpoint_path, is_in, numbers_of

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

PAIRS = [(name, each) for name, case in CASES.items() for each in RELEASES if is_in(case, each)]


@functools.cache
def todays_numbers(name):
    return numbers_of(CASES[name].run())


def is_same(got, expected):
    """Exactly, in shape, dtype and value. As in the kernels' tests, a zero's sign may differ."""
    if got is None or expected is None:
        return got is expected
    is_alike = (got.shape, got.dtype) == (expected.shape, expected.dtype)
    return is_alike and bool(((got == expected) | (got.isnan() & expected.isnan())).all())


def differences(got, expected):
    """The names of the release's numbers that have changed. Today's code may give further ones."""
    assert expected
    return [name for name, values in expected.items() if not is_same(got.get(name), values)]


def resume(case, stored, tmp_path):
    """The result of carrying on from a copy of the checkpoint."""
    path, used = shutil.copytree(stored.parent, tmp_path / "copy") / stored.name, []
    before = tp.load(path)[0].evaluations
    result = case.run(checkpoint=path, callback=lambda each: used.append(each.evaluations_used))
    assert before < used[0], "the run started afresh"
    return result


@pytest.mark.parametrize(("name", "release"), PAIRS)
def test_a_case_keeps_its_bits(name, release, recording):
    expected = recording(release).numbers[name]
    assert differences(todays_numbers(name), expected) == []


@pytest.mark.parametrize(
    ("name", "release", "share"),
    [(name, release, share) for name, release in PAIRS for share in CASES[name].checkpoints],
)
def test_a_checkpoint_resumes_to_the_unbroken_numbers(name, release, share, recording, tmp_path):
    numbers, folder = recording(release)
    result = resume(CASES[name], checkpoint_path(folder, name, share), tmp_path)
    assert differences(numbers_of(result), numbers[name]) == []


@pytest.mark.parametrize("release", [each for each in RELEASES if is_in(AUTO, each)])
def test_pps_auto_resumes_with_its_front_and_its_spent_budget(release, recording, tmp_path):
    numbers, folder = recording(release)
    stored, before = checkpoint_path(folder, "pps-auto", *AUTO.checkpoints), numbers["pps-auto"]
    assert differences(numbers_of(tp.load(stored)), before) == []

    # After one more generation, a run that had lost its front would be far behind it.
    path = shutil.copytree(stored.parent, tmp_path / "one step") / stored.name
    for run in AUTO.run(checkpoint=path, callback=lambda _: True):
        assert run.evaluations > before[f"seed {run.seed}, evaluations"][0]
        earlier = tp.hypervolume(before[f"seed {run.seed}, f"], [1.1, 1.1])
        assert tp.hypervolume(run.f, [1.1, 1.1]) >= 0.999 * earlier > 0

    assert [run.evaluations for run in resume(AUTO, stored, tmp_path)] == [1500, 1500]


def test_the_last_bit_counts():
    one, nan = torch.ones(2), torch.tensor([torch.nan])
    expected = {"bit": one, "dtype": one, "shape": one, "missing": one, "nan": nan}
    got = {"bit": one.nextafter(2 * one), "dtype": one.double(), "shape": one[:1], "nan": nan}
    assert differences(got, expected) == ["bit", "dtype", "shape", "missing"]
