"""Which cells `compile = "auto"` compiles. It depends on the study alone, never on a clock."""

from collections.abc import Hashable, Mapping

# At this many evaluations, what compiled steps save covers a compilation in each of a few workers.
_LEAST_EVALUATIONS = 1_600_000_000


def compiled_groups(work: Mapping[Hashable, int], mode: bool | str, device: str) -> set[Hashable]:
    """The groups to compile, given the evaluations of each group of cells that share shapes."""
    if mode != "auto":
        return set(work) if mode else set()
    if not device.startswith("cuda"):  # On the CPU, the kernels beat compiled code.
        return set()
    return {group for group, evaluations in work.items() if evaluations >= _LEAST_EVALUATIONS}
