"""A report's figures. This package imports matplotlib, so it is itself imported only to draw."""

import warnings
from collections.abc import Sequence
from typing import Any

import matplotlib

from torchpps.report.analysis import Analysis
from torchpps.report.document import Picture, Section
from torchpps.report.figures import (
    boxes,
    convergence,
    drawing,
    median_runs,
    ranks,
    short_cuts,
    stages,
    summary,
    sweeps,
)
from torchpps.report.metrics import HV, HV_NORMALIZED, IGD, IGD_PLUS, Metric
from torchpps.report.scores import Scores, problem_name
from torchpps.report.stored import results_on
from torchpps.report.summary import by_rank, leading
from torchpps.results.result import Result
from torchpps.study.storage.folder import StudyFolder

# These get box plots only in place of the other metric.
_LOOKS_LIKE = {IGD_PLUS: IGD, HV_NORMALIZED: HV}


def draw_figures(
    folder: StudyFolder | None, scores: Scores, analyses: Sequence[Analysis], control: str
) -> tuple[list[Picture], list[Picture], list[Section]]:
    """Those of the summary, those of the tests, and the sections that hold only figures."""
    style: Any = drawing.STYLE | {"font.family": short_cuts.font_families()}
    with (
        matplotlib.rc_context(style),
        short_cuts.collecting_only_new_objects(),
        warnings.catch_warnings(),
    ):
        # A label in a script that the font lacks would give a warning for every character.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        ranked = [each for each in analyses if each.tests and len(each.complete) > 1]
        differences = list(map(ranks.draw_ranks, ranked))
        first, order = leading(analyses), by_rank(analyses, scores.algorithms)
        answer = [summary.draw_summary(first, order)] if first else []
        metrics = [each.metric for each in analyses]
        spread = [
            picture
            for analysis in analyses
            if _LOOKS_LIKE.get(analysis.metric) not in metrics
            for picture in boxes.draw_boxes(analysis, scores)
        ]
        sections = [
            Section("Swept parameters", pictures=sweeps.draw_sweeps(scores, metrics or [HV])),
            Section("Box plots", pictures=spread),
            *([] if folder is None else _of_stored_runs(folder, scores, control, metrics)),
        ]
        return answer, differences, sections


def _of_stored_runs(
    folder: StudyFolder, scores: Scores, control: str, metrics: list[Metric]
) -> list[Section]:
    front_pictures, stage_pictures = [], []
    bands: dict[Metric, dict[str, dict[str, convergence.Band]]] = {
        m: {} for m in (IGD, HV) if m in metrics
    }
    for label in scores.problems:
        # One problem at a time, since a whole study's histories may not fit in memory.
        results = _results(folder, scores, label)
        if not results:
            continue
        problem, first = folder.problem(label), next(iter(results.values()))
        if len(first.objective_names) > 1:
            runs = {a: median_runs.median_run(r, scores.runs[label, a]) for a, r in results.items()}
            picture = median_runs.draw_fronts(label, runs, first, problem)
        else:
            picture = median_runs.draw_best_values(label, results)
        front_pictures.append(picture._replace(subject=problem_name(label)))
        if staged := [name for name, result in results.items() if stages.has_stages(result)]:
            chosen = control if control in staged else staged[0]
            picture = stages.draw_stages(label, chosen, results[chosen], problem)
            stage_pictures.append(picture._replace(subject=problem_name(label)))
        for metric in bands:
            for algorithm, result in results.items():
                if (band := convergence.band(result, metric)) is not None:
                    bands[metric].setdefault(label, {})[algorithm] = band
    curves = [
        picture
        for metric in bands
        for picture in convergence.draw_convergence(metric, bands[metric], scores.algorithms)
    ]
    return [
        Section("Convergence", pictures=curves),
        Section("Fronts", pictures=front_pictures),
        Section("Push and pull", pictures=stage_pictures),
    ]


def _results(folder: StudyFolder, scores: Scores, problem: str) -> dict[str, Result]:
    """The stored cells that the tables show."""
    results = dict(results_on(folder, scores, problem))
    for algorithm in scores.algorithms:
        if (problem, algorithm) in scores.runs and algorithm not in (*results, *scores.external):
            warnings.warn(
                f"the figures leave out {algorithm!r} on {problem!r}: its runs are not stored "
                "as runs.csv lists them; repeat the study's command",
                stacklevel=2,
            )
    return results
