"""Checks of a device against the CPU, and of an algorithm against the rules of the engine."""
