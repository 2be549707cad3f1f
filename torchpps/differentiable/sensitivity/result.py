"""What `sensitivity` returns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchpps.differentiable.geometry import by_name
from torchpps.differentiable.sensitivity.derivatives import Derivatives
from torchpps.differentiable.sensitivity.point import Slopes
from torchpps.problem.blocks import element_names
from torchpps.problem.evaluation import CONSTRAINT_KINDS
from torchpps.results import display
from torchpps.results.columns import Columns
from torchpps.results.display import GAP, abridged

_MOST_POINTS, _MOST_SLOPES = 6, 24


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """The slopes of one objective's best value, in the user's signs and units.

    Each is a float64 tensor on the CPU that begins with the leading axes of the points. Where no
    optimum was found, the slopes are NaN and both flags are False.

    Attributes:
        f: By each objective, along the front. The objective's own entry is 1.
        le: By loosening each to `le <= d`: 0 unless it binds. None if there are none. The
            inequalities of `linear_constraints` come last here, and its equalities in `eq`.
        ge: By loosening each to `ge >= -d`.
        eq: By moving each to `eq = d`.
        lower: By lowering each variable's lower bound. NaN for a variable that is held fixed.
        upper: By raising each variable's upper bound.
        parameters: By each parameter, in its own shape, by name.
        x: The points of the front at which the slopes hold.
        near_front: Whether the point that was given is about as good as `x`, and as feasible.
        unique: Whether the slopes are the same in both directions. If not, they hold for
            loosening a limit, worsening an objective, and raising an equality or a parameter,
            and are infinite where nothing is feasible after that.
    """

    f: Tensor
    le: Tensor | None
    ge: Tensor | None
    eq: Tensor | None
    lower: Tensor
    upper: Tensor
    parameters: dict[str, Tensor]
    x: Tensor
    near_front: Tensor
    unique: Tensor
    _objective: int
    _names: dict[str, tuple[str, ...]]  # Of the columns of f, le, ge, eq, lower and upper.

    def table(self) -> Columns:
        """The slopes by name and the two flags, with a row a point, for `pandas.DataFrame`."""
        flags = {"near_front": self.near_front, "unique": self.unique}
        columns = {name: column for name, _, column in self._slopes()}
        return columns | {name: flag.reshape(-1).numpy().copy() for name, flag in flags.items()}

    def __repr__(self) -> str:
        return display.as_text(self._rows())

    def _repr_html_(self) -> str:
        return display.as_html(self._rows())

    def _slopes(self) -> list[tuple[str, str, np.ndarray]]:
        """Each column's heading, kind and values. Of two with one name, the later gets its kind."""
        axes, count = self.unique.ndim, self.unique.numel()
        groups = [
            ("objective", self._names["f"], self.f),
            *(
                ("parameter", element_names(name, tuple(values.shape[axes:])), values)
                for name, values in self.parameters.items()
            ),
            *((kind, self._names[kind], getattr(self, kind)) for kind in CONSTRAINT_KINDS),
            *(("bound", self._names[side], getattr(self, side)) for side in ("lower", "upper")),
        ]
        slopes, taken = [], {"near_front", "unique"}
        for kind, names, values in groups:
            for index, name in enumerate(names):
                while name in taken:
                    name = f"{name} ({kind})"
                if (kind, index) != ("objective", self._objective):
                    taken.add(name)
                    slopes.append((name, kind, values.reshape(count, -1)[:, index].numpy().copy()))
        return slopes

    def _rows(self) -> list[list[str]]:
        """A column for each point. Limits that bind nowhere are left out."""
        points = abridged(range(self.unique.numel()), _MOST_POINTS, None)

        def row(name: str, cells: list[str]) -> list[str]:
            return [name, *(GAP if point is None else cells[point] for point in points)]

        slopes = [
            row(name, [f"{value:.4g}" for value in column])
            for name, kind, column in self._slopes()
            if kind in ("objective", "parameter") or np.nan_to_num(column).any()
        ]
        headings = [f"point {i}" if self.unique.ndim else "" for i in range(self.unique.numel())]
        flags = {"near the front": self.near_front, "unique": self.unique}
        return [
            row(f"slope of the best {self._names['f'][self._objective]} by", headings),
            *abridged(slopes, _MOST_SLOPES, [GAP] * (len(points) + 1)),
            *(
                row(name, ["yes" if v else "no" for v in flag.reshape(-1)])
                for name, flag in flags.items()
            ),
        ]


def sensitivity_of(
    slopes: list[Slopes],
    function: Derivatives,
    batch: tuple[int, ...],
    objective: int,
    names: Sequence[str],
) -> Sensitivity:
    """The points' `slopes` in the user's signs, with `batch` as their leading axes."""
    problem, spec = function.problem, function.spec
    found = {name: np.array([getattr(each, name) for each in slopes]) for name in Slopes._fields}
    signs = np.where(np.isin(np.arange(spec.objectives), problem.maximize), -1, 1)

    def shaped(values: np.ndarray, *own: int) -> Tensor:
        return torch.tensor(values, device="cpu").reshape((*batch, *own))

    def signed(values: np.ndarray) -> Tensor:
        return shaped(signs[objective] * values + 0.0, values.shape[1])  # The sum turns -0 into 0.

    ends = np.cumsum([spec.objectives, len(spec.le), len(spec.ge)])
    f, *constraints = np.split(found["rows"], ends, axis=1)
    f = f * signs
    f[:, objective] = signs[objective]
    le, ge, eq = (signed(values) if values.size else None for values in constraints)
    labels = {"f": tuple(names), "le": spec.le, "ge": spec.ge, "eq": spec.eq} | {
        side: tuple(f"{side} bound of {name}" for name in problem.variable_names)
        for side in ("lower", "upper")
    }
    return Sensitivity(
        f=signed(f),
        le=le,
        ge=ge,
        eq=eq,
        lower=signed(found["lower"]),
        upper=signed(found["upper"]),
        parameters=by_name(problem, signed(found["parameters"])),
        x=shaped(found["x"], problem.variables),
        near_front=shaped(found["near_front"]),
        unique=shaped(found["unique"]),
        _objective=objective,
        _names=labels,
    )
