"""Each module writes a report in one format, and keeps its labels as text there."""
