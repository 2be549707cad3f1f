"""A report's numbers as CSV files, with a row a record and every digit."""

from collections.abc import Sequence

from torchpps.metrics.adjustments import ADJUSTMENTS
from torchpps.report.analysis import Analysis, Summary
from torchpps.results.export import csv_text


def csv_files(analyses: Sequence[Analysis]) -> dict[str, str]:
    files = {f"{analysis.metric.key}.csv": _summaries(analysis) for analysis in analyses}
    files |= {"ranks.csv": _ranks(analyses), "post-hoc.csv": _post_hoc(analyses)}
    return {name: csv_text(rows) for name, rows in files.items()}


def _summaries(analysis: Analysis) -> list[Sequence[object]]:
    rows: list[Sequence[object]] = [["problem", "algorithm", *Summary._fields]]
    for labels, cell in analysis.cells.items():
        rows.append([*labels, *(int(each) if isinstance(each, bool) else each for each in cell)])
    return rows


def _ranks(analyses: Sequence[Analysis]) -> list[Sequence[object]]:
    rows: list[Sequence[object]] = [
        ["metric", "test", "algorithm", "rank", "problems", "statistic", "p_value"]
    ]
    for analysis in analyses:
        problems = len(analysis.complete)
        for key, test in analysis.tests.items():
            outcome = (test.statistic, test.p_value) if problems > 1 else (None, None)
            for algorithm, rank in zip(analysis.algorithms, test.ranks.tolist(), strict=True):
                rows.append([analysis.metric.key, key, algorithm, rank, problems, *outcome])
    return rows


def _post_hoc(analyses: Sequence[Analysis]) -> list[Sequence[object]]:
    rows: list[Sequence[object]] = [
        ["metric", "test", "control", "algorithm", "unadjusted", *ADJUSTMENTS]
    ]
    for analysis in analyses:
        for key, comparisons in analysis.post_hoc.items():
            for algorithm, p_values in comparisons:
                rows.append([analysis.metric.key, key, analysis.control, algorithm, *p_values])
    return rows
