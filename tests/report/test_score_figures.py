"""The figures that need only the runs' scores."""

import itertools
import math

import numpy as np
import pytest
from matplotlib.cbook import boxplot_stats
from matplotlib.colors import to_rgb

from torchpps.report.analysis import analyse
from torchpps.report.figures import boxes, drawing, styles, summary, sweeps
from torchpps.report.figures.sweeps import find_sweeps
from torchpps.report.metrics import IGD
from torchpps.report.scores import Score, Scores

INF = math.inf


@pytest.fixture(autouse=True)
def _drawn(monkeypatch):
    """Makes the drawing functions return their matplotlib figure."""
    monkeypatch.setattr(drawing, "picture", lambda figure, name, caption: figure)


def scored(igds):
    runs = {
        (problem, algorithm): {
            str(i): Score({"igd": v}, feasible=v < INF) for i, v in enumerate(values)
        }
        for problem, row in igds.items()
        for algorithm, values in row.items()
    }
    return Scores(list(igds), list(dict.fromkeys(algorithm for _, algorithm in runs)), runs)


def test_the_first_figure_shows_ranks_wins_and_losses():
    low, high = [1, 2, 3, 4, 5], [6, 7, 8, 9, 10]
    rows = {"p": (high, low), "q": (high, low), "r": (low, high), "s": (low, low)}
    scores = scored({problem: dict(zip("ab", row, strict=True)) for problem, row in rows.items()})
    ranks, tallies = summary.draw_summary([analyse(scores, IGD, "a")], ["b", "a"]).axes
    assert [label.get_text() for label in ranks.get_yticklabels()] == ["b", "a"]
    bars = {round(bar.get_center()[1]): bar.get_width() for bar in ranks.patches}
    assert bars == {0: 1.375, 1: 1.625}
    stretches = [(bar.get_x(), bar.get_width()) for bar, _ in tallies.containers]
    assert stretches == [(0, 2), (2, 1), (3, 1)]


def test_boxes_hold_the_feasible_runs_with_the_control_last():
    values = [1, 2, 2.5, 3, 4, 9]
    scores = scored({"mw1": {"a": [*values, INF, INF], "b": [INF], "c": [5]}})
    (figure,) = boxes.draw_boxes(analyse(scores, IGD, "a"), scores)
    (axes,), (expected,) = figure.axes, boxplot_stats(values)
    corners = axes.collections[0].get_paths()[-1].vertices
    assert (corners[:4, 0].mean(), *np.unique(corners[:, 1])) == pytest.approx(
        (3, *np.quantile(values, [0.25, 0.75]))
    )
    median, lower, upper = axes.collections[1].get_segments()[-3:]
    assert (median[0, 1], lower[0, 1], upper[1, 1]) == (2.75, 1, expected["whishi"])
    assert axes.lines[0].get_xydata().tolist() == [[3, 9]]
    assert [(text.get_position()[0], text.get_text()) for text in axes.texts] == [
        (1, "1"),
        (3, "2"),
    ]
    assert axes.get_title() == "MW1"


def test_sweeps_are_found_in_labels():
    labels = ["m2m", "m2m k=1 on=true", "m2m k=2 on=true", "m2m k=2 on=false", "x k=3", "y=1"]
    assert find_sweeps(labels) == {
        "k": {"m2m on=true": {"1": labels[1], "2": labels[2]}},
        "on": {"m2m k=2": {"true": labels[2], "false": labels[3]}},
    }
    assert list(find_sweeps(['a s="x y"', 'a s="z"'])["s"]["a"]) == ["x y", "z"]


def test_a_swept_parameter_of_an_algorithm():
    row = {"a k=100": [5, 6, 9], "a k=1": [1, 2, INF], "a k=10": [3, INF, INF], "b": [1]}
    (figure,) = sweeps.draw_sweeps(scored({"p": row}), [IGD])
    (axes,) = figure.axes
    np.testing.assert_equal(axes.lines[0].get_xydata(), [[1, 2], [10, np.nan], [100, 6]])
    assert axes.collections[0].get_segments()[-1].tolist() == [[100, 5], [100, 9]]
    assert (axes.get_xscale(), axes.get_xlabel(), len(axes.lines)) == ("log", "k", 1)


def test_a_swept_option_of_a_problem():
    igds = {"mw1 shape=[2,1]": {"a": [1], "b": [2]}, "mw1 shape=null": {"a": [3]}}
    ((axes,),) = (figure.axes for figure in sweeps.draw_sweeps(scored(igds), [IGD]))
    assert [line.get_xydata().tolist() for line in axes.lines] == [[[0, 1], [1, 3]], [[0, 2]]]
    assert [label.get_text() for label in axes.get_xticklabels()] == ["[2,1]", "null"]


def test_many_problems_fill_their_figures_evenly():
    names, shown = zip(*drawing.pages("boxes", range(33)), strict=True)
    assert names == ("boxes", "boxes-2", "boxes-3")
    assert shown == (range(11), range(11, 22), range(22, 33))


def test_no_two_algorithms_share_a_colour():
    colours = [to_rgb(styles.colour(index)) for index in range(40)]
    assert len(set(colours)) == 40
    assert min(itertools.starmap(math.dist, itertools.combinations(colours[:12], 2))) > 0.3
