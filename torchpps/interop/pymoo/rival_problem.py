"""One of our problems as a rival meets it: arrays in and out, evaluated as the engine would."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpps.engine import reporting
from torchpps.ops import random
from torchpps.problem.adapters import to_numpy
from torchpps.problem.evaluation import signed_constraints
from torchpps.problem.evaluator import Evaluator
from torchpps.problem.initial_design import within_constraints
from torchpps.problem.outputs import OutputSpec, outputs_of
from torchpps.problem.signs import checked_violation, flip_maximized
from torchpps.results.run import Found
from torchpps.results.scoring import Scoring


class Batch(NamedTuple):
    """Evaluated points, with a row for each."""

    x: np.ndarray  # As the search should keep them, after the problem's repair.
    f: np.ndarray  # Minimized.
    g: np.ndarray  # Met at 0 or below.
    records: np.ndarray  # The violation, infinite if invalid, and the user's x, f and outputs.


class RivalProblem:
    """`spec` and `scoring` are known once something has been evaluated.

    Attributes:
        box: The bounds of the search.
        sizes: The constraints' usual sizes in the first batch with a valid point since it was None.
    """

    spec: OutputSpec
    scoring: Scoring

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._problem, self._space = evaluator, evaluator.problem, evaluator.space
        self.box = to_numpy(self._space.lower), to_numpy(self._space.upper)
        self._is_settled = False
        self.sizes: Tensor | None = None

    def evaluate(self, points: np.ndarray, seed: int | None = None) -> Batch:
        """A first population comes with its `seed`, to spread it within linear constraints."""
        like = self._space.lower
        given = torch.from_numpy(points.clip(*self.box)).to(like.dtype).to(like.device)[None]
        spread = given
        if seed is not None:
            spread = within_constraints(self._space, given, random.seed_keys([seed], like.device))
        searched, x = self._evaluator.decode(spread, 0)[:2]
        told = self._evaluator.evaluate(x, 0)
        points = np.where((searched == given)[0].cpu().numpy(), points, to_numpy(searched[0]))
        spec = OutputSpec.of(told)
        violation = checked_violation(told)
        signed = signed_constraints(told)
        self._learn(spec, signed, bool(violation.isfinite().any()))
        # pymoo has one fixed tolerance, so an equality reaches it as |value| <= the problem's own.
        inequalities, equalities = signed.tensor_split([signed.shape[2] - len(spec.eq)], dim=2)
        g = torch.cat([inequalities, equalities.abs() - spec.tolerance], dim=2)
        f = flip_maximized(told.f, self._problem.maximize)
        records = torch.cat([violation[..., None], x, told.f, outputs_of(told)], -1)
        return Batch(points, to_numpy(f[0]), to_numpy(g[0]), to_numpy(records[0]))

    def found(self, records: np.ndarray) -> Found:
        widths = [1, self._problem.variables, self.spec.objectives, self.spec.width]
        values = torch.from_numpy(records.reshape(-1, sum(widths))).to(self._space.lower.dtype)
        violation, x, f, outputs = values.split(widths, dim=1)
        return Found(x, f, violation[:, 0], outputs)

    def _learn(self, spec: OutputSpec, constraints: Tensor, has_valid: bool) -> None:
        """Failed points do not show what a function returns, so only valid ones settle that."""
        if not self._is_settled:
            self.scoring = reporting.scoring_for(self._problem, spec.objectives)
            self.spec, self._is_settled = spec, has_valid
        elif has_valid and not spec.has_columns_of(self.spec):
            raise ValueError(
                f"the function returned {spec} after {self.spec}; return the same ones every time"
            )
        if has_valid and self.sizes is None:
            self.sizes = reporting.usual_sizes(constraints)[0].cpu()
