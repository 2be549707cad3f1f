"""Problems of the kinds that users bring, as numpy black boxes, each with a budget and a score.

    case = SETS["hard"]["squad"]()
    result = tp.minimize(case.problem, "pps-plus", seeds=5, evaluations=case.evaluations)
    case.score(result)  # One score a run.

`hard` and `power-flow` are scored against an exact answer, and the others against pymoo's NSGA-II.
`held-out` is for judging a finished algorithm: tune nothing on it.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from . import hard, held_out, power_flow, tuning, yardstick
from .case import Case, Maker

MAKERS = {
    "hard": hard.MAKERS,
    "tuning": tuning.MAKERS,
    "held-out": held_out.MAKERS,
    "power-flow": power_flow.MAKERS,
}
AGAINST_RIVAL = ("tuning", "held-out")


def unscored(make: Maker) -> Case:
    """The one instance of a problem that is ever used."""
    return make(np.random.default_rng(0))


def _scored(set_name: str, make: Maker) -> Case:
    return replace(unscored(make), yardstick=yardstick.load(set_name)[make.__name__])


SETS = {
    set_name: {make.__name__: partial(_scored, set_name, make) for make in makers}
    for set_name, makers in MAKERS.items()
}
