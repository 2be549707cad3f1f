"""Lays a report's numbers out as tables, with their captions."""

import math
from collections.abc import Sequence

from torchpps.metrics.adjustments import ADJUSTMENTS, ALPHA
from torchpps.report.analysis import TESTS, Analysis, Summary
from torchpps.report.document import Cell, Section, Table, counted
from torchpps.report.scores import Scores
from torchpps.study.folder import StudyFolder

_MARKS = {"better": "+", "worse": "-"}
_MOST_LISTED = 6


def overview(folder: StudyFolder, scores: Scores) -> list[str]:
    """What was compared, and what is missing."""
    runs = sum(map(len, scores.runs.values()))
    notes = [
        f"{counted(len(scores.algorithms), 'algorithm')} on "
        f"{counted(len(scores.problems), 'problem')}: {counted(runs, 'run')}."
    ]
    if budget := folder.manifest["settings"].get("evaluations"):
        notes[0] += f" The study gave each run {counted(budget, 'evaluation')}."
    cells = [(p, a) for p in scores.problems for a in scores.algorithms]
    if missing := [f"{a} on {p}" for p, a in cells if (p, a) not in scores.runs]:
        notes.append(f"No runs of {_listed(missing)}.")
    if guests := [label for label in scores.algorithms if label not in folder.algorithms]:
        notes.append(
            f"The scores of {_listed(guests)} are as their files give them. They compare fairly "
            "only if measured with the study's budget, true fronts and reference points."
        )
    return notes


def metric_section(analysis: Analysis) -> Section:
    tables = [_values(analysis)]
    if analysis.tests:
        tables.append(_ranks(analysis))
    tables += [_post_hoc(analysis, key) for key in analysis.post_hoc]
    return Section(analysis.metric.name, _limits(analysis), tables)


def reference_section(folder: StudyFolder) -> Section:
    rows = []
    for problem in folder.problems:
        point = folder.reference_point(problem)
        text = "none" if point is None else ", ".join(f"{value:.6g}" for value in point.tolist())
        rows.append([Cell(problem), Cell(text)])
    caption = "Every hypervolume of the study on a problem is measured from this point."
    header = ["Problem", "Reference point"]
    table = Table("reference-points", "Reference points", caption, header, [rows], stubs=2)
    return Section("Reference points", tables=[table])


def _limits(analysis: Analysis) -> list[str]:
    """Why a test is absent, or says little."""
    if len(analysis.algorithms) < 2:
        return ["Ranks and tests need two algorithms."]
    notes = []
    if not analysis.complete:
        notes.append("No problem has runs of every algorithm, so there are no ranks.")
    elif left_out := [p for p in analysis.problems if p not in analysis.complete]:
        notes.append(f"The ranks leave out {_listed(left_out)}, where an algorithm has no runs.")
    if len(analysis.complete) == 1:
        notes.append("The Friedman tests need two problems.")
    if analysis.control not in analysis.algorithms:
        notes.append(f"The control, {analysis.control}, has no {analysis.metric.name} to test by.")
    most = max(cell.runs for cell in analysis.cells.values())
    if 2 / math.comb(2 * most, most) >= ALPHA:
        notes.append(f"With {counted(most, 'run')} each, no rank-sum test can be significant.")
    return notes


def _values(analysis: Analysis) -> Table:
    metric, control = analysis.metric, analysis.control
    sizes = {cell.runs for cell in analysis.cells.values()}
    digits = 4 if metric.maximize else 3  # Good hypervolumes differ only in their later digits.
    groups, all_feasible = [], True
    for problem in analysis.problems:
        cells = [analysis.cells.get((problem, algorithm)) for algorithm in analysis.algorithms]
        group = [[Cell(problem), Cell("mean"), *(_mean(cell, digits) for cell in cells)]]
        if max(sizes) > 1:
            group.append([Cell(""), Cell("std"), *map(_std, cells)])
        lacking = any(cell and cell.feasible != cell.runs for cell in cells)
        if lacking or len(sizes) > 1:
            group.append([Cell(""), Cell("feasible"), *map(_feasible, cells)])
        all_feasible &= not lacking
        groups.append(group)

    runs = counted(min(sizes), "run") if len(sizes) == 1 else f"{min(sizes)} to {max(sizes)} runs"
    caption = f"{metric.name} over {runs}; {'higher' if metric.maximize else 'lower'} is better."
    if all_feasible:
        caption += " Every run is feasible."
    elif metric.maximize:
        caption += " An infeasible run counts as 0."
    else:
        caption += (
            " Mean and std are of the feasible runs;"
            " the best mean and the ranks go first by the share of such runs."
        )
    if any(cell.verdict for cell in analysis.cells.values()):
        tallies = [_tally(analysis, algorithm) for algorithm in analysis.algorithms]
        groups.append([[Cell("+ / - / neither"), Cell(""), *tallies]])
        caption += (
            f" + marks better and - worse than {control}, by a rank-sum test at level {ALPHA}."
        )
    header = ["Problem", "", *analysis.algorithms]
    return Table(metric.key, f"{metric.name} on each problem", caption, header, groups, stubs=2)


def _mean(cell: Summary | None, digits: int) -> Cell:
    if cell is None:
        return Cell("n/a")
    return Cell(f"{cell.mean:.{digits}e}", cell.best, _MARKS.get(cell.verdict or "", ""))


def _std(cell: Summary | None) -> Cell:
    return Cell("" if cell is None or cell.std is None else f"{cell.std:.2e}")


def _feasible(cell: Summary | None) -> Cell:
    if cell is None:
        return Cell("")
    return Cell(f"{'?' if cell.feasible is None else cell.feasible} of {cell.runs}")


def _tally(analysis: Analysis, algorithm: str) -> Cell:
    if algorithm == analysis.control:
        return Cell("control")
    verdicts = [cell.verdict for (_, a), cell in analysis.cells.items() if a == algorithm]
    return Cell(" / ".join(str(verdicts.count(each)) for each in ("better", "worse", "neither")))


def _ranks(analysis: Analysis) -> Table:
    metric, tests = analysis.metric, analysis.tests.values()
    rows = [[Cell(algorithm)] for algorithm in analysis.algorithms]
    for test in tests:
        for row, rank in zip(rows, test.ranks, strict=True):
            row.append(Cell(f"{rank:.4f}", bool(rank == test.ranks.min() < test.ranks.max())))
    groups = [rows]
    problems = counted(len(analysis.complete), "problem")
    caption = f"Mean ranks by mean {metric.name} over {problems}; lower is better."
    if len(analysis.complete) > 1:
        statistics = [Cell("statistic"), *(Cell(f"{test.statistic:.4f}") for test in tests)]
        groups.append([statistics, [Cell("p-value"), *(_p(test.p_value) for test in tests)]])
        freedom = counted(len(analysis.algorithms) - 1, "degree")
        caption += f" Each statistic is chi-squared with {freedom} of freedom."
    header = ["Algorithm", *TESTS.values()]
    return Table(f"{metric.key}-ranks", f"{metric.name} ranks", caption, header, groups)


def _post_hoc(analysis: Analysis, key: str) -> Table:
    metric = analysis.metric
    rows = [[Cell(row.algorithm), *map(_p, row.p_values)] for row in analysis.post_hoc[key]]
    caption = (
        f"Two-sided p-values of each algorithm against {analysis.control}, "
        f"after the {TESTS[key]} test of {metric.name}."
    )
    if analysis.tests[key].p_value >= ALPHA:
        caption += f" That test itself finds no difference at level {ALPHA}."
    header = ["Algorithm", "unadjusted", *map(str.capitalize, ADJUSTMENTS)]
    title = f"{metric.name} post-hoc tests: {TESTS[key]}"
    return Table(f"{metric.key}-{key}", title, caption, header, [rows])


def _p(value: float) -> Cell:
    return Cell(f"{value:.6f}" if value >= 1e-4 else f"{value:.2e}")


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more
