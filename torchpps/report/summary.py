"""The answer that a report opens with: who ranks first, and who beats the control."""

from collections.abc import Sequence

from torchpps.metrics.adjustments import ALPHA
from torchpps.report import contents
from torchpps.report.analysis import Analysis
from torchpps.report.document import ABSENT, Cell, Section, Table, counted, listed
from torchpps.report.metrics import HV, HV_NORMALIZED, IGD, USUAL
from torchpps.report.scores import Scores


def leading(analyses: Sequence[Analysis]) -> list[Analysis]:
    """Those that the answer rests on: IGD and HV if they are shown, and any that ranks more."""
    ranked = [analysis for analysis in analyses if analysis.tests]
    usual = [analysis for analysis in ranked if analysis.metric in (IGD, HV)]
    usual = usual or [analysis for analysis in ranked if analysis.metric not in USUAL][:2]
    widest = max(ranked, key=lambda analysis: len(analysis.algorithms), default=None)
    if widest and all(len(each.algorithms) < len(widest.algorithms) for each in usual):
        usual.append(widest)
    return sorted(usual, key=lambda analysis: -len(analysis.algorithms))


def by_rank(analyses: Sequence[Analysis], algorithms: Sequence[str]) -> list[str]:
    """`algorithms`, the best by the leading metric first and the unranked last."""
    ranks = [analysis.mean_ranks for analysis in leading(analyses)]
    return sorted(algorithms, key=lambda name: [each.get(name, len(algorithms)) for each in ranks])


def answers(analyses: Sequence[Analysis]) -> list[str]:
    return [_first_place(analysis) + _controls_record(analysis) for analysis in leading(analyses)]


def summary_section(
    analyses: Sequence[Analysis], scores: Scores, control: str, notes: list[str]
) -> Section:
    order = by_rank(analyses, scores.algorithms)
    columns = {"Algorithm": [Cell(algorithm) for algorithm in order]}
    caption = []
    # The normalized HV mostly repeats the HV.
    analyses = [a for a in analyses if a.metric != HV_NORMALIZED or a in leading(analyses)]
    for analysis in analyses:
        if analysis.tests:
            columns[f"{analysis.metric.name} rank"] = [_rank(analysis, each) for each in order]
        if analysis.has_verdicts:
            tallies = [contents.tally(analysis, algorithm) for algorithm in order]
            columns[f"{analysis.metric.name} +/-/="] = tallies
    if any(analysis.tests for analysis in analyses):
        caption.append("A rank is the mean Friedman rank over the problems; lower is better.")
    if any(analysis.has_verdicts for analysis in analyses):
        caption.append(
            f"+/-/= counts the problems on which an algorithm is better than {control}, worse, "
            f"or not significantly different, by a rank-sum test at level {ALPHA}."
        )
    if scores.runs:
        columns["Feasible runs"] = [contents.feasibility_cell(scores, each) for each in order]
    if times := contents.overall_times(scores):
        columns["Seconds a run"] = [contents.seconds_cell(times.get(each)) for each in order]
    rows = list(zip(*columns.values(), strict=True))
    text = " ".join(caption) or "Each algorithm's runs on all problems."
    table = Table("summary", "Summary", text, list(columns), [rows])
    return Section("Summary", notes, [table])


def _rank(analysis: Analysis, algorithm: str) -> Cell:
    ranks = analysis.mean_ranks
    if algorithm not in ranks:
        return ABSENT
    rank = ranks[algorithm]
    return Cell(f"{rank:.2f}", rank == min(ranks.values()) < max(ranks.values()))


def _first_place(analysis: Analysis) -> str:
    ranks, problems = analysis.mean_ranks, counted(len(analysis.complete), "problem")
    best = min(ranks.values())
    first = [algorithm for algorithm, rank in ranks.items() if rank == best]
    opening = f"By {analysis.metric.name} on {problems},"
    if len(first) == len(ranks):
        return f"{opening} all algorithms rank alike."
    verb = "ranks first" if len(first) == 1 else "share the first place"
    text = f"{opening} {listed(first)} {verb}, with a mean rank of {best:.2f}."
    if len(analysis.complete) > 1 and (p_value := analysis.tests["friedman"].p_value) >= ALPHA:
        text += f" The Friedman test finds no significant difference (p = {p_value:.2f})."
    return text


def _controls_record(analysis: Analysis) -> str:
    if not analysis.has_verdicts:
        return ""
    # A rival's win is the control's loss.
    losses, wins, ties = map(sum, zip(*map(analysis.tally, analysis.algorithms), strict=True))
    return (
        f" The control, {analysis.control}, wins {wins}, loses {losses} and ties {ties} of its "
        f"{counted(wins + losses + ties, 'comparison')}."
    )
