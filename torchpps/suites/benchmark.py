"""What the suites have in common."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchpps.problem.evaluation import DEFAULT_TOLERANCE, Evaluation, assembled
from torchpps.validation import whole_number

# Beyond these, a problem's names or its front alone take minutes and gigabytes.
_MOST = {"variables": 1_000_000, "objectives": 100}


class Benchmark(ABC):
    """One problem of a suite.

    Inside a suite, points run along the last axis: `x[0]` is every point's first variable and
    `f[1]` every point's second objective. Long rows keep the CPU's vector units full.
    """

    names: ClassVar[tuple[str, ...]]
    variables: int
    equalities = 0  # How many of the last constraints are equalities.
    integers: tuple[int, ...] = ()
    reference_point: tuple[float, ...] | None = None
    has_front = True
    is_built_in = True  # So it is pure, needs no copy of `x`, and returns well-formed values.

    def __init__(self, name: str) -> None:
        self.name = name
        self.number = self.names.index(name) + 1

    @classmethod
    def options(cls, name: str) -> tuple[str, ...]:
        """The constructor's keywords that `name` takes, each kept as an attribute.

        An option's default may depend on those before it.
        """
        return tuple(inspect.signature(cls).parameters)[1:]

    def bounds(self) -> tuple[list[float], list[float]]:
        return [0.0] * self.variables, [1.0] * self.variables

    @abstractmethod
    def values(self, x: Tensor) -> tuple[Tensor, Tensor | Sequence[Tensor]]:
        """The rows of objectives, and the rows of constraints. Inequalities hold at 0 or above."""

    def front(self) -> Tensor:
        """The true front, `(points, objectives)`, if the suite `has_front`."""
        raise NotImplementedError

    def __call__(self, x: Tensor) -> Evaluation:
        # It needs none of a user's checks.
        return assembled(self.columns(x), {}, DEFAULT_TOLERANCE, {})

    def columns(self, x: Tensor) -> dict[str, Tensor]:
        """The `values` by kind. They have a row for each point, as `x` has here."""
        f, constraints = self.values(x.T)
        parts, rows = {"f": as_columns(f)}, {"ge": constraints}
        if self.equalities:
            rows = {"ge": constraints[: -self.equalities], "eq": constraints[-self.equalities :]}
        for kind, values in rows.items():
            if len(values):
                parts[kind] = as_columns(values)
        return parts

    def __fingerprint__(self) -> tuple[str, dict[str, Any]]:
        return "built in", {key: getattr(self, key) for key in ("name", *self.options(self.name))}

    def checked_count(self, option: str, given: int | None, *, usual: int, least: int) -> int:
        if given is None:
            return usual
        count = whole_number(f"{option} of {self.name}", given, least=least)
        if count > _MOST[option]:
            raise ValueError(
                f"{option} of {self.name} is limited to {_MOST[option]:,} to bound its memory, "
                f"got {count:,}; lower it"
            )
        return count


def as_columns(rows: Tensor | Sequence[Tensor]) -> Tensor:
    # Contiguous, because a sum over a strided axis rounds by position in the batch.
    if isinstance(rows, Tensor) and not rows.requires_grad and rows.stride(0) == 1:
        return rows.T.contiguous()
    return torch.stack(list(rows), dim=1)
