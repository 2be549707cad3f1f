"""Studies: every algorithm on every problem, described in a file and stored in a folder."""
