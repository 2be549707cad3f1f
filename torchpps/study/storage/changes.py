"""Compares the stored cells with the study as it is now, before a resume."""

import shlex
from pathlib import Path
from typing import Any

from torchpps.algorithms import description
from torchpps.algorithms.base import Algorithm
from torchpps.files import storage
from torchpps.interop.pools import ending_pools
from torchpps.study.spec.cell import Cell
from torchpps.study.storage.scores import StoredCell
from torchpps.user_warnings import warn

_MOST_NAMED = 3


def refuse_changes(path: Path, stored: dict[Cell, StoredCell], compare_objects: bool) -> None:
    """Raise if a cell's settings or objects differ, and warn of what cannot be compared."""
    settings = {cell: _changed_settings(cell, each) for cell, each in stored.items()}
    _refuse(path, "settings", settings)
    if not compare_objects:
        return
    objects: dict[Cell, list[str]] = {cell: [] for cell in stored}
    skipped: set[str] = set()
    for cell, each in stored.items():
        for serialized in cell.objects:
            changes, unknown = serialized.compare(each.record.get("objects", {}))
            objects[cell] += changes
            skipped |= unknown
    advice = ". If they do not affect the results, pass compare_objects=False"
    _refuse(path, "code or values", objects, advice)
    if skipped:
        warn(
            f"the cells in {path} are kept, but these could not be compared with what they ran "
            f"with: {', '.join(sorted(skipped))}. If one has changed, pass redo=[LABEL]"
        )


def _changed_settings(cell: Cell, stored: StoredCell) -> list[str]:
    settings = {key: value for key, value in stored.settings.items() if key in cell.settings}
    if cell.settings["algorithm"].keys() - settings["algorithm"].keys():
        settings["algorithm"] = settings["algorithm"] | _set_since(cell, settings["algorithm"])
    origin = dict.fromkeys(cell.origin) | stored.record.get("origin", {})
    return storage.differences(settings, cell.settings) or storage.differences(origin, cell.origin)


def _set_since(cell: Cell, stored: dict[str, Any]) -> dict[str, Any]:
    """The old values of the fields that the algorithm has gained since `stored`, and sets."""
    with ending_pools(cell.problem_recipe.source):
        algorithm = cell.algorithm_recipe.build(cell.problem_recipe.build())
    return description.set_since(algorithm, stored) if isinstance(algorithm, Algorithm) else {}


def _refuse(path: Path, what: str, changes: dict[Cell, list[str]], advice: str = "") -> None:
    # Each phrase starts with the key that changed, which tells whose cells are out of date.
    outdated = {
        cell.algorithm if phrase.startswith("algorithm") else cell.problem: None
        for cell, phrases in changes.items()
        for phrase in phrases
    }
    if not outdated:
        return
    cell = next(cell for cell, phrases in changes.items() if phrases)
    flags = " ".join(f"--redo {shlex.quote(label)}" for label in outdated)
    raise ValueError(
        f"{path} holds {cell} with other {what}: {'; '.join(changes[cell][:_MOST_NAMED])}. "
        f"To run those cells again, add {flags} (in Python, redo={list(outdated)}). "
        f"To keep them, undo the change or use a new label{advice}"
    )
