"""Mean IGD of the batched MOEA/D-CDP and of the tests' one-child-at-a-time version.

python -m experiments.benchmarks.batched_moead
"""

import numpy as np

import torchpps as tp
from tests.plain_moead import CURVED_FRONT, curved, plain_moead

SEEDS, POPULATION, VARIABLES = 20, 100, 10


def function(x):
    f, violation = curved(x)
    return tp.Evaluation(f, le=violation)


if __name__ == "__main__":
    problem = tp.Problem.from_numpy(function, [0] * VARIABLES, [1] * VARIABLES)
    algorithm = tp.MOEADCDP(population=POPULATION, normalize=False)
    print("| Generations | Batched | One child at a time |\n|---|---|---|")
    for generations in (10, 20, 40):
        budget = POPULATION * generations
        batched = tp.minimize(problem, algorithm, seeds=SEEDS, evaluations=budget).igd(CURVED_FRONT)
        fronts = [plain_moead(curved, VARIABLES, POPULATION, generations, s) for s in range(SEEDS)]
        plain = np.mean([tp.igd(front, CURVED_FRONT) for front in fronts])
        print(f"| {generations} | {batched.mean():.4f} | {plain:.4f} |")
