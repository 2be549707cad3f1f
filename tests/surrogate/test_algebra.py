"""A run's linear algebra has the same bits at any place in a batch."""

import pytest
import torch

import torchpps as tp
from torchpps.surrogate import algebra


def batch(*shape):
    return torch.rand(5, 7, *shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(("rows", "inner", "columns"), [(7, 24, 7), (1, 40, 21), (16, 8, 9)])
def test_a_product_is_that_of_the_run_alone(rows, inner, columns):
    a, b = batch(inner, rows).mT, batch(inner, columns)
    alone = [one.clone() @ other.clone() for one, other in zip(a, b, strict=True)]
    assert torch.equal(algebra.matmul(a, b), torch.stack(alone))


def test_a_solution_is_that_of_the_run_alone():
    a, b = batch(11, 11), batch(11)
    alone = [
        torch.linalg.solve(one.clone(), other.clone()) for one, other in zip(a, b, strict=True)
    ]
    assert torch.equal(algebra.solve(a, b), torch.stack(alone))


def test_a_seed_asks_for_the_same_points_alone_where_the_matrices_have_odd_sizes():
    problem = tp.get_problem("lircmop14", variables=7)

    def asked(seeds):
        optimizer = tp.Optimizer(problem, "pps-auto", seeds=seeds, evaluations=770, device="cpu")
        for _ in range(3):
            optimizer.tell(problem.evaluate(optimizer.ask()))
        return optimizer.ask()[-1]

    assert torch.equal(asked([2**70]), asked([0, 2**70]))
