"""Prints a table of problems as papers do. Its CSV file keeps the labels and their order."""

from collections import Counter

from torchpps.report.document import Cell, Table
from torchpps.report.scores import Scores, problem_name


def as_in_papers(table: Table, scores: Scores, control: str) -> Table:
    """With the problems' usual names and, in a table of scores, M, D and the control last."""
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
