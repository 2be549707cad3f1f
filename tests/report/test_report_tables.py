import csv
import html.parser
import math
import shutil
import subprocess

import numpy as np
import pytest
from markdown_it import MarkdownIt  # It comes with rich.
from scipy import stats

from torchpps.cli import main
from torchpps.files.tables import read_table

INF = math.inf
LOW, MIDDLE, HIGH = [1, 2, 3, 4, 5], [2, 3, 4, 5, 6], [11, 12, 13, 14, 15]
PLAIN = {
    "lircmop1": {"a": LOW, "b": MIDDLE, "c": HIGH},
    "lircmop2": {"a": HIGH, "b": LOW, "c": MIDDLE},
    "lircmop3": {"a": LOW, "b": HIGH, "c": MIDDLE},
}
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


def report(folder, *options):
    return main(["report", str(folder), "--no-figures", *map(str, options)])


def records(folder, name, *keys):
    with (folder / "report" / name).open(encoding="utf-8") as file:
        return {tuple(row[key] for key in keys): row for row in csv.DictReader(file)}


def cells(folder, metric="igd"):
    return records(folder, f"{metric}.csv", "problem", "algorithm")


def text(folder, name="report.md"):
    return (folder / "report" / name).read_text(encoding="utf-8")


def test_summaries_marks_and_ranks(scored_study, capsys):
    folder = scored_study(PLAIN)
    assert report(folder) == 0
    cell = cells(folder)["lircmop1", "c"]
    assert [float(cell[key]) for key in ("mean", "std", "median", "p_value")] == pytest.approx(
        [13, np.std(HIGH, ddof=1), 13, stats.mannwhitneyu(HIGH, LOW).pvalue]
    )
    for metric in ("igd", "hv"):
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
    assert "| lircmop2 | mean | 1.300e+01 | **3.000e+00** + | 4.000e+00 + |" in text(folder)
    assert r"\textbf{3.000e+00}~$+$" in text(folder, "tables/igd.tex")
    assert "3.000e+00* +" in capsys.readouterr().out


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
    assert "| feasible | 1 of 3 | 2 of 3 | 0 of 3 |" in text(folder)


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


@pytest.mark.filterwarnings("always::UserWarning")
def test_another_tool_joins(scored_study, tmp_path, capsys):
    folder, first, second = scored_study(PLAIN), tmp_path / "one.csv", tmp_path / "two.csv"
    rows = "".join(f"LIR-CMOP1;rival;{seed};0,{seed}5;9\r\n" for seed in range(5))
    first.write_text(
        f"Results\r\nProblem;Algorithm;Run;IGD;IGD+\r\n{rows}MW1;rival;0;1;1", encoding="utf-16"
    )
    second.write_text(
        "problem,algorithm,seed,igd\nlircmop2,rival,0,NaN\nlircmop2,rival,1,4\nlircmop2,a,0,7\n"
    )
    assert report(folder, "--compare", first, "--compare", second) == 0
    assert "study lacks: 'MW1'" in capsys.readouterr().err
    found = cells(folder)
    rival = found["lircmop1", "rival"]
    assert (rival["mean"], rival["best"], rival["verdict"]) == ("0.25", "1", "better")
    assert (found["lircmop2", "rival"]["runs"], found["lircmop2", "rival"]["feasible"]) == (
        "2",
        "1",
    )
    assert (found["lircmop2", "a"]["mean"], found["lircmop2", "a (two)"]["mean"]) == ("13.0", "7.0")
    assert {algorithm for _, algorithm in cells(folder, "hv")} == set("abc")


@pytest.mark.filterwarnings("always::UserWarning")
def test_an_algorithm_spelt_two_ways_is_pointed_out(scored_study, tmp_path, capsys):
    file = tmp_path / "other.csv"
    file.write_text("problem,algorithm,seed,igd\nlircmop1,CCMO,0,1\nlircmop1,ccmo,1,2\n")
    assert report(scored_study(PLAIN), "--compare", file) == 0
    assert "'CCMO' and 'ccmo' count as two algorithms" in capsys.readouterr().err


def test_another_studys_runs_join_with_equal_scores(scored_study):
    folder = scored_study({"p": {"=a": [1, 2, INF]}})
    assert report(folder, "--compare", folder / "runs.csv") == 0
    for metric in ("igd", "hv"):
        ours, theirs = cells(folder, metric).values()
        assert theirs["algorithm"] == "'=a (runs)"
        assert all(ours[key] == theirs[key] for key in ("runs", "feasible", "mean", "std"))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("problem,algorithm,mean\nlircmop1,x,1", "no column for seed, igd or hv"),
        ("problem,algorithm,seed,igd,IGD\nlircmop1,x,0,1,2", "several columns named 'igd'"),
        ("lircmop9,x,0,1,1", "none of the study's problems"),
        ("lircmop1,x,0,1,1\nLIR-CMOP1,x,0.0,2,1", "line 3 repeats seed 0"),
        ("lircmop1,x,0,1,1\nlircmop1,x,1,,0", "line 3: only some runs"),
        ("lircmop1,x,0,1,1\nlircmop1,x,1,failed,0", "line 3, column 4 (igd): expected a number"),
        ("lircmop1,x,0,1,1\nlircmop1,,1,1,1", "line 3, column 2 (algorithm) is empty"),
        ("lircmop1,x,0,1,-1", "is negative"),
        ("lircmop1,x,0,inf,1", "partly feasible"),
        ("lircmop1,x,0,1,inf", "is infinite"),
    ],
)
def test_a_bad_file_is_refused_before_anything_is_written(
    scored_study, tmp_path, capsys, rows, message
):
    folder, file = scored_study(PLAIN), tmp_path / "other.csv"
    header = "" if rows.startswith("problem") else "problem,algorithm,seed,igd,hv\n"
    file.write_text(header + rows)
    assert report(folder, "--compare", file) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (folder / "report").exists()
