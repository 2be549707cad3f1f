"""`torchpps report`."""

from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from typer import Option


def report(
    folder: Annotated[
        Path,
        typer.Argument(metavar="DIR|FILE", help="A study's folder, or a table with a row a run."),
    ],
    control: Annotated[
        str | None,
        Option(metavar="LABEL", help="The algorithm to test against.", show_default="the first"),
    ] = None,
    compare: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="A table of another tool's runs to include; repeatable."),
    ] = None,
    no_figures: Annotated[bool, Option("--no-figures", help="Write only the tables.")] = False,
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="Where to write.", show_default="DIR/report, or FILE-report"),
    ] = None,
) -> None:
    """Print the tables and tests of a study or of anyone's runs, and write them with figures."""
    from torchpps.report import Report
    from torchpps.report.formats import terminal

    comparison = Report(folder, control, compare or (), out)
    terminal.show(comparison.tables())
    with Console(stderr=True).status("Writing the report"):
        target = comparison.write(figures=not no_figures)
    # In a terminal, the last lines are the ones in sight.
    terminal.repeat(comparison.answers())
    print(f"\nWrote {target / 'report.html'}, with Markdown, LaTeX and CSV beside it")
