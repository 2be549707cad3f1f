"""What a front is scored against, and the files that keep it."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

import moocore
import numpy as np

FOLDER = Path(__file__).with_name("measured")
MOST_EXACT_OBJECTIVES = 5


@dataclass(frozen=True)
class Yardstick:
    """The figures of an opponent, which is an exact solver or NSGA-II.

    Attributes:
        ideal: With `nadir`, it scales the objectives to run from 0 to 1.
        corner: The reference point's value in each scaled objective.
        figures: `figure` of each of the opponent's runs.
        evaluations: The budget that they were measured for.
        exact: `figure` of an exact solver's points, where there are any.
    """

    ideal: list[float]
    nadir: list[float]
    corner: float
    figures: list[float | None]
    evaluations: int
    exact: float | None = None

    def figure(self, f: np.ndarray) -> float | None:
        """The least value of one objective, or the share of the box that several dominate."""
        if not len(f):
            return None
        if f.shape[1] == 1:
            return float(f.min())
        scaled = (f - self.ideal) / np.subtract(self.nadir, self.ideal) / self.corner
        scaled = scaled[(scaled < 1).all(axis=1)]
        if not len(scaled):
            return 0.0
        if f.shape[1] <= MOST_EXACT_OBJECTIVES:
            return float(moocore.hypervolume(scaled, ref=1))
        return float(moocore.hv_approx(scaled, ref=1, nsamples=50_000, seed=1, method="DZ2019-MC"))

    def score(self, f: np.ndarray) -> float:
        """The score of a run whose feasible points have the objectives `f`."""
        return self.score_of(self.figure(f))

    def score_of(self, figure: float | None) -> float:
        """`figure` against the opponent's mean.

        The opponent's infeasible runs count as no hypervolume, and are left out of a mean value.
        If it has no other runs, any feasible run wins: it scores 1 plus its ratio to `exact`.
        """
        if figure is None:
            return 0.0
        found = [each for each in self.figures if each is not None]
        if not found:
            return 1 + self._ratio(figure, self.exact)
        return self._ratio(figure, sum(found) / len(self.figures if self._several else found))

    @property
    def _several(self) -> bool:
        return len(self.ideal) > 1

    def _ratio(self, ours: float, theirs: float) -> float:
        return ours / theirs if self._several or theirs < 0 else theirs / ours


def load(set_name: str) -> dict[str, Yardstick]:
    """A set's yardsticks by problem."""
    path = FOLDER / f"{set_name}.json"
    stored = json.loads(path.read_text()) if path.exists() else {}
    return {name: Yardstick(**fields) for name, fields in stored.items()}


def store(set_name: str, name: str, yardstick: Yardstick) -> None:
    """Add or replace one problem's line in its set's file."""
    yardsticks = load(set_name) | {name: yardstick}
    lines = [f' "{key}": {json.dumps(asdict(each))}' for key, each in yardsticks.items()]
    (FOLDER / f"{set_name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
