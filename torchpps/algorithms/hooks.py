"""The engine's side of an algorithm: its whole steps, and the hooks that are not public."""

import copy
import json
from dataclasses import asdict
from typing import Any, TypeVar

from torch import Tensor

from torchpps.algorithms.base import Algorithm, Context, State
from torchpps.ops.points import Points

Kind = TypeVar("Kind", bound=Algorithm)
_STEPS = ("init", "ask", "tell")


class Hooks:
    """An algorithm's private members, under names that the other folders may use."""

    def __init__(self, algorithm: Algorithm) -> None:
        self.costs = algorithm._costs
        self.for_run = algorithm._for_run
        self.layout_for = algorithm._layout_for
        self.scratch_numbers = algorithm._scratch_numbers
        self.to_differentiate = algorithm._to_differentiate
        self.reads_constraints = algorithm._reads_constraints or not is_built_in(algorithm)
        self.phase = algorithm._phase
        self.reads_device = algorithm._reads_device
        self.penalty = algorithm._penalty
        self.loss = algorithm._loss
        self.with_gradient = algorithm._with_gradient
        self.best_so_far = algorithm._best_so_far


def begin(algorithm: Algorithm, first: Points, context: Context) -> State:
    population, memory = _pair("init", "memory", algorithm.init(first, context))
    return State(population, algorithm._first_archive(first), memory)


def propose(algorithm: Algorithm, state: State, context: Context) -> tuple[Tensor, Any]:
    return _pair("ask", "note", algorithm.ask(state, context))


def advance(
    algorithm: Algorithm, state: State, note: Any, children: Points, context: Context
) -> State:
    population, memory = _pair("tell", "memory", algorithm.tell(state, note, children, context))
    return State(population, algorithm._next_archive(state.archive, children), memory)


def _pair(step: str, second: str, returned: Any) -> tuple[Any, Any]:
    if type(returned) is not tuple or len(returned) != 2:
        first = "children" if step == "ask" else "population"
        raise TypeError(
            f"{step} must return a pair, ({first}, {second}), with None if there is no {second}; "
            f"got {type(returned).__name__}"
        )
    return returned


def require_steps(algorithm: Algorithm) -> None:
    kind = type(algorithm)
    if missing := [step for step in _STEPS if getattr(kind, step) is getattr(Algorithm, step)]:
        raise TypeError(
            f"algorithm must be a name, an instance such as PPSM2M(), or one of your own with "
            f"init, ask and tell; {kind.__name__} lacks {' and '.join(missing)}"
        )


def is_built_in(algorithm: Algorithm) -> bool:
    return type(algorithm).__module__.startswith(f"{__package__}.")


def name_of(algorithm: Algorithm) -> str:
    return getattr(algorithm, "name", type(algorithm).__name__)


def describe(algorithm: Algorithm) -> dict[str, Any]:
    """What stored files record of an algorithm, as JSON values."""
    described = json.loads(json.dumps({"name": name_of(algorithm), **asdict(algorithm)}))
    source = vars(algorithm).get("_source")
    return described if source is None else described | {"source": source}


def defaults_for(
    algorithm: Algorithm, generations: int, children: int, objectives: int
) -> dict[str, Any]:
    """The values that such a run gives to fields that are None."""
    by_size = algorithm._run_defaults(generations, children)
    return by_size | algorithm._objective_defaults(objectives)


def with_source(algorithm: Kind, digest: str) -> Kind:
    """A copy whose settings name the text of the file that defines it."""
    marked = copy.copy(algorithm)
    vars(marked)["_source"] = digest
    return marked
