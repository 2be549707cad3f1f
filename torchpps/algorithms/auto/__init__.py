"""Push and pull search that finds out during the run what the problem needs.

docs/pps-auto.md describes it. Each part has a module here, and `algorithm.py` puts them together.
"""
