"""A report as CSV files."""

from collections.abc import Iterator, Sequence

from torchpps.metrics.adjustments import ADJUSTMENTS
from torchpps.report.analysis import Analysis, Summary
from torchpps.report.competition import Points
from torchpps.report.document import Table
from torchpps.results.export import csv_text

# Every report has this file, and writes it first.
POST_HOC = "post-hoc.csv"
_VERSION = "torchpps_version"

Rows = Iterator[Sequence[object]]


def table_text(table: Table) -> str:
    """A table as it is printed, to paste into a spreadsheet or a word processor."""
    rows = ([f"{cell.text} {cell.mark}".rstrip() for cell in row] for row in table.rows)
    return csv_text([table.header, *rows])


def csv_files(analyses: Sequence[Analysis], points: Points) -> dict[str, str]:
    """The numbers, with a row a record and every digit."""
    files = {POST_HOC: _post_hoc(analyses), "ranks.csv": _ranks(analyses)}
    files["signed-rank.csv"] = _signed_ranks(analyses)
    if points:
        files["cec2026.csv"] = _points(points)
    files |= {f"{analysis.metric.key}.csv": _summaries(analysis) for analysis in analyses}
    return {name: csv_text(rows) for name, rows in files.items()}


def _points(points: Points) -> Rows:
    yield "problem", "algorithm", "score", "accuracy", "speed"
    for labels, own in points.items():
        yield *labels, sum(own), *own


def _summaries(analysis: Analysis) -> Rows:
    yield "problem", "algorithm", *Summary._fields
    for labels, cell in analysis.cells.items():
        yield *labels, *(int(each) if isinstance(each, bool) else each for each in cell)


def _ranks(analyses: Sequence[Analysis]) -> Rows:
    yield "metric", "test", "algorithm", "rank", "problems", "statistic", "p_value", _VERSION
    for analysis in analyses:
        problems, versions = len(analysis.complete), _versions(analysis)
        for key, test in analysis.tests.items():
            outcome = (test.statistic, test.p_value) if problems > 1 else (None, None)
            for algorithm, rank in zip(analysis.algorithms, test.ranks.tolist(), strict=True):
                yield analysis.metric.key, key, algorithm, rank, problems, *outcome, versions


def _post_hoc(analyses: Sequence[Analysis]) -> Rows:
    yield "metric", "test", "control", "algorithm", "unadjusted", *ADJUSTMENTS, _VERSION
    for analysis in analyses:
        versions = _versions(analysis)
        for key, comparisons in analysis.post_hoc.items():
            for algorithm, p_values in comparisons.items():
                yield analysis.metric.key, key, analysis.control, algorithm, *p_values, versions


def _signed_ranks(analyses: Sequence[Analysis]) -> Rows:
    yield "metric", "control", "algorithm", "problems", "r_plus", "r_minus", "p_value"
    for analysis in analyses:
        for algorithm, (problems, test) in analysis.signed_ranks.items():
            yield analysis.metric.key, analysis.control, algorithm, problems, *test


def _versions(analysis: Analysis) -> str:
    """Of all the ranked runs, since each rank depends on every algorithm."""
    ranked = (cell for (problem, _), cell in analysis.cells.items() if problem in analysis.complete)
    return " ".join(sorted({cell.torchpps_version for cell in ranked if cell.torchpps_version}))
