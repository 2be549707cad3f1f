"""What the gradient methods share: bounds, unit normals, and the parameters as one vector."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchpps.problem.problem import Problem, parameters_of
from torchpps.problem.space import Space


def bounds_in(problem: Problem, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The lower and upper bounds on the CPU, rounded inwards to `dtype` as in the search."""
    space = Space(problem, dtype, torch.device("cpu"))
    return space.decode(space.lower), space.decode(space.upper)


def unit_and_length(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Along the last axis. A vector of zeros stays zero, with length 0."""
    # Scaled first, because the squares of very large or small entries leave float32's range.
    largest = vectors.abs().amax(-1, keepdim=True)
    vectors = (vectors / largest).nan_to_num(0, 0, 0)
    norms = vectors.norm(dim=-1, keepdim=True).clamp(min=1)
    return vectors / norms, (largest * norms)[..., 0]


def as_row(problem: Problem, parameters: Mapping[str, Tensor]) -> Tensor:
    """The numbers of all `parameters` in one vector, in the problem's order."""
    pieces = [parameters[name].flatten() for name in parameters_of(problem)]
    return torch.cat([problem.lower[:0], *pieces])


def by_name(problem: Problem, rows: Tensor) -> dict[str, Tensor]:
    """The parameters in `rows` of `as_row`, each shaped `(..., *own shape)`."""
    pieces, start = {}, 0
    for name, values in parameters_of(problem).items():
        shape, end = (*rows.shape[:-1], *values.shape[1:]), start + values[0].numel()
        pieces[name], start = rows[..., start:end].reshape(shape), end
    return pieces
