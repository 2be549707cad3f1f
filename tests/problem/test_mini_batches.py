"""Random numbers inside the function of a module."""

import pytest
import torch
from torch.utils.data import DataLoader

import torchpps as tp

DATA = torch.arange(1000.0)[:, None]
DRAWS = {
    "randint": lambda: DATA[torch.randint(1000, (8,))],
    "randperm": lambda: DATA[torch.randperm(1000)[:8]],
    "a loader": lambda: next(iter(DataLoader(DATA, batch_size=8, shuffle=True))),
}


@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
def test_the_candidates_of_a_call_share_a_mini_batch(draw):
    def function(model):
        batch = draw()
        return [model(batch).mean(), batch.mean()]

    module, weights = torch.nn.Linear(1, 1, bias=False), torch.tensor([[1.0], [0.5], [-1.0]])
    problem = tp.Problem.from_module(module, function, noisy=True)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        first, second = problem.evaluate(weights).f, problem.evaluate(weights).f
    assert first[:, 0].tolist() == (weights[:, 0] * first[0, 1]).tolist()
    assert first[0, 1] != second[0, 1]
    with pytest.raises(ValueError, match="noisy=True"):
        tp.Problem.from_module(module, function).evaluate(weights)
