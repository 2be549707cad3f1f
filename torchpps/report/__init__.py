"""Tables, tests and figures from a study's stored results, or from a table of anyone's runs."""

import os
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from torchpps.files.storage import PathLike, writable
from torchpps.report import caveats, competition, contents, summary
from torchpps.report.analysis import analyse
from torchpps.report.document import Document, Section, Table
from torchpps.report.folder import unoccupied, write_files
from torchpps.report.formats import latex, markdown, page, spreadsheets
from torchpps.report.metrics import BUILT_IN, CEC_2026, USUAL, Metric, chosen_metrics
from torchpps.report.other_tools import join_files, read_alone
from torchpps.report.scores import Scores, find_label
from torchpps.report.stored import read_cells
from torchpps.study.storage.folder import StudyFolder
from torchpps.validation import flag, suggests_options, unknown_name


@suggests_options
def write_report(
    source: PathLike,
    *,
    control: str | None = None,
    compare: PathLike | Iterable[PathLike] = (),
    metrics: Iterable[PathLike | Callable[..., Any]] = (),
    algorithms: Iterable[str] = (),
    problems: Iterable[str] = (),
    median: bool = False,
    figures: bool = True,
    out: PathLike | None = None,
) -> Path:
    """Write a report as HTML, Markdown, LaTeX and CSV, and return the folder that holds it.

    Args:
        source: A study's folder, what `run_study` returned, or a table of runs or of means.
        control: The algorithm that the others are tested against; by default the first.
        compare: Tables of other tools' runs, or of published means, to include.
        metrics: In place of the usual ones: "igd", "igd_plus", "hv", "hv_normalized", "gd",
            "spacing", "spread", "delta_p", "epsilon", "cec2026", a table's column, a function
            `mine(run, true_front)` for which lower is better, or a .py file that defines `metric`.
        algorithms: The labels of those to show, in that order; by default all.
        problems: Likewise. A suite's name stands for all its problems.
        median: Show and rank medians with their quartiles, in place of means.
        figures: Whether to draw the figures too.
        out: The folder; by default `report` in a study's, or `NAME-report` beside `NAME.csv`.
    """
    flag("figures", figures)
    report = Report(source, control, compare, out, metrics, algorithms, problems, median)
    return report.write(figures=figures)


class Report:
    """The comparison that `write_report` writes."""

    def __init__(
        self,
        source: PathLike,
        control: str | None,
        compare: Any,
        out: PathLike | None,
        metrics: Any,
        algorithms: Any,
        problems: Any,
        median: bool,
    ) -> None:
        path, files = _path("source", source), [_path("compare", f) for f in _listed(compare)]
        if not path.exists():
            raise ValueError(
                f"there is no such folder or file as {path}; name a study's folder, "
                "or a table with a row for each run"
            )
        flag("median", median)
        chosen = chosen_metrics(_listed(metrics))
        self._folder = StudyFolder.open(path) if path.is_dir() else None
        if self._folder is None:
            self._title, self._target = f"Runs in {path.name}", path.parent / f"{path.stem}-report"
        else:
            self._title, self._target = f"Study {path.resolve().name}", path / "report"
        if out is not None:
            self._target = unoccupied(_path("out", out))
        self._scores = scores = (
            Scores.of(self._folder) if self._folder else read_alone(path, chosen)
        )
        join_files(scores, files, chosen)
        scores.keep(_listed(problems), _listed(algorithms))
        self._control = _control(control, scores.algorithms)
        shown = _shown_metrics(chosen, scores, self._folder)
        self._points, self._of_study = (
            read_cells(self._folder, scores, shown) if self._folder else ({}, [])
        )
        self._competition = Section(CEC_2026.name)
        if CEC_2026 in shown:
            self._competition = competition.competition_section(self._points, scores)
        analyses = [analyse(scores, m, self._control, median) for m in shown if m != CEC_2026]
        self._analyses = [analysis for analysis in analyses if analysis.cells]
        if chosen and (lacking := [each.metric.key for each in analyses if not each.cells]):
            message = f"no run has a value of {', '.join(lacking)}; is the true front known?"
            if not self._analyses:
                raise ValueError(message)
            warnings.warn(message, stacklevel=2)

    def tables(self) -> Document:
        """The report without its figures."""
        return self._document(self._sections(figures=False))

    def answers(self) -> list[str]:
        """Who is best, and what a reader must know to trust that."""
        outcomes = summary.answers(self._analyses)
        return [*outcomes, *self._competition.notes, *self._scores.advantages]

    def write(self, *, figures: bool) -> Path:
        """Write every format, and return the folder that holds them."""
        writable("the report's folder", self._target, is_folder=True)
        sections = self._sections(figures=figures)
        files: dict[str, str | bytes] = {**spreadsheets.csv_files(self._analyses, self._points)}
        # Each metric has a table of all problems, also where the report shows one for each suite.
        tables = [contents.values_table(analysis, self._scores) for analysis in self._analyses]
        for table in tables + [table for section in sections for table in section.tables]:
            files[f"tables/{table.name}.tex"] = latex.table_text(self._printed(table))
            files[f"tables/{table.name}.csv"] = spreadsheets.table_text(table)
        for picture in (picture for section in sections for picture in section.pictures):
            files |= {picture.path("png"): picture.png, picture.path("pdf"): picture.pdf}
        document = self._document(sections)
        files["report.md"] = markdown.document_text(document)
        files["report.tex"] = latex.document_text(document)
        files["report.html"] = page.document_text(document)
        write_files(self._target, files, keeps_figures=not figures)
        return self._target

    def _sections(self, *, figures: bool) -> list[Section]:
        """From the answer, through the evidence, to the settings."""
        scores, analyses = self._scores, self._analyses
        opening = summary.summary_section(analyses, scores, self._control, self.answers())
        tests = contents.tests_section(analyses)
        drawn: list[Section] = []
        if figures:
            from torchpps.report.figures import draw_figures

            answer, differences, drawn = draw_figures(self._folder, scores, analyses, self._control)
            opening, tests = opening._replace(pictures=answer), tests._replace(pictures=differences)
        sections = [
            opening,
            self._competition._replace(notes=()),
            *(contents.metric_section(analysis, scores) for analysis in analyses),
            contents.feasibility_section(scores),
            contents.times_section(scores),
            tests,
            *drawn,
            *self._of_study,
        ]
        return [section for section in sections if section.tables or section.pictures]

    def _document(self, sections: list[Section]) -> Document:
        printed = [each._replace(tables=list(map(self._printed, each.tables))) for each in sections]
        return Document(self._title, caveats.overview(self._scores), printed)

    def _printed(self, table: Table) -> Table:
        return contents.as_in_papers(table, self._scores, self._control)


def _shown_metrics(
    chosen: list[Metric], scores: Scores, folder: StudyFolder | None
) -> list[Metric]:
    """The `chosen` ones, or else the usual ones and any other that a table has."""
    given = {key for runs in scores.runs.values() for run in runs.values() for key in run.values}
    given.update(*scores.published.values())
    known = [*BUILT_IN, CEC_2026]
    for metric in chosen:
        if metric not in known and metric.measure is None and metric.key not in given:
            raise ValueError(unknown_name("metric", metric.name, [each.key for each in known]))
    is_competition = folder is not None and competition.follows_the_rules(folder)
    usual = [metric for metric in BUILT_IN if metric in USUAL or metric.key in given]
    return chosen or usual + [CEC_2026] * is_competition


def _listed(given: Any) -> list[Any]:
    if given is None:
        return []
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _path(argument: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike):
        advice = "; save the table with to_csv and pass that file" * hasattr(value, "columns")
        raise TypeError(f"{argument} must be a path, got {type(value).__name__}{advice}")
    return Path(value).expanduser()


def _control(name: str | None, labels: list[str]) -> str:
    if name is None:
        return labels[0]
    if not isinstance(name, str):
        raise TypeError(f"control must be an algorithm's label, such as {labels[0]!r}")
    if (found := find_label(name, labels)) is None:
        raise ValueError(unknown_name("control", name, labels))
    return found
