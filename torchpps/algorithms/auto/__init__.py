"""Push and pull search that finds out during the run what the problem needs.

docs/pps-auto.md describes it, and names each part's module. Start at `algorithm.py`,
and follow a generation in `scheduler.py`. The kernels of the `fused` steps repeat their constants,
so try a change with TORCHPPS_KERNELS=0, and then make it in kernels/src/ too.
"""
