"""Where an optimization's event files go. TensorBoard names a run after its folder."""

import contextlib
import hashlib
import json
import re
import time
from pathlib import Path
from typing import Any

from torchpps.metrics.indicators import as_array
from torchpps.results.history import Snapshot
from torchpps.results.settings import lasting

# Earlier releases lack these settings, and their logs must be recognized when a run is resumed.
_IMPLIED = (("noisy", False), ("snapshots", 20))
_LONGEST_NAME = 30


def identity(settings: dict[str, Any], first: Snapshot) -> str:
    """Equal for a run and its resumption. The first population tells unnamed problems apart."""
    stated = dict(item for item in lasting(settings).items() if item not in _IMPLIED)
    digest = hashlib.sha256(json.dumps(stated, sort_keys=True).encode())
    digest.update(as_array(first.population_f).tobytes())
    digest.update(as_array(first.population_violation).tobytes())
    return digest.hexdigest()[:10]


def own_folder(root: Path, settings: dict[str, Any], identity: str) -> Path:
    """`root` itself, unless another optimization's curves would mix with ours there."""
    stem = " on ".join(
        re.sub(r"[^\w +=-]+", "_", settings[part]["name"])[:_LONGEST_NAME].strip()
        for part in ("algorithm", "problem")
    )
    for earlier in root.glob(f"*/{_pattern(identity)}"):
        # Earlier releases ended the folder's name with the identity.
        if earlier.parent.name.startswith(stem) or earlier.parent.name.endswith(identity):
            return earlier.parent
    if all(path.suffix == f".{identity}" for path in root.glob("*tfevents*")):
        return root
    folder, number = root / stem, 1
    while True:
        # Creating it claims the name, also against another process.
        with contextlib.suppress(FileExistsError):
            folder.mkdir()
            return folder
        number += 1
        folder = root / f"{stem} ({number})"


def fresh_name(folder: Path, identity: str) -> str:
    """Removes the earlier files of `identity`. An open TensorBoard does not read a name twice."""
    for place in ("", "seed_*/"):
        for path in folder.glob(place + _pattern(identity)):
            path.unlink()
    return f"events.out.tfevents.{time.time_ns()}.{identity}"


def _pattern(identity: str) -> str:
    return f"events.out.tfevents.*.{identity}"
