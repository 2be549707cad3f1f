"""Times `minimize` under whichever torchpps is on the path, so it uses the public API alone.

It answers each line of JSON on its input, the fields of a `Job`, with a line of JSON.
"""

import json
import sys
import time
import warnings
from typing import Any

import torch

import torchpps as tp


def bracket(x: Any) -> tp.Evaluation:
    """The README's example, which works in torch and in numpy."""
    mass, sag = x[:, 0] * x[:, 1], 1 / x[:, 0] ** 3
    return tp.Evaluation([mass, sag], le=sag - 5, ge=x[:, 1] - x[:, 0])


def problem_of(job: dict[str, Any]) -> tp.Problem:
    makers = {"torch function": tp.Problem, "numpy function": tp.Problem.from_numpy}
    if job["problem"] in makers:
        return makers[job["problem"]](bracket, [0.1, 0.1], [2, 4])
    return tp.get_problem(job["problem"], variables=job["variables"])


def run(job: dict[str, Any]) -> dict[str, Any]:
    public = [getattr(tp, name) for name in tp.__all__]
    named = [each for each in public if getattr(each, "name", None) == job["algorithm"]]
    if not named:
        return {"error": f"it has no algorithm {job['algorithm']}"}
    torch.set_num_threads(job["cores"])
    problem = problem_of(job)
    algorithm = named[0](population=job["population"])
    budget = job["small_budget"] or job["population"] * job["generations"]
    started = time.perf_counter()
    result = tp.minimize(problem, algorithm, seeds=job["seeds"], evaluations=budget, device="cpu")
    seconds = time.perf_counter() - started
    return {"seconds": seconds, "package": tp.__file__, "engine": result.settings.get("engine")}


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)  # Short runs may find no feasible point.
    for line in sys.stdin:
        print(json.dumps(run(json.loads(line))), flush=True)
