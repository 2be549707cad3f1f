"""Finds swept parameters in labels such as "pps-m2m regions=5", as a study writes them."""

import re
from collections.abc import Iterable

_SETTING = re.compile(r'(?<!\S)(\w+)=("[^"]*"|\S+)')

# By each label without the parameter: the labels, by their values of it.
Sweep = dict[str, dict[str, str]]


def find_sweeps(labels: Iterable[str]) -> dict[str, Sweep]:
    """By name, each parameter in which alone two or more labels differ."""
    found: dict[str, Sweep] = {}
    for label in labels:
        for setting in _SETTING.finditer(label):
            name, value = setting.groups()
            rest = " ".join((label[: setting.start()] + label[setting.end() :]).split())
            found.setdefault(name, {}).setdefault(rest, {})[value.strip('"')] = label
    sweeps = {
        name: {rest: members for rest, members in sweep.items() if len(members) > 1}
        for name, sweep in found.items()
    }
    return {name: sweep for name, sweep in sweeps.items() if sweep}
