"""Measures of a front's quality."""
