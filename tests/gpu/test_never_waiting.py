import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from torchpps import kernels
from torchpps.ops import fronts, ranking


@pytest.mark.parametrize("objectives", [2, 3])
@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_peeling_reads_nothing_within_it_and_reads_again_after(device, objectives):
    def select():
        f = torch.empty(2, objectives, 40, device=device)
        return ranking.rank(f, f[:, 0].long(), 20)

    with FakeTensorMode():
        with fronts.never_waiting():
            assert select().shape == (2, 40)
        with pytest.raises(RuntimeError, match="_local_scalar_dense"):
            select()


@pytest.mark.parametrize("objectives", [2, 3])
def test_it_selects_the_same(objectives):
    f = torch.rand(3, objectives, 90, generator=torch.Generator().manual_seed(0))
    with kernels.disabled():
        expected = ranking.rank(f, f[:, 0].long(), 45)[:, :45]
        with fronts.never_waiting():
            assert torch.equal(ranking.rank(f, f[:, 0].long(), 45)[:, :45], expected)
