"""How a budget divides into generations."""

from torchpps.algorithms.base import Algorithm

_SNAPSHOT_STEPS = 20


class Schedule:
    """Generation 0 evaluates the first population; later ones follow the algorithm's cycle."""

    def __init__(self, algorithm: Algorithm, evaluations: int) -> None:
        self._population, self._costs = algorithm.population, algorithm._costs
        if evaluations < self._population:
            raise ValueError(
                f"evaluations={evaluations} is less than one population of {self._population}; "
                "raise evaluations or lower population"
            )
        cycles, left = divmod(evaluations // self._population - 1, sum(self._costs))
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
        return self._population * (1 + cycles * sum(self._costs) + sum(self._costs[:extra]))
