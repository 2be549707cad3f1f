"""The names of a problem's variables and objectives, and arguments that refer to them."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from torchpps.validation import unknown_name, whole_number


def checked_variable_names(lows: list[Any], highs: list[Any], names: Any) -> tuple[str, ...]:
    """A name for each pair of bounds."""
    if len(lows) != len(highs):
        raise ValueError(
            f"lower has {len(lows)} values and upper has {len(highs)}: "
            f"variable {min(len(lows), len(highs))} needs both bounds"
        )
    named = checked_names("variable_names", names) or tuple(f"x{i}" for i in range(len(lows)))
    if len(named) != len(lows):
        raise ValueError(f"variable_names has {len(named)} names for {len(lows)} variables")
    return named


def checked_names(argument: str, names: Any) -> tuple[str, ...] | None:
    if names is None:
        return None
    listed = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else None
    if listed is None or not all(isinstance(name, str) and name for name in listed):
        raise TypeError(f"{argument} must be a list of non-empty strings, got {names!r}")
    if len(set(listed)) < len(listed):
        raise ValueError(f"{argument} repeats a name: {listed}; give each its own")
    return listed


def checked_indices(argument: str, indices: Any, names: Sequence[str] | None) -> tuple[int, ...]:
    """The sorted indices for a list of indices and of `names`, which only objectives may lack."""
    if hasattr(indices, "tolist"):
        indices = indices.tolist()
    if isinstance(indices, str) or not isinstance(indices, Iterable):
        raise TypeError(
            f"{argument} must be a list of indices such as [0], or of names, got {indices!r}"
        )
    return tuple(sorted({index_of(argument, each, names) for each in indices}))


def index_of(argument: str, given: Any, names: Sequence[str] | None) -> int:
    """The place among `names` of one that is given by its name or its index."""
    if not isinstance(given, str):
        index = whole_number(f"each index in {argument}", given, least=0)
        if names is not None and index >= len(names):
            raise ValueError(f"{argument} lists index {index}, but indices end at {len(names) - 1}")
        return index
    if names is None:
        if numbered := re.fullmatch(r"f([1-9]\d*)", given):
            return int(numbered[1]) - 1
        raise ValueError(f"{argument} lists {given!r}; give objective_names too, or list indices")
    if given not in names:
        raise ValueError(f"{argument}: {unknown_name('name', given, names)}")
    return names.index(given)
