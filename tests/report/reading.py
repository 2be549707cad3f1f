"""Makes reports, and reads them back."""

import csv

from torchpps.cli import main

LOW, MIDDLE, HIGH = [1, 2, 3, 4, 5], [2, 3, 4, 5, 6], [11, 12, 13, 14, 15]
PLAIN = {
    "lircmop1": {"a": LOW, "b": MIDDLE, "c": HIGH},
    "lircmop2": {"a": HIGH, "b": LOW, "c": MIDDLE},
    "lircmop3": {"a": LOW, "b": HIGH, "c": MIDDLE},
}
DOCUMENTS = ("report.md", "report.html", "report.tex")


def report(source, *options):
    return main(["report", str(source), "--no-figures", *map(str, options)])


def text(source, name="report.md"):
    """A file of the report on a study's folder or on a table."""
    folder = source / "report" if source.is_dir() else source.with_name(f"{source.stem}-report")
    return (folder / name).read_text(encoding="utf-8")


def records(source, name, *keys):
    rows = csv.DictReader(text(source, name).splitlines(keepends=True))
    return {tuple(row[key] for key in keys): row for row in rows}


def cells(source, metric="igd"):
    return records(source, f"{metric}.csv", "problem", "algorithm")
