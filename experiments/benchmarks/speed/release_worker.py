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


def run(job: dict[str, Any]) -> dict[str, Any]:
    public = [getattr(tp, name) for name in tp.__all__]
    named = [each for each in public if getattr(each, "name", None) == job["algorithm"]]
    if not named:
        return {"error": f"it has no algorithm {job['algorithm']}"}
    torch.set_num_threads(job["cores"])
    problem = tp.get_problem(job["problem"], variables=job["variables"])
    algorithm = named[0](population=job["population"])
    budget = job["population"] * job["generations"]
    started = time.perf_counter()
    result = tp.minimize(problem, algorithm, seeds=job["seeds"], evaluations=budget, device="cpu")
    seconds = time.perf_counter() - started
    return {"seconds": seconds, "package": tp.__file__, "engine": result.settings.get("engine")}


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)  # Short runs may find no feasible point.
    for line in sys.stdin:
        print(json.dumps(run(json.loads(line))), flush=True)
