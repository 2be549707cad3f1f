"""Checks of a problem's variables: their bounds, and their kinds beyond the plain real one."""

import itertools
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpps.problem.names import index_of
from torchpps.user_warnings import warn

# A catalogue's numbers in rising order, or else the names of unordered options.
Options = tuple[Any, ...]


def is_catalogue(options: Sequence[Any]) -> bool:
    return all(isinstance(option, numbers.Real | np.bool_) for option in options)


def checked_choices(choices: Any, names: Sequence[str]) -> dict[int, Options]:
    if choices is None:
        return {}
    if not isinstance(choices, Mapping):
        raise TypeError(
            f"choices must be a dict by index or name, such as {{1: [1.2, 2.2, 4.7]}}; "
            f"got {choices!r}"
        )
    keys = {index_of("choices", key, names): key for key in choices}
    if len(keys) < len(choices):
        raise ValueError("choices has a variable both by name and by index; keep one")
    return {i: _checked_options(f"choices[{keys[i]!r}]", choices[keys[i]]) for i in sorted(keys)}


def option_names(options: Sequence[Any]) -> tuple[str, ...]:
    return tuple(_name(option, place) for place, option in enumerate(options))


def checked_permutations(
    groups: Any, names: Sequence[str], choices: Mapping[int, Options]
) -> tuple[tuple[int, ...], ...]:
    """Each group's indices, in the order given."""
    listed: list[Any] = list(groups) if _is_list(groups) else [None]
    if not all(map(_is_list, listed)):
        raise TypeError(
            "permutations must be a list of groups of variables, such as [range(10)]; "
            f"got {groups!r}"
        )
    found = tuple(
        tuple(index_of("permutations", each, names) for each in group) for group in listed
    )
    if any(len(group) < 2 for group in found):
        raise ValueError("each group in permutations needs at least two variables")
    seen = set(choices)
    for index in itertools.chain(*found):
        if index in seen:
            raise ValueError(
                f"variable {index} ({names[index]}) is in permutations twice, or in choices too; "
                "list it once"
            )
        seen.add(index)
    return found


def _is_list(given: Any) -> bool:
    return isinstance(given, Iterable) and not isinstance(given, str | set | Mapping)


def checked_bounds(
    lower: list[Any],
    upper: list[Any],
    names: Sequence[str],
    choices: Mapping[int, Options],
    permutations: Sequence[Sequence[int]],
) -> tuple[Tensor, Tensor]:
    """As float64 tensors on the CPU. Choices and permutations set their own variables' bounds."""
    group_sizes = {index: len(group) for group in permutations for index in group}
    pairs = []
    for index, (low, high) in enumerate(zip(lower, upper, strict=True)):
        if index in choices:
            low, high = _bounds_of_choice(index, choices[index], low, high)
        elif index in group_sizes:
            low, high = 0, group_sizes[index] - 1
        variable = f"variable {index} ({names[index]})"
        low, high = _finite("lower", low, variable), _finite("upper", high, variable)
        if low > high:
            raise ValueError(f"lower is above upper for {variable}: {low} > {high}; swap them")
        pairs.append((low, high))
    both = torch.tensor(pairs, dtype=torch.float64, device="cpu").T.contiguous()
    return both[0], both[1]


def _bounds_of_choice(index: int, options: Options, low: Any, high: Any) -> tuple[Any, Any]:
    """The first and last option, which must lie within any bounds that were given."""
    if not is_catalogue(options):
        return 0, len(options) - 1
    low = options[0] if low is None else low
    high = options[-1] if high is None else high
    # Bounds that went through float32 may lie a hair inside.
    if low - options[0] > 1e-6 * abs(low) or options[-1] - high > 1e-6 * abs(high):
        raise ValueError(
            f"choices[{index}] runs from {options[0]:g} to {options[-1]:g}, beyond the bounds "
            f"[{float(low):g}, {float(high):g}]; drop those values, or give None as the bounds"
        )
    return options[0], options[-1]


def _finite(argument: str, value: Any, variable: str) -> float:
    try:
        number = math.nan if isinstance(value, str) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{argument} is {value!r} for {variable}; give a finite number")
    return number


def check_bounds_of_kinds(
    lower: Tensor, upper: Tensor, names: Sequence[str], integers: Iterable[int], log: Iterable[int]
) -> None:
    for index in integers:
        if math.ceil(lower[index]) > upper[index]:
            raise ValueError(
                f"variable {index} ({names[index]}) is in integers, but no "
                "whole number lies between its bounds; widen them"
            )
    for index in log:
        if lower[index] <= 0:
            raise ValueError(
                f"variable {index} ({names[index]}) is in log, but its lower bound is "
                f"{lower[index]:g}; raise it above 0"
            )


def _checked_options(argument: str, given: Any) -> Options:
    options = given.tolist() if hasattr(given, "tolist") else given
    # A set of names has no lasting order, and their positions are what the function gets.
    is_unordered = isinstance(options, set | frozenset) and not is_catalogue(list(options))
    if isinstance(options, str) or not isinstance(options, Iterable) or is_unordered:
        raise TypeError(f"{argument} must be a list of numbers or of names, got {given!r}")
    if isinstance(options, Mapping):
        warn(
            f"{argument} is a dict, of which only the keys are used, so the search does not know "
            "which options are alike; give a list of them, or make the descriptors variables",
            UserWarning,
        )
    if not (options := list(options)):
        raise ValueError(f"{argument} is empty; list the values that the variable may take")
    if is_catalogue(options):
        if not all(map(math.isfinite, options)):
            raise ValueError(f"{argument} must hold finite numbers, got {options}")
        kind = int if all(float(value).is_integer() for value in options) else float
        return tuple(sorted(set(map(kind, options))))
    names = option_names(options)
    if len(set(names)) < len(names):
        raise ValueError(f"{argument} repeats an option: {names}; list each once")
    if any(is_catalogue([option]) for option in options):
        warn(
            f"{argument} mixes numbers with other options, so the function gets an option's "
            f"position (0 to {len(names) - 1}) and not its value; list only numbers, or look the "
            f"value up by its position and list the options as text: {list(names)}",
            UserWarning,
        )
    return names


def _name(option: Any, place: int) -> str:
    """A name that is the same in every process, as an object's address is not."""
    text = str(option)
    return (
        f"{getattr(option, '__name__', type(option).__name__)} {place}"
        if " at 0x" in text
        else text
    )
