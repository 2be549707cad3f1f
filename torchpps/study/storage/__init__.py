"""A study's folder: what is written to it, and how it is read."""
