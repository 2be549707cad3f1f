"""Tables, tests and figures from a study's stored results."""

from collections.abc import Sequence
from pathlib import Path

from torchpps.checks import unknown_name
from torchpps.files.storage import write_atomically
from torchpps.report import contents
from torchpps.report.analysis import analyse
from torchpps.report.document import Document, Section
from torchpps.report.formats import latex, markdown, page
from torchpps.report.formats.spreadsheets import csv_files
from torchpps.report.other_tools import join_files
from torchpps.report.scores import METRICS, Scores, find_label
from torchpps.study.folder import StudyFolder

# An earlier report's files that a new one may not replace, and which would then contradict it.
_TABLE_FILES = ("igd.csv", "tables/igd*.tex", "tables/hv*.tex")
_FIGURE_FILES = tuple(
    f"figures/{kind}-*.{suffix}"
    for kind in ("fronts", "stages", "convergence")
    for suffix in ("png", "pdf")
)


class Report:
    """A study's comparison, with the runs in the files `compare` beside its own."""

    def __init__(
        self, folder: StudyFolder, control: str | None = None, compare: Sequence[Path] = ()
    ) -> None:
        self._folder, self._scores = folder, Scores.of(folder)
        join_files(self._scores, compare)
        labels = self._scores.algorithms
        found = labels[0] if control is None else find_label(control, labels)
        if found is None:
            raise ValueError(unknown_name("control", control, labels))
        self._control = found
        analyses = (analyse(self._scores, metric, found) for metric in METRICS)
        self._analyses = [analysis for analysis in analyses if analysis.cells]

    def tables(self) -> Document:
        """The report without its figures and reference points."""
        return Document(
            f"Study {self._folder.path.resolve().name}",
            contents.overview(self._folder, self._scores),
            [contents.metric_section(analysis) for analysis in self._analyses],
        )

    def write(self, *, figures: bool = True) -> Path:
        """Write every format, and return the folder that holds them."""
        target = self._folder.path / "report"
        target.mkdir(exist_ok=True)
        document = self.tables()
        drawn = self._figures() if figures else []
        sections = [*document.sections, *drawn, contents.reference_section(self._folder)]
        document = document._replace(sections=sections)
        files: dict[str, str | bytes] = {**csv_files(self._analyses)}
        for section in sections:
            for table in section.tables:
                files[f"tables/{table.name}.tex"] = latex.table_text(table)
            for picture in section.pictures:
                files |= {picture.path("png"): picture.png, picture.path("pdf"): picture.pdf}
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

    def _figures(self) -> list[Section]:
        from torchpps.report.figures import figure_sections

        return figure_sections(self._folder, self._scores, self._control)
