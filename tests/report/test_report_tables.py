import html.parser
import math
import shutil
import subprocess

import numpy as np
import pytest
from markdown_it import MarkdownIt  # It comes with rich.
from scipy import stats

from tests.report.reading import DOCUMENTS, HIGH, LOW, MIDDLE, PLAIN, cells, records, report, text
from torchpps.files.tables import read_table

INF = math.inf
HOSTILE = [
    "=1+1",
    "a_b & 5%",
    "<b>",
    "../x",
    r"\input{x} $#^~",
    "[red]|*y*",
    "\x1b[2J",
    "\N{GREEK SMALL LETTER EPSILON} \N{LATIN SMALL LETTER E WITH ACUTE} \u4e2d --",
]


def test_summaries_marks_and_ranks(scored_study, capsys):
    folder = scored_study(PLAIN)
    assert report(folder) == 0
    cell = cells(folder)["lircmop1", "c"]
    assert [float(cell[key]) for key in ("mean", "std", "median", "p_value")] == pytest.approx(
        [13, np.std(HIGH, ddof=1), 13, stats.mannwhitneyu(HIGH, LOW).pvalue]
    )
    for metric in ("igd", "igd_plus", "hv"):
        found = cells(folder, metric).values()
        assert "".join(cell["best"] for cell in found) == "100010100"
        verdicts = ",neither,worse,,better,better,,worse,neither"
        assert ",".join(cell["verdict"] for cell in found) == verdicts
        ranks = records(folder, "ranks.csv", "metric", "test", "algorithm")
        means = [float(ranks[metric, "friedman", name]["rank"]) for name in "abc"]
        assert means == pytest.approx([5 / 3, 2, 7 / 3])
    post_hoc = records(folder, "post-hoc.csv", "metric", "test", "algorithm")
    expected = 2 * stats.norm.sf((2 / 3) / math.sqrt(3 * 4 / 18))
    assert float(post_hoc["igd", "friedman", "c"]["unadjusted"]) == pytest.approx(expected)
    assert float(post_hoc["igd", "friedman", "c"]["holm"]) == pytest.approx(2 * expected)


def test_every_format_has_the_usual_layout(scored_study, capsys):
    folder = scored_study(PLAIN)
    assert report(folder) == 0
    low, middle, high = (f"{mean:.3e} (1.58e+00)" for mean in (3, 4, 13))
    shown = capsys.readouterr().out
    assert f"LIR-CMOP1 {middle} = {high} - {low}*" in " ".join(shown.split())
    assert f"| Problem | b | c | a |\n| --- | --- | --- | --- |\n| LIR-CMOP1 | {middle}" in text(
        folder
    )
    assert f"| LIR-CMOP2 | **{low}** + | {middle} + | {high} |" in text(folder)
    assert rf"{middle}~$=$ & {high}~$-$ & \textbf{{{low}}}" in text(folder, "tables/igd.tex")
    assert f"<td>{middle} =</td><td>{high} &minus;</td>" in text(folder, "report.html")
    # Programs read this one, so it has the study's own labels and order.
    assert text(folder, "tables/igd.csv").splitlines()[:2] == [
        "Problem,a,b,c",
        f"lircmop1,{low},{middle} =,{high} -",
    ]
    assert "| + / - / = | 1 / 1 / 1 | 1 / 1 / 1 | control |" in text(folder)
    for each in (shown, *(text(folder, name) for name in DOCUMENTS)):
        assert each.partition("as mean (std)")[2].count("1 / 1 / 1") == 6
        assert "IGD+ as mean (std)" in each
        assert "100" in each.rpartition("Feasibility")[2]


def test_the_report_opens_with_ranks_wins_and_losses(scored_study, capsys):
    order = {"a": MIDDLE, "b": HIGH, "c": [0.1, 0.2, 0.3, 0.4, 0.5]}
    folder = scored_study({"p": order, "q": order, "r": order | {"b": LOW}})
    assert report(folder) == 0
    answer = "By IGD on 3 problems, c ranks first, with a mean rank of 1.00."
    record = "The control, a, wins 2, loses 3 and ties 1 of its 6 comparisons."
    for each in (capsys.readouterr().out, *(text(folder, name) for name in DOCUMENTS)):
        opening = " ".join(each.partition("as mean (std)")[0].split())
        assert answer in opening
        assert record in opening
    rows = records(folder, "tables/summary.csv", "Algorithm", "IGD rank", "IGD +/-/=")
    assert list(rows) == [
        ("c", "1.00", "3 / 0 / 0"),
        ("a", "2.33", "control"),
        ("b", "2.67", "0 / 2 / 1"),
    ]


def test_problems_without_a_metric_are_named(tmp_path):
    file = tmp_path / "runs.csv"
    file.write_text("problem,algorithm,seed,igd,hv\nmw1,x,0,1,1\nrwmop1,x,0,,1\n")
    assert report(file) == 0
    assert "There is no IGD on RWMOP1." in text(file)
    assert "There is no HV" not in text(file)


def test_problems_whose_usual_names_coincide_keep_their_labels(scored_study):
    row = {"a": LOW}
    folder = scored_study({"mw1": row, "MW1": row, "lircmop5 variables=9": row})
    assert report(folder) == 0
    rows = [line.partition(" & ")[0] for line in text(folder, "tables/igd.tex").splitlines()]
    assert {"mw1", "MW1", "LIR-CMOP5 variables=9"} <= set(rows)


@pytest.mark.parametrize("count", [8, 13])
def test_many_algorithms_stay_in_one_table(scored_study, count):
    row = {f"algorithm number={index}": [index + 1, index + 2] for index in range(count)}
    folder = scored_study({f"lircmop{number}": row for number in range(1, 15)})
    assert report(folder) == 0
    assert text(folder, "tables/igd.tex").count(r"\begin{table}") == 1
    page = text(folder, "report.html")
    assert "<td>2.500e+00 = <small>(7.07e-01)</small></td>" in page
    assert 'class="scroll stacked"' not in page  # That of a table too wide for the screen.


def test_igd_plus_has_its_own_values(scored_study):
    folder = scored_study(PLAIN)
    assert report(folder) == 0
    assert float(cells(folder, "igd_plus")["lircmop1", "c"]["mean"]) == 6.5


def test_another_control(scored_study, capsys):
    folder = scored_study(PLAIN)
    assert report(folder, "--control", "C") == 0
    assert [cells(folder)["lircmop1", name]["verdict"] for name in "abc"] == ["better"] * 2 + [""]
    assert report(folder, "--control", "cc") == 2
    assert capsys.readouterr().err == "error: unknown control 'cc'; did you mean 'c'?\n"


def test_infeasible_runs_are_counted(scored_study):
    folder = scored_study({"p": {"lucky": [1, INF, INF], "sure": [3, 3, INF], "none": [INF] * 3}})
    assert report(folder) == 0
    summaries = [(c["runs"], c["feasible"], c["mean"], c["best"]) for c in cells(folder).values()]
    assert summaries == [("3", "1", "1.0", "0"), ("3", "2", "3.0", "1"), ("3", "0", "inf", "0")]
    assert float(cells(folder, "hv")["p", "lucky"]["mean"]) == pytest.approx(0.5 / 3)
    assert "| p | 67% (2 of 3) | 0% (0 of 3) | 33% (1 of 3) |" in text(folder)
    row = "p,1.000e+00 [1/3],3.000e+00 (0.00e+00) [2/3] =,inf [0/3] ="
    assert row in text(folder, "tables/igd.csv")


def test_feasibility_rates_hide_no_single_run(scored_study):
    nearly = {"a": [1] * 299 + [INF], "b": [1] + [INF] * 299}
    folder = scored_study({"p": nearly, "q": {"a": [1] * 300}})
    assert report(folder) == 0
    assert text(folder, "tables/feasibility.csv").splitlines()[1:] == [
        "p,99% (299 of 300),1% (1 of 300)",
        "q,100% (300 of 300),n/a",
        "all,99% (599 of 600),1% (1 of 300)",
    ]


@pytest.mark.parametrize(
    ("igds", "note"),
    [
        ({"p": {"a": [1]}}, "Ranks and tests need two algorithms"),
        ({"p": {"a": LOW, "b": HIGH}}, "The Friedman tests need two problems"),
        ({"p": {"a": [1], "b": [2]}, "q": {"a": [1], "b": [2]}}, "no rank-sum test can be"),
        ({"p": {"a": LOW}, "q": {"b": LOW}}, "No problem has runs of every algorithm"),
        (PLAIN | {"q": {"b": LOW}}, "The ranks leave out q"),
        ({"p": {"a": [], "b": LOW, "c": HIGH}}, "The control, a, has no IGD"),
        ({p: {"a": [INF] * 2, "b": [INF] * 2} for p in "pq"}, "| p-value | 1.000000 | 1.000000 |"),
    ],
)
def test_small_and_incomplete_studies_say_what_is_missing(scored_study, igds, note):
    folder = scored_study(igds)
    assert report(folder) == 0
    assert note in text(folder)
    assert "nan" not in text(folder)


def test_a_folder_without_runs_is_refused(scored_study, capsys):
    assert report(scored_study({"p": {"a": []}})) == 2
    assert "no finished cell" in capsys.readouterr().err


def test_a_new_report_leaves_no_outdated_table(scored_study):
    folder = scored_study(PLAIN)
    report(folder)
    outdated, own = folder / "report/tables/igd-friedman.tex", folder / "report/tables/notes.tex"
    assert outdated.exists()
    own.write_text("mine")
    report(scored_study({"p": {"a": LOW}}))
    assert (outdated.exists(), own.exists()) == (False, True)


def test_a_narrow_terminal_cuts_no_number(scored_study, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "60")
    report(scored_study({"p": {f"algorithm{i}": [i + 0.125] for i in range(9)}}))
    shown = capsys.readouterr().out.partition("Wrote")[0]
    assert max(map(len, shown.splitlines())) <= 60
    assert all(f"{i + 0.125:.3e}" in shown for i in range(9))


class Page(html.parser.HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.texts = set(), set()
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.add(data)


@pytest.fixture
def hostile(scored_study):
    row = {label: [index + 1, index + 2] for index, label in enumerate(HOSTILE)}
    return scored_study(dict.fromkeys(HOSTILE, row))


def test_hostile_labels_stay_text(hostile, capsys):
    assert report(hostile) == 0
    shown = capsys.readouterr().out
    spelt = [label.replace("\x1b", r"\x1b") for label in HOSTILE]
    assert all(label in shown for label in spelt)
    assert "\x1b" not in shown

    page = Page(text(hostile, "report.html"))
    assert "b" not in page.tags
    assert page.texts >= set(spelt)

    rendered = Page(MarkdownIt("commonmark").enable("table").render(text(hostile)))
    assert not rendered.tags & {"b", "em", "a"}
    assert rendered.texts >= set(spelt)

    assert "\n'=1+1,'=1+1," in text(hostile, "igd.csv")
    assert {row.cells[1] for row in read_table(hostile / "report/igd.csv").rows} == set(HOSTILE)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_and_fits_its_pages(scored_study):
    labels = [*HOSTILE, *"uvwxyz"]
    row = {label: [index + 1, INF] for index, label in enumerate(labels)}
    folder = scored_study(dict.fromkeys([*HOSTILE, *map(str, range(30))], row))
    report(folder)
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "report.tex"]
    done = subprocess.run(command, cwd=folder / "report", capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-1000:]
    assert "too large" not in done.stdout
    assert "Overfull" not in done.stdout
    assert r"a\_b \& 5\%" in text(folder, "tables/igd.tex")
