"""Which of a result's settings identify its runs."""

from collections.abc import Mapping
from typing import Any


def lasting(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Those that stay the same when runs carry on, on another device or after an upgrade."""
    return {key: value for key, value in settings.items() if key not in ("device", "versions")}
