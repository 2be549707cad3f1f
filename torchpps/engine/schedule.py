"""How a budget divides into generations."""

from torchpps.algorithms.base import Algorithm
from torchpps.algorithms.hooks import Hooks
from torchpps.checks import whole_number

_SNAPSHOT_STEPS = 20


class Schedule:
    """Generation 0 evaluates the `first` points; later ones follow the algorithm's cycle."""

    def __init__(self, algorithm: Algorithm, variables: int, evaluations: int) -> None:
        self.first, self.children = (
            whole_number("each of batch_sizes", size, least=1)
            for size in algorithm.batch_sizes(variables, evaluations)
        )
        self._costs = Hooks(algorithm).costs
        if evaluations < self.first:
            other = " or lower population" if self.first >= algorithm.population else ""
            raise ValueError(
                f"evaluations={evaluations} is less than one population of {self.first}; "
                f"raise evaluations{other}"
            )
        cycles, left = divmod((evaluations - self.first) // self.children, sum(self._costs))
        extra = sum(sum(self._costs[: i + 1]) <= left for i in range(len(self._costs)))
        self.generations = 1 + cycles * len(self._costs) + extra
        last = self.generations - 1
        self.snapshots = {round(i * last / _SNAPSHOT_STEPS) for i in range(_SNAPSHOT_STEPS + 1)}

    def differentiates(self, generation: int) -> bool:
        return generation > 0 and self._costs[(generation - 1) % len(self._costs)] > 1

    def evaluations(self, generations: int) -> int:
        """What the first `generations` generations cost each run."""
        if not generations:
            return 0
        cycles, extra = divmod(generations - 1, len(self._costs))
        return self.first + self.children * (cycles * sum(self._costs) + sum(self._costs[:extra]))
