from pathlib import Path

import pytest
import torch
from hypothesis import settings

from torchpps import kernels

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
# The tests run in parallel processes, on tensors too small to gain from threads.
torch.set_num_threads(1)

ROOT = Path(__file__).parent.parent


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="run the tests on this torch device")


@pytest.fixture(scope="session")
def device(request):
    return request.config.getoption("--device")


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def shared():
    """The reference material that the maintainers keep beside the checkout."""
    folder = ROOT.parent / "shared"
    if not (folder / "data" / "fronts").is_dir():
        pytest.skip("the reference fronts are not beside the checkout")
    return folder


@pytest.fixture(autouse=True)
def _switch_read_again():
    """A test may have turned the kernels off, and what was read of the switch is remembered."""
    kernels.are_running()
