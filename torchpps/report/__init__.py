"""Tables, tests and figures from a study's stored results, or from a table of anyone's runs."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torchpps.checks import flag, suggests_options, unknown_name
from torchpps.files.storage import PathLike, writable, write_atomically
from torchpps.report import caveats, contents, summary
from torchpps.report.analysis import analyse
from torchpps.report.document import Document, Section, Table
from torchpps.report.formats import latex, markdown, page, spreadsheets
from torchpps.report.layout import as_in_papers
from torchpps.report.other_tools import join_files, read_alone
from torchpps.report.scores import METRICS, Scores, find_label
from torchpps.report.settings import settings_section
from torchpps.report.stored import read_cells
from torchpps.study.storage.folder import StudyFolder

# An earlier report's files that a new one may not replace, and which would then contradict it.
_TABLES = (
    *(metric.key + kind for metric in METRICS for kind in ("", "-ranks", "-friedman", "-aligned")),
    *("times", "problems", "algorithms", "runs", "reference-points"),
)
_TABLE_FILES = (
    *(f"{metric.key}.csv" for metric in METRICS),
    *(f"tables/{name}.{suffix}" for name in _TABLES for suffix in ("tex", "csv")),
)
_FIGURES = (
    *("summary-ranks", "critical-difference-*", "sweep-algorithms-*", "sweep-problems-*"),
    *("boxes-igd*", "boxes-hv*", "convergence-*", "fronts-*", "stages-*"),
)
_FIGURE_FILES = tuple(f"figures/{name}.{suffix}" for name in _FIGURES for suffix in ("png", "pdf"))


@suggests_options
def write_report(
    source: PathLike,
    *,
    control: str | None = None,
    compare: PathLike | Iterable[PathLike] = (),
    figures: bool = True,
    out: PathLike | None = None,
) -> Path:
    """Write a report as HTML, Markdown, LaTeX and CSV, and return the folder that holds it.

    Args:
        source: A study's folder, what `run_study` returned, or a file with a row for each run.
        control: The algorithm that the others are tested against; by default the first.
        compare: Files of other tools' runs to include.
        figures: Whether to draw the figures too.
        out: The folder; by default `report` in a study's, or `NAME-report` beside `NAME.csv`.
    """
    flag("figures", figures)
    return Report(source, control, compare, out).write(figures=figures)


class Report:
    """The comparison that `write_report` writes."""

    def __init__(
        self,
        source: PathLike,
        control: str | None = None,
        compare: PathLike | Iterable[PathLike] = (),
        out: PathLike | None = None,
    ) -> None:
        path = _path("source", source)
        if isinstance(compare, str) or not isinstance(compare, Iterable):
            compare = [compare]
        files = [_path("compare", file) for file in compare]
        if not path.exists():
            raise ValueError(
                f"there is no such folder or file as {path}; name a study's folder, "
                "or a table with a row for each run"
            )
        self._folder = StudyFolder.open(path) if path.is_dir() else None
        if self._folder is None:
            self._title, self._target = f"Runs in {path.name}", path.parent / f"{path.stem}-report"
            self._scores, self._settings = read_alone(path), []
        else:
            self._title, self._target = f"Study {path.resolve().name}", path / "report"
            self._scores = Scores.of(self._folder)
            self._settings = [
                settings_section(self._folder, read_cells(self._folder, self._scores))
            ]
        if out is not None:
            self._target = _unoccupied(_path("out", out))
        join_files(self._scores, files)
        self._control = _control(control, self._scores.algorithms)
        analyses = (analyse(self._scores, metric, self._control) for metric in METRICS)
        self._analyses = [analysis for analysis in analyses if analysis.cells]

    def tables(self) -> Document:
        """The report without its figures."""
        return self._document(self._sections(figures=False))

    def answers(self) -> list[str]:
        return summary.answers(self._analyses)

    def write(self, *, figures: bool = True) -> Path:
        """Write every format, and return the folder that holds them."""
        target = self._target
        writable("the report's folder", target, is_folder=True)
        sections = self._sections(figures=figures)
        files: dict[str, str | bytes] = {**spreadsheets.csv_files(self._analyses)}
        for section in sections:
            for table in section.tables:
                files[f"tables/{table.name}.tex"] = latex.table_text(self._printed(table))
                files[f"tables/{table.name}.csv"] = spreadsheets.table_text(table)
            for picture in section.pictures:
                files |= {picture.path("png"): picture.png, picture.path("pdf"): picture.pdf}
        document = self._document(sections)
        files["report.md"] = markdown.document_text(document)
        files["report.tex"] = latex.document_text(document)
        files["report.html"] = page.document_text(document)
        for name, content in files.items():
            write_atomically(target / name, content)
        for pattern in _TABLE_FILES + _FIGURE_FILES * figures:
            for file in target.glob(pattern):
                if file.relative_to(target).as_posix() not in files:
                    file.unlink()
        return target

    def _sections(self, *, figures: bool) -> list[Section]:
        """From the answer, through the evidence, to the settings."""
        scores, analyses = self._scores, self._analyses
        opening = summary.summary_section(analyses, scores, self._control)
        tests = contents.tests_section(analyses)
        drawn: list[Section] = []
        if figures:
            from torchpps.report.figures import draw_figures

            answer, differences, drawn = draw_figures(self._folder, scores, analyses, self._control)
            opening, tests = opening._replace(pictures=answer), tests._replace(pictures=differences)
        sections = [
            opening,
            *(contents.metric_section(analysis, scores) for analysis in analyses),
            contents.feasibility_section(scores),
            contents.times_section(scores),
            tests,
            *drawn,
            *self._settings,
        ]
        return [section for section in sections if section.tables or section.pictures]

    def _document(self, sections: list[Section]) -> Document:
        printed = [each._replace(tables=list(map(self._printed, each.tables))) for each in sections]
        return Document(self._title, caveats.overview(self._scores), printed)

    def _printed(self, table: Table) -> Table:
        return as_in_papers(table, self._scores, self._control)


def _path(argument: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike):
        advice = "; save the table with to_csv and pass that file" * hasattr(value, "columns")
        raise TypeError(f"{argument} must be a path, got {type(value).__name__}{advice}")
    return Path(value).expanduser()


def _unoccupied(folder: Path) -> Path:
    """A report replaces and removes files by their names, so it takes no folder of the user's."""
    is_report = (folder / spreadsheets.POST_HOC).exists()
    if folder.is_dir() and not is_report and any(folder.glob("[!.]*")):
        raise ValueError(f"{folder} holds other files, and no report; name a new or empty folder")
    return folder


def _control(name: str | None, labels: list[str]) -> str:
    if name is None:
        return labels[0]
    if not isinstance(name, str):
        raise TypeError(f"control must be an algorithm's label, such as {labels[0]!r}")
    if (found := find_label(name, labels)) is None:
        raise ValueError(unknown_name("control", name, labels))
    return found
