"""The parts of the speed benchmark, which `experiments/benchmark.py` runs."""
