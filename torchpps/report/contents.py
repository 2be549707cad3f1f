"""Lays a report's numbers out as tables, with their captions."""

import statistics
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from torchpps.metrics.adjustments import ADJUSTMENTS, ALPHA
from torchpps.report import caveats
from torchpps.report.analysis import TESTS, VERDICTS, Analysis, Summary
from torchpps.report.document import ABSENT, Cell, Section, Table, counted
from torchpps.report.metrics import HV_NORMALIZED, USUAL
from torchpps.report.scores import Scores, feasible_count, problem_name, suite_name
from torchpps.validation import canonical

_MARKS = dict(zip(VERDICTS, "+-=", strict=True))


def as_in_papers(table: Table, scores: Scores, control: str) -> Table:
    """With the problems' usual names and, in a table of scores, M, D and the control last.

    Its CSV file keeps the labels and their order.
    """
    if not table.problems:
        return table
    uses = Counter(map(problem_name, table.problems))
    has_sizes = not table.wraps and any(problem in scores.sizes for problem in table.problems)
    columns = list(range(1, len(table.header)))
    if not table.wraps:
        columns.sort(key=lambda column: table.header[column] == control)
    # The rows after the last problem hold totals.
    problems = iter(table.problems)

    def printed(row: list[Cell]) -> list[Cell]:
        name, size = row[0].text, ["", ""]
        if (label := next(problems, None)) is not None:
            if uses[problem_name(label)] == 1:
                name = problem_name(label) + name.removeprefix(label)
            size = list(map(str, scores.sizes.get(label, "??")))
        return [*map(Cell, [name, *size * has_sizes]), *(row[column] for column in columns)]

    stubs = [table.header[0], *["M", "D"] * has_sizes]
    return table._replace(
        header=[*stubs, *(table.header[column] for column in columns)],
        groups=[[printed(list(row)) for row in group] for group in table.groups],
        stubs=len(stubs),
        caption=table.caption + " M counts the objectives and D the variables." * has_sizes,
    )


def metric_section(analysis: Analysis, scores: Scores) -> Section:
    """With a table for each suite if several have more than one problem, and else with one."""
    sizes = Counter(map(suite_name, analysis.problems))
    suites: dict[str, list[str]] = {name: [] for name, size in sizes.items() if name and size > 1}
    tables = []
    if len(suites) > 1:
        for problem in analysis.problems:
            name = suite_name(problem)
            suites.setdefault(name if name in suites else "other problems", []).append(problem)
        for suite, problems in suites.items():
            cells = {cell: each for cell, each in analysis.cells.items() if cell[0] in problems}
            estimated = [problem for problem in analysis.estimated if problem in problems]
            part = replace(analysis, problems=problems, cells=cells, estimated=estimated)
            tables.append(values_table(part, scores, suite))
    notes = caveats.unmeasured(analysis, scores) + caveats.limits(analysis)
    return Section(analysis.metric.name, notes, tables or [values_table(analysis, scores)])


def tests_section(analyses: Sequence[Analysis]) -> Section:
    tables = []
    for analysis in analyses:
        own = [_ranks(analysis)] if analysis.tests else []
        own += [_post_hoc(analysis, key) for key in analysis.post_hoc]
        own += [_signed_ranks(analysis)] if analysis.signed_ranks else []
        tables += [
            each._replace(caption=each.caption + caveats.estimates(analysis)) for each in own
        ]
    return Section("Tests over all problems", tables=tables)


def feasibility_section(scores: Scores) -> Section:
    if not scores.runs:
        return Section("Feasibility")
    groups = [
        [[Cell(p), *(feasibility_cell(scores, a, [p]) for a in scores.algorithms)]]
        for p in scores.problems
    ]
    if len(groups) > 1:
        groups.append([[Cell("all"), *(feasibility_cell(scores, a) for a in scores.algorithms)]])
    caption = "The share of the runs that found a feasible point."
    if None in map(feasible_count, scores.runs.values()):
        caption += " A ? stands where the table gives only a hypervolume of 0, which does not tell."
    header = ["Problem", *scores.algorithms]
    table = Table("feasibility", "Feasibility", caption, header, groups, problems=scores.problems)
    return Section("Feasibility", tables=[table])


def feasibility_cell(scores: Scores, algorithm: str, problems: Sequence[str] = ()) -> Cell:
    """The share of its runs that are feasible, on `problems` or else on all."""
    cells = (scores.runs.get((problem, algorithm), {}) for problem in problems or scores.problems)
    flags = [score.feasible for runs in cells for score in runs.values()]
    if not flags:
        return ABSENT
    found, runs = flags.count(True), len(flags)
    if None in flags:
        return Cell(f"? of {runs}")
    # Rounding must not hide a single failure, or a single success.
    percent = min(max(round(100 * found / runs), int(found > 0)), 100 - (found < runs))
    return Cell(f"{percent}% ({found} of {runs})")


def times_section(scores: Scores) -> Section:
    times = _mean_times(scores)
    if not times:
        return Section("Run times")
    groups = [
        [[Cell(problem), *(seconds_cell(times.get((problem, a))) for a in scores.algorithms)]]
        for problem in scores.problems
    ]
    caption = "Mean wall-clock seconds a run."
    if len(groups) > 1 and (means := overall_times(scores)):
        groups.append([[Cell("mean"), *(seconds_cell(means.get(a)) for a in scores.algorithms)]])
        caption += " The last row is over the problems on which all timed algorithms ran."
    if scores.external != scores.algorithms:
        caption += (
            " In a study, runs that evolve as one batch share its time equally, so a run alone "
            "would take longer."
        )
    header = ["Problem", *scores.algorithms]
    table = Table("times", "Run times", caption, header, groups, problems=scores.problems)
    return Section("Run times", tables=[table])


def overall_times(scores: Scores) -> dict[str, float]:
    """Each timed algorithm's mean seconds a run, over the problems that they all share."""
    times = _mean_times(scores)
    timed = {algorithm for _, algorithm in times}
    shared = [p for p in scores.problems if all((p, algorithm) in times for algorithm in timed)]
    return {a: statistics.fmean(times[p, a] for p in shared) for a in timed if shared}


def seconds_cell(seconds: float | None) -> Cell:
    if seconds is None:
        return ABSENT
    return Cell(f"{seconds:#.3g}" if 0 < seconds < 99.5 else f"{seconds:.0f}")


def _mean_times(scores: Scores) -> dict[tuple[str, str], float]:
    return {
        cell: statistics.fmean(known)
        for cell, runs in scores.runs.items()
        if (known := [run.seconds for run in runs.values() if run.seconds is not None])
    }


def values_table(analysis: Analysis, scores: Scores, suite: str = "") -> Table:
    metric, control, summaries = analysis.metric, analysis.control, analysis.cells.values()
    sizes = sorted({cell.runs for cell in summaries if cell.runs})
    digits = 4 if metric.maximize else 3  # Good hypervolumes differ only in their later digits.
    groups = []
    for problem in analysis.problems:
        cells = [analysis.cells.get((problem, algorithm)) for algorithm in analysis.algorithms]
        name = problem + " (estimate)" * (problem in analysis.estimated)
        groups.append([[Cell(name), *(_value(c, digits, analysis.by_median) for c in cells)]])

    runs = f"{sizes[0]} to " * (len(sizes) > 1) + counted(sizes[-1], "run") if sizes else "the runs"
    has_std = any(cell.std is not None for cell in summaries)
    form = "median (quartiles)" if analysis.by_median else "mean" + " (std)" * has_std
    caption = (
        f"{metric.name}{f' on {suite}' * bool(suite)} as {form} over {runs}; "
        f"{'higher' if metric.maximize else 'lower'} is better."
    )
    if metric == HV_NORMALIZED:
        caption += (
            " As in PlatEMO, it is the dominated share of a box from the origin, or a run's best"
            " negative values, to a tenth beyond the true front or the suite's reference point."
        )
    if all(cell.runs and cell.feasible == cell.runs for cell in summaries):
        caption += " Every run is feasible."
    elif any(map(_lacks_feasible_runs, summaries)):
        caption += " [k/n] says that only k of n runs are feasible"
        caption += "." if metric in USUAL else " and have a value."
        if metric.maximize or analysis.by_median:
            caption += f" Any other run counts as {0 if metric.maximize else 'infinite'}."
        else:
            caption += (
                " Mean and std are of those runs;"
                " the best mean and the ranks go first by the share of such runs."
            )
    if analysis.has_verdicts:
        tallies = [tally(analysis, algorithm) for algorithm in analysis.algorithms]
        groups.append([[Cell(" / ".join(_MARKS.values())), *tallies]])
        caption += (
            f" + marks better and - worse than {control}, and = no significant difference,"
            f" by a rank-sum test at level {ALPHA}."
        )
    header = ["Problem", *analysis.algorithms]
    # What may be unfair is in the caption too, since a table is also used alone.
    caption = " ".join([caption, *scores.advantages, *caveats.unequal_budgets(scores)])
    caption += caveats.published(analysis) + caveats.estimates(analysis)
    name = metric.key + f"-{canonical(suite)}" * bool(suite)
    title = f"{metric.name} on {suite or 'each problem'}"
    return Table(name, title, caption, header, groups, problems=analysis.problems)


def _value(cell: Summary | None, digits: int, by_median: bool) -> Cell:
    if cell is None:
        return ABSENT
    text = f"{cell.mean:.{digits}e}" + ("" if cell.std is None else f" ({cell.std:.2e})")
    if by_median and cell.median is not None:
        low, high = (f"{q:.{digits - 1}e}" for q in (cell.lower_quartile, cell.upper_quartile))
        text = f"{cell.median:.{digits}e}" + f" ({low}, {high})" * (low != "inf")
    text += f" [{cell.feasible}/{cell.runs}]" * _lacks_feasible_runs(cell)
    return Cell(text, cell.best, _MARKS.get(cell.verdict or "", ""))


def _lacks_feasible_runs(cell: Summary) -> bool:
    return cell.feasible not in (None, cell.runs)


def tally(analysis: Analysis, algorithm: str) -> Cell:
    if algorithm == analysis.control:
        return Cell("control")
    counts = analysis.tally(algorithm)
    return Cell(" / ".join(map(str, counts))) if any(counts) else ABSENT


def _ranks(analysis: Analysis) -> Table:
    metric, tests = analysis.metric, analysis.tests.values()
    rows = [[Cell(algorithm)] for algorithm in analysis.algorithms]
    for test in tests:
        for row, rank in zip(rows, test.ranks, strict=True):
            row.append(Cell(f"{rank:.4f}", bool(rank == test.ranks.min() < test.ranks.max())))
    groups = [rows]
    problems = counted(len(analysis.complete), "problem")
    caption = f"Mean ranks by {analysis.centre} {metric.name} over {problems}; lower is better."
    if len(analysis.complete) > 1:
        values = [Cell("statistic"), *(Cell(f"{test.statistic:.4f}") for test in tests)]
        groups.append([values, [Cell("p-value"), *(_p(test.p_value) for test in tests)]])
        freedom = counted(len(analysis.algorithms) - 1, "degree")
        caption += f" Each statistic is chi-squared with {freedom} of freedom."
    header = ["Algorithm", *TESTS.values()]
    return Table(f"{metric.key}-ranks", f"{metric.name} ranks", caption, header, groups)


def _post_hoc(analysis: Analysis, key: str) -> Table:
    metric = analysis.metric
    rows = [[Cell(name), *map(_p, p_values)] for name, p_values in analysis.post_hoc[key].items()]
    caption = (
        f"Two-sided p-values of each algorithm against {analysis.control}, "
        f"after the {TESTS[key]} test of {metric.name}."
    )
    if analysis.tests[key].p_value >= ALPHA:
        caption += f" That test itself finds no difference at level {ALPHA}."
    header = ["Algorithm", "unadjusted", *map(str.capitalize, ADJUSTMENTS)]
    title = f"{metric.name} post-hoc tests: {TESTS[key]}"
    return Table(f"{metric.key}-{key}", title, caption, header, [rows])


def _signed_ranks(analysis: Analysis) -> Table:
    metric, control = analysis.metric, analysis.control
    rows = [
        [*map(Cell, [algorithm, str(count), f"{r_plus:.1f}", f"{r_minus:.1f}"]), _p(p_value)]
        for algorithm, (count, (r_plus, r_minus, p_value)) in analysis.signed_ranks.items()
    ]
    caption = (
        f"Wilcoxon's two-sided signed-rank test of the {analysis.centre} {metric.name} on each "
        f"problem. R+ sums the ranks where {control} is better, and R- those where it is worse."
    )
    header = [f"{control} against", "Problems", "R+", "R-", "p-value"]
    title = f"{metric.name} signed-rank tests"
    return Table(f"{metric.key}-signed-rank", title, caption, header, [rows])


def _p(value: float) -> Cell:
    return Cell(f"{value:.6f}" if value >= 1e-4 else f"{value:.2e}")
