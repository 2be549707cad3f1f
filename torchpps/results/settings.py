"""Which of a result's settings identify its runs."""

from collections.abc import Mapping
from typing import Any


def lasting(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Those that stay the same when runs carry on, on another device or after an upgrade."""
    passing = ("device", "compile", "versions")
    return {key: value for key, value in settings.items() if key not in passing}
