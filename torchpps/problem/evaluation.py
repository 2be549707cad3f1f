"""What a problem's function returns: objectives and constraints."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchpps.checks import real_number, suggests_options

Values: TypeAlias = Tensor | np.ndarray | float | Sequence[Any]
CONSTRAINT_KINDS = ("le", "ge", "eq")


class Evaluation:
    """The objectives `f` and the constraints of a batch of points.

    A point is feasible where `le` <= 0, `ge` >= 0 and |`eq`| <= `tolerance`. Each is a tensor or
    array, with or without a last axis, or a list of columns.
    """

    @suggests_options
    def __init__(
        self,
        f: Values,
        *,
        le: Values | None = None,
        ge: Values | None = None,
        eq: Values | None = None,
        tolerance: float = 1e-4,
    ) -> None:
        self.f = _as_tensor("f", f)
        self.le = _as_constraint("le", le)
        self.ge = _as_constraint("ge", ge)
        self.eq = _as_constraint("eq", eq)
        self.tolerance = real_number("tolerance", tolerance, least=0)
        # Known once a problem has matched this to its points; until then f's shape suggests it.
        self._batch: tuple[int, ...] | None = None

    @property
    def violation(self) -> Tensor:
        """Each point's total violation: 0 where feasible, infinite where a constraint is NaN."""
        return violations(self).sum(-1)

    def __repr__(self) -> str:
        parts = {name: getattr(self, name) for name in ("f", *CONSTRAINT_KINDS)}
        shapes = [f"{name}: {tuple(v.shape)}" for name, v in parts.items() if v is not None]
        return f"Evaluation({', '.join(shapes)})"


def signed_constraints(evaluation: Evaluation) -> Tensor:
    """A new tensor `(..., constraints)` of le, -ge and eq, so that inequalities are met below 0."""
    f, batch = evaluation.f, _batch_of(evaluation)
    parts = [
        _with_last_axis(name, -values if name == "ge" else values, batch)
        for name in CONSTRAINT_KINDS
        if (values := getattr(evaluation, name)) is not None
    ]
    if not parts:
        return f.new_zeros((*batch, 0))
    if len(parts) > 1:
        return torch.cat(parts, dim=-1)
    return parts[0] if evaluation.ge is not None else parts[0].clone()


def violations(evaluation: Evaluation, signed: Tensor | None = None) -> Tensor:
    """By how much each constraint is missed, in the order of `signed_constraints`."""
    missed = signed_constraints(evaluation) if signed is None else signed
    if evaluation.eq is not None:
        beyond = _with_last_axis("eq", evaluation.eq, _batch_of(evaluation)).abs()
        beyond, inequalities = beyond - evaluation.tolerance, missed.shape[-1] - beyond.shape[-1]
        missed = torch.cat([missed[..., :inequalities], beyond], -1) if inequalities else beyond
    return missed.relu().nan_to_num(nan=torch.inf, posinf=torch.inf)


def _batch_of(evaluation: Evaluation) -> tuple[int, ...]:
    if evaluation._batch is not None:
        return evaluation._batch
    return tuple(evaluation.f.shape[:-1] if evaluation.f.ndim > 1 else evaluation.f.shape)


def matched(
    returned: Evaluation | Values, x: Tensor, batch: Sequence[int] | None = None
) -> Evaluation:
    """`returned` checked against the points `x`, in their dtype and device, with last axes.

    `batch` gives the leading axes a new shape, for points that were flattened to evaluate them.
    """
    given = returned if isinstance(returned, Evaluation) else Evaluation(returned)
    expected = tuple(x.shape[:-1])
    shape = expected if batch is None else tuple(batch)
    parts = {}
    for name in ("f", *CONSTRAINT_KINDS):
        values = getattr(given, name)
        if values is not None:
            values = _with_last_axis(name, values, expected)
            # Cast first: MPS cannot hold float64 even for a moment.
            parts[name] = values.to(x.dtype).to(x.device).reshape(*shape, values.shape[-1])
    if parts["f"].shape[-1] == 0:
        raise ValueError("f has no objectives; return at least one column")
    evaluation = Evaluation(**parts, tolerance=given.tolerance)
    evaluation._batch = shape
    return evaluation


def _with_last_axis(name: str, values: Tensor, batch: tuple[int, ...]) -> Tensor:
    shape = tuple(values.shape)
    if shape == batch:
        return values.unsqueeze(-1)
    if shape and shape[:-1] == batch:
        return values
    columns = "objectives" if name == "f" else "constraints"
    expected = ", ".join([*map(str, batch), columns])
    transposed = shape[1:] == batch
    remedy = "stack the columns along the last axis" if transposed else "give one row a point"
    raise ValueError(f"{name} has shape {shape}, expected ({expected}): {remedy}")


def _as_constraint(name: str, values: Values | None) -> Tensor | None:
    if values is None or (isinstance(values, list | tuple) and not values):
        return None
    return _as_tensor(name, values)


def _as_tensor(name: str, values: Any) -> Tensor:
    if isinstance(values, list | tuple):
        # Only the outer list holds columns.
        columns = [np.array(each) if isinstance(each, list | tuple) else each for each in values]
        return _stack_columns(name, [_as_tensor(name, column) for column in columns])
    if not isinstance(values, Tensor):
        array = np.asarray(values)
        if array.dtype.kind not in "biufc":
            got = f"an array of {array.dtype}" if array.ndim else type(values).__name__
            raise TypeError(f"{name} must be a tensor, an array or a list of columns, got {got}")
        values = torch.from_numpy(array.copy())
    if values.dtype == torch.bool:
        raise TypeError(
            f"{name} must hold real numbers, got bool: return the amount, such as "
            "le=stress - limit, in place of a comparison"
        )
    if values.is_complex():
        raise TypeError(f"{name} must hold real numbers, got {values.dtype}")
    if values.is_floating_point():
        return values
    return values.to(torch.float32 if values.device.type == "mps" else torch.float64)


def _stack_columns(name: str, columns: list[Tensor]) -> Tensor:
    shapes = [tuple(column.shape) for column in columns]
    if len(set(shapes)) != 1:
        raise ValueError(
            f"the columns of {name} have shapes {shapes}, expected one value a point in each; "
            "wrap constraints and objectives as Evaluation(f, le=[...])"
        )
    return torch.stack(columns, dim=-1)
