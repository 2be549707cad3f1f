"""Runs any algorithm on any problem. Start at `optimizer.py`; docs/architecture.md is the guide."""
