"""Arrays and tables in memory, from numpy, pandas and the like: their numbers and their labels."""

import numbers
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np


def plain_array(values: Any) -> np.ndarray:
    """`np.asarray`, but with NaN for masked and missing values, and with numbers unboxed."""
    if isinstance(values, list | tuple) and _holds_masks(values):
        return np.asarray([plain_array(each) for each in values])
    array = np.asarray(values)
    if np.ma.is_masked(values) and array.dtype.kind in "biufO":
        array = np.where(np.ma.getmaskarray(values), np.nan, array)
    if array.dtype != object or values is None:
        return array
    absent = getattr(sys.modules.get("pandas"), "NA", None)
    cells = [np.nan if c is None or c is absent or c is np.ma.masked else c for c in array.flat]
    if not all(isinstance(cell, numbers.Real | np.bool_) for cell in cells):
        return array
    is_truth = all(isinstance(cell, bool | np.bool_) for cell in cells)
    return np.array(cells, dtype=bool if is_truth else np.float64).reshape(array.shape)


def labels_of(values: Any) -> tuple[str, ...] | None:
    """The names along the last axis of a DataFrame, a Series or a named tuple."""
    for attribute in ("_fields",) if isinstance(values, list | tuple) else ("columns", "index"):
        if isinstance(labels := getattr(values, attribute, None), Iterable):
            return tuple(map(str, labels)) if any(isinstance(s, str) for s in labels) else None
    return None


def _holds_masks(values: list[Any] | tuple[Any, ...]) -> bool:
    return any(
        _holds_masks(each) if isinstance(each, list | tuple) else np.ma.isMaskedArray(each)
        for each in values
    )
