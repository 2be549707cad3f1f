"""A problem's linear constraints: their checks, and the geometry of their polytope."""

import reprlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpps.ops.polytope import Interior, Polytope
from torchpps.problem.linear_text import Parser, Row

_PRINTED = 5e-6  # Points that were rounded to six digits miss by this share of a row's terms.
_THINNEST = 1e-6  # An inequality that can have no more slack than this acts as an equality.
_ROUNDING = 1e-12
_PROPAGATIONS, _NEWTON_STEPS = 10, 60


class LinearConstraints:
    """`matrix @ x <= limits`, with equality where `is_equality`. All are float64, on the CPU.

    Attributes:
        names: Each row's text.
        columns: The indices of the variables that appear in any row.
        interior: Of the polytope, in those variables.
    """

    def __init__(self, rows: Sequence[Row], lower: np.ndarray, upper: np.ndarray) -> None:
        self.names = tuple(row.name for row in rows)
        terms = torch.from_numpy(np.array([row.terms for row in rows]))
        self.matrix, self.limits = terms[:, :-1] + 0.0, 0.0 - terms[:, -1]
        self.is_equality = torch.from_numpy(np.array([row.is_equality for row in rows]))
        self.columns = self.matrix.any(0).nonzero()[:, 0]
        if (found := _geometry(rows, lower, upper)) is None:
            raise ValueError(_conflict(list(rows), lower, upper))
        self.interior, self._is_tight, self._correction = found

    def missed(self, x: Tensor, slack: float = _PRINTED) -> Tensor:
        """`(points, rows)`: which rows each point misses by more than this share of their terms."""
        excess = x @ self.matrix.T - self.limits
        size = x.abs() @ self.matrix.abs().T + self.limits.abs()
        return excess.abs().where(self.is_equality, excess) > slack * size

    def polytope(self, lower: Tensor, upper: Tensor, is_log: Tensor) -> Polytope:
        """For the ops, within these bounds of all variables, and in their dtype."""
        lower, upper, is_log = (each[self.columns] for each in (lower, upper, is_log))
        matrix, centre = self.matrix[:, self.columns], self.interior.centre
        # A power of two keeps the rows within the dtype's range, and rounds nothing.
        size = (matrix.abs() * lower.abs().maximum(upper.abs())).amax(1, keepdim=True)
        unit = torch.ldexp(torch.ones_like(size), size.frexp().exponent)
        centre, is_free = centre.to(lower.dtype).clamp(lower, upper), self.interior.axes.any(0)
        log_span = (upper.double() / lower).log().where(is_log, 0.0)
        return Polytope(
            self.columns,
            (matrix / unit).to(lower.dtype),
            (self.limits / unit[:, 0]).to(lower.dtype),
            (self._correction * unit).to(lower.dtype),
            self._is_tight,
            lower.where(is_free, centre),
            upper.where(is_free, centre),
            centre,
            log_span.to(lower.dtype) if is_log.any() else None,
        )

    def as_json(self) -> list[list[Any]]:
        """For each row: the indices of its variables, their factors, its relation and its limit."""
        return [
            [row.nonzero()[:, 0].tolist(), row[row != 0].tolist(), "=" if is_equal else "<=", limit]
            for row, is_equal, limit in zip(
                self.matrix, self.is_equality, self.limits.tolist(), strict=True
            )
        ]


def checked_linear_constraints(
    given: Any, names: Sequence[str], lower: Tensor, upper: Tensor, kinds: Mapping[int, str]
) -> LinearConstraints | None:
    """`kinds` are the problem's `discrete_variables`."""
    if not (listed := given if isinstance(given, list | tuple) else [given] * (given is not None)):
        return None
    bounds, rows = (lower.numpy(), upper.numpy()), []
    parser = Parser(names, *bounds)
    for number, each in enumerate(listed):
        if not (isinstance(each, str) or all(hasattr(each, key) for key in ("A", "lb", "ub"))):
            raise TypeError(
                'linear_constraints must list texts such as "a + b <= 1", or scipy\'s '
                f"LinearConstraint; got {reprlib.repr(each)}"
            )
        label = repr(each) if isinstance(each, str) else f"LinearConstraint {number}"
        try:
            with np.errstate(all="ignore"):
                own = list(parser.rows(each) if isinstance(each, str) else _of_scipy(each, names))
            for row in own:
                _check_row(row, names, {i: kinds[i] for i in kinds if lower[i] < upper[i]})
        except (ValueError, RecursionError) as error:
            raise ValueError(f"linear_constraints has {label}: {error}") from None
        rows += own
    return LinearConstraints(rows, *bounds) if rows else None


def _of_scipy(given: Any, names: Sequence[str]) -> Iterator[Row]:
    matrix = np.atleast_2d(given.A.toarray() if hasattr(given.A, "toarray") else given.A)
    if matrix.shape[1] != len(names):
        raise ValueError(f"its A has {matrix.shape[1]} columns; give it one for each variable")
    limits = (np.broadcast_to(each, len(matrix)) for each in (given.lb, given.ub))
    for row, low, high in zip(np.asarray(matrix, dtype=float), *limits, strict=True):
        text = " + ".join(f"{row[i]:g} * {names[i]}" for i in np.flatnonzero(row).tolist())
        if low != high and low != -np.inf:
            yield Row(f"{text} >= {low:g}", np.append(-row, low), False)
        if high != np.inf or low == high:
            relation = "=" if low == high else "<="
            yield Row(f"{text} {relation} {high:g}", np.append(row, -high), bool(low == high))


def _check_row(row: Row, names: Sequence[str], kinds: Mapping[int, str]) -> None:
    if not np.isfinite(row.terms).all():
        raise ValueError("its numbers must be finite")
    if not row.terms[:-1].any():
        raise ValueError("a comparison in it depends on no variable; leave that out")
    for index in kinds.keys() & np.flatnonzero(row.terms).tolist():
        raise ValueError(
            f"{names[index]} is {kinds[index]}, and only real variables can be kept inside; return "
            "this constraint from the function, or enforce it by a repair"
        )


def _conflict(rows: list[Row], lower: np.ndarray, upper: np.ndarray) -> str:
    """Names rows that nothing can meet, none of which can be left out."""
    for index in reversed(range(len(rows))):
        others = rows[:index] + rows[index + 1 :]
        if others and _geometry(others, lower, upper, newton_steps=0) is None:
            rows = others
    listed = " and ".join(repr(row.name) for row in rows)
    return f"no point within the bounds meets {listed}; loosen linear_constraints or the bounds"


def _geometry(
    rows: Sequence[Row], lower: np.ndarray, upper: np.ndarray, newton_steps: int = _NEWTON_STEPS
) -> tuple[Interior, Tensor, Tensor] | None:
    """The interior, which rows are always tight, and a `Polytope`'s correction. None if empty."""
    # Imported here because it takes longer than a short run.
    from scipy import linalg

    terms, count = np.array([row.terms for row in rows]), len(rows)
    terms = np.vstack([terms, -terms[[row.is_equality for row in rows]]])
    columns = np.flatnonzero(terms[:, :-1].any(0))
    matrix, limits = terms[:, columns], -terms[:, -1]
    low, span = _tightened(matrix, limits, lower[columns], upper[columns])

    # In the unit cube of the tightened bounds, with its faces as further rows, no unit matters.
    rounding = 1e-5 * (abs(matrix) @ abs(low) + abs(limits)) + np.finfo(float).tiny
    lengths, faces = np.maximum(abs(matrix * span).max(1), rounding), np.eye(len(span))
    a = np.vstack([matrix * span / lengths[:, None], -faces, faces])
    b = np.concatenate([(limits - matrix @ low) / lengths, 0 * span, span > 0])
    if (found := _relative_interior(a, b)) is None:
        return None
    u, is_tight = found
    inverse = np.linalg.pinv(a * is_tight[:, None], _ROUNDING)
    u = u - inverse @ (a @ u - b)
    axes = linalg.null_space(np.vstack([a[is_tight], 0 * span]), _ROUNDING)
    is_free = abs(axes).max(1, initial=0) > _ROUNDING
    a, b, axes = a[~is_tight], b[~is_tight], axes * is_free[:, None]

    # Newton's method finds the analytic centre, whose Hessian gives the shape of the polytope.
    for _ in range(newton_steps if axes.size else 0):
        q, r = np.linalg.qr(a @ axes / (b - a @ u)[:, None])
        axes, step = axes @ np.linalg.inv(r), -q.sum(0)
        u = u + axes @ step / max(1, 2 * (q @ step).max())
        if np.linalg.norm(step) < 0.01:
            break
    centre = low + u * span
    parts = centre * (abs(centre) > _ROUNDING * span), axes.T * span, b - a @ u, (a @ axes).T
    correction = (inverse[:, :count] * (span * is_free)[:, None] / lengths[:count]).T
    if len(matrix) > count:  # An equality was two rows, each of which got half of its correction.
        correction[[row.is_equality for row in rows]] *= 2
    interior = Interior(*(torch.from_numpy(each.copy()) for each in parts))
    return interior, torch.from_numpy(is_tight[:count]), torch.from_numpy(correction.copy())


def _tightened(
    matrix: np.ndarray, limits: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The lower bounds and the ranges that `matrix @ x <= limits` leaves, by bound propagation."""
    for _ in range(_PROPAGATIONS):
        room = (limits - np.minimum(matrix * low, matrix * high).sum(1)).clip(min=0)
        # The ranges only serve as units, and must stay far wider than any rounding error.
        room += 1e-3 * (abs(matrix) @ np.maximum(abs(low), abs(high)))
        reach = room[:, None] / np.where(matrix, matrix, np.nan)
        new_low = np.where(matrix < 0, high + reach, low).max(0).clip(low, high)
        low, high = new_low, np.where(matrix > 0, low + reach, high).min(0).clip(new_low, high)
    return low, high - low


def _relative_interior(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """A point with slack in each row of `a @ u <= b` that can have any, and which rows cannot.

    One linear program finds both, by scaling the polytope up until each slack can reach 1
    (Freund, Roundy and Todd, 1985).
    """
    from scipy import optimize, sparse

    rows, size = a.shape
    found = optimize.linprog(
        -1.0 * (np.arange(size + 1 + rows) > size),
        sparse.hstack([sparse.csr_array(np.c_[a, -b]), sparse.identity(rows)]),
        np.zeros(rows),
        bounds=[(None, None)] * size + [(1, 1 / _THINNEST)] + [(0, 1)] * rows,
    )
    if not found.success:
        return None
    return found.x[:size] / found.x[size], found.x[size + 1 :] < 0.5
