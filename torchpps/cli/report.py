"""`torchpps report`."""

from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from typer import Option


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A study's folder.")],
    control: Annotated[
        str | None,
        Option(metavar="LABEL", help="The algorithm to test against.", show_default="the first"),
    ] = None,
    compare: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="A table of another tool's runs to include; repeatable."),
    ] = None,
    no_figures: Annotated[bool, Option("--no-figures", help="Write only the tables.")] = False,
) -> None:
    """Print a study's tables and tests, and write them with figures to DIR/report."""
    from torchpps.report import Report
    from torchpps.report.formats import terminal
    from torchpps.study.folder import StudyFolder

    comparison = Report(StudyFolder.open(folder), control, compare or ())
    terminal.show(comparison.tables())
    with Console(stderr=True).status("Writing the report"):
        target = comparison.write(figures=not no_figures)
    print(f"\nWrote {target / 'report.html'}, with Markdown, LaTeX and CSV beside it")
