import re
import shutil
import subprocess
from dataclasses import dataclass, replace
from unittest import mock

import matplotlib
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.colors import to_hex
from scipy.ndimage import binary_erosion

import torchpps as tp
from torchpps.cli import main
from torchpps.ops import allocation, scaling
from torchpps.report.figures import (
    convergence,
    drawing,
    median_runs,
    parallel,
    ranks,
    regions,
    stages,
)
from torchpps.report.metrics import HV, IGD
from torchpps.report.scores import Score
from torchpps.results.history import snapshots_of
from torchpps.study.storage.folder import StudyFolder
from torchpps.suites import SUITES

STUDY = r"""
problems = [
    { name = "lircmop2", label = '../x $\frac$' },
    "lircmop13",
    { name = "c2dtlz2", objectives = 5, label = "five" },
    "mine.py",
]
algorithms = [
    { name = "pps-m2m", population = 20, label = '_a $\frac$ <b>' },
    { name = "nsga2-cdp", population = 20 },
]
seeds = 3
evaluations = 600
compile = false
"""
MINE = """
import torch, torchpps as tp
problem = tp.Problem(
    lambda x: tp.Evaluation(torch.stack([x[:, 0], 100 * (x[:, 0] - x[:, 1])], 1), ge=x[:, 0] - 0.2),
    [0, 0], [1, 1], maximize=[1], objective_names=["cost in $_$", "gain"],
)
"""


@pytest.fixture(scope="module")
def study(tmp_path_factory, device):
    place = tmp_path_factory.mktemp("figures")
    (place / "study.toml").write_text(STUDY)
    (place / "mine.py").write_text(MINE)
    options = ["--out", str(place / "out"), "--jobs", "1", "--device", device]
    assert main(["study", str(place / "study.toml"), *options]) == 0
    (place / "mine.py").unlink()  # A report needs no problem file.
    assert main(["report", str(place / "out")]) == 0
    return StudyFolder.open(place / "out")


def test_every_figure_is_written_and_inside_the_page(study):
    names = sorted(file.stem for file in (study.path / "report/figures").glob("*.png"))
    assert [name.partition("~")[0] for name in names] == [
        *("boxes-hv", "boxes-igd", "convergence-hv", "convergence-igd"),
        *(f"critical-difference-{metric}" for metric in ("hv", "hv_normalized", "igd", "igd_plus")),
        *("fronts-five", "fronts-lircmop13", "fronts-mine", "fronts-x_frac"),
        *("stages-mine", "stages-x_frac", "summary-ranks"),
    ]
    page = (study.path / "report/report.html").read_text(encoding="utf-8")
    sources = re.findall(r'(?:src|href)="([^"#][^"]*)"', page)
    assert [source[:26] for source in sources] == ["data:image/png;base64,iVBO"] * len(names)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_with_its_figures(study):
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "report.tex"]
    done = subprocess.run(command, cwd=study.path / "report", capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-1000:]


def test_the_median_run_is_the_middle_one(study):
    result = study.result("lircmop13", "nsga2-cdp")
    by_hv = {str(seed): Score({"igd": 1, "hv": hv}) for seed, hv in enumerate([9, 1, 5])}
    assert median_runs.median_run(result, by_hv).seed == 2
    by_igd = {str(seed): Score({"igd": igd, "hv": 0}) for seed, igd in enumerate([2, 1, 3])}
    assert median_runs.median_run(result, by_igd).seed == 0


def test_bands_follow_the_history(study):
    result = study.result("mine", "nsga2-cdp")
    expected = result.history.hypervolume().sort().values.T.numpy()
    assert convergence.band(result, HV).quartiles == pytest.approx(expected)
    assert convergence.band(result, IGD) is None
    result = study.result("lircmop13", "nsga2-cdp")
    expected = result.history.igd().sort().values.T.numpy()
    assert convergence.band(result, IGD).quartiles == pytest.approx(expected, rel=0.05)


def test_borders_part_the_points_as_the_algorithm_does(study):
    result = study.result("mine", study.algorithms[0])
    signs = torch.tensor([1, -1])
    f = (result.history._trail.population_f[0].double() * signs).T[None]
    offsets = scaling.offsets(f, f, scaling.best(f), normalize=True)
    region = allocation.nearest_direction(offsets, allocation.make_regions(10, 2, 20).directions)

    def angles(vectors):
        return np.arctan2(*(vectors * signs.numpy()).T)

    ideal, directions = stages.borders(result, 0)
    passed = angles(result.history._trail.population_f[0].numpy() - ideal)[:, None] > angles(
        directions
    )
    assert len(region.unique()) > 3
    assert passed.sum(axis=1).tolist() == region[0].tolist()
    assert stages.borders(result, len(result.history) - 1) is None  # Merged by then.


@pytest.fixture
def drawn(monkeypatch):
    """Makes the drawing functions return their matplotlib figure."""
    monkeypatch.setattr(drawing, "picture", lambda figure, name, caption: figure)


def fronts_figure(study, problem):
    results = {name: study.result(problem, name) for name in study.algorithms}
    runs = {name: result[0] for name, result in results.items()}
    return median_runs.draw_fronts(problem, runs, results["nsga2-cdp"], None), list(runs.values())


def test_panels_in_space_share_their_axes(study, drawn):
    figure, runs = fronts_figure(study, "lircmop13")
    first, second = ([a.get_xlim(), a.get_ylim(), a.get_zlim()] for a in figure.axes)
    assert first == second
    assert not torch.equal(runs[0].f.amax(0), runs[1].f.amax(0))


def test_parallel_coordinates_are_the_values_and_match_their_legend(study, drawn):
    figure, runs = fronts_figure(study, "five")
    true, found = figure.axes[1].collections
    heights = np.array(found.get_segments())[:, :, 1]
    assert heights == pytest.approx(runs[1].least_violated.f.numpy())
    (legend,) = figure.legends
    assert {line.get_marker() for line in legend.get_lines()} == {"None"}
    colours = {to_hex(line.get_color()) for line in legend.get_lines()}
    assert colours == {to_hex(each.get_color()[0]) for a in figure.axes for each in a.collections}
    assert to_hex(legend.get_lines()[-1].get_color()) == to_hex(true.get_color()[0])


def test_unlike_objectives_can_be_read_off_their_own_scales():
    f = np.random.default_rng(0).random((9, 4)) * [1e-3, 1, 50, 1e4] + [0, -3, 0, 5e4]
    axes = drawing.blank(3, 2).add_subplot()
    parallel.Parallel(list("abcd"), None, [f]).draw(axes, f, parallel.FOUND)
    low, high = (
        np.array([float(label.get_text().split()[0]) for label in each.get_xticklabels()])
        for each in (axes, axes.child_axes[0])
    )
    assert axes.get_ylim() == (0, 1)
    heights = np.array(axes.collections[0].get_segments())[:, :, 1]
    assert low + heights * (high - low) == pytest.approx(f)


def test_one_objective_shows_every_run(drawn, device):
    problem = tp.Problem(lambda x: x.sum(1, keepdim=True), [0, 0], [1, 1])
    result = tp.minimize(problem, tp.NSGA2CDP(population=8), seeds=3, evaluations=16, device=device)
    (line,) = median_runs.draw_best_values("p", {"a": result}).axes[0].lines
    assert line.get_xdata().tolist() == [run.f.item() for run in result]


@given(st.floats(-12, 6), st.floats(1.001, 14))
def test_a_logarithmic_axis_has_two_to_six_labelled_ticks(start, decades):
    values = np.tile(10 ** np.array([start + decades, start]), (3, 1))
    bands = {"p": {"a": convergence.Band(np.array([1, 2]), values)}}
    with mock.patch.object(drawing, "picture", lambda figure, *_: figure):
        (axes,) = convergence.draw_convergence(IGD, bands, ["a"])[0].axes
    low, high = axes.get_ylim()
    labelled = [float(label.get_text()) for label in axes.get_yticklabels()]
    assert axes.get_yscale() == "log"
    assert labelled == pytest.approx(axes.get_yticks(), abs=0)
    assert 2 <= sum(low <= tick <= high for tick in labelled) <= 6


def test_curves_differ_without_their_colour_and_keep_their_look(drawn):
    names, curve = [f"a{i}" for i in range(14)], convergence.Band(np.arange(9), np.ones((3, 9)))
    bands = {"p": dict.fromkeys(names, curve), "q": {names[-1]: curve}}
    (figure,) = convergence.draw_convergence(HV, bands, names)
    every, alone = ([(x.get_marker(), x.get_linestyle()) for x in a.lines] for a in figure.axes)
    assert len(set(every)) == len(names)
    assert alone == every[:1]


def test_bars_join_the_ranks_that_do_not_differ():
    assert ranks.alike_groups([1, 1.5, 2.2, 2.4, 5, 7, 7.5], 1) == [(0, 1), (1, 3), (5, 6)]
    assert ranks.alike_groups([1, 2], 0.5) == []


@pytest.mark.filterwarnings("ignore:.*feasible")
def test_stages_of_a_users_subclass_have_no_borders(drawn, device):
    @dataclass(frozen=True, kw_only=True)
    class Mine(tp.PPSM2M):
        moves: tuple[str, ...] = ("a", "b")

    problem = tp.get_problem("lircmop7", variables=4)
    result = tp.minimize(problem, Mine(population=20), seeds=1, evaluations=200, device=device)
    assert stages.borders(result, 0) is None
    last = stages.draw_stages("p", "mine", result, None).axes[-1]
    points = {tuple(point) for line in last.lines[-2:] for point in line.get_xydata()}
    assert points
    assert points <= set(map(tuple, snapshots_of(result.history)[-1].population_f.tolist()))
    assert not stages.has_stages(replace(result, _history=replace(result.history, diagnostics={})))
    curves = result.history.diagnostics | {"feasible_fraction": torch.ones(3, 1)}
    assert not stages.has_stages(
        replace(result, _history=replace(result.history, diagnostics=curves))
    )


def test_limits_reach_half_of_the_clouds_however_far():
    front = np.array([[0.0, 1.0], [1.0, 0.0]])
    assert 30 < drawing.limits([front + 30, front + 900], front, 2)[1, 0] < 40


def test_key_frames_show_both_stages():
    shown = stages.key_frames([False] * 4 + [True] * 5, [0, 1, 0, 0, 0, 0.1, 0.6, 1, 1])
    assert shown == [(1, "push"), (3, "push"), (6, "pull"), (8, "end")]
    assert stages.key_frames([False], [0]) == [(0, "end")]


def sampled_shading(problem, device, points=30_000):
    """Which random points are feasible, and which lie well inside the grey or the white."""
    u = torch.from_numpy(np.random.default_rng(0).random((points, problem.variables)))
    x = problem.lower + u * (problem.upper - problem.lower)
    evaluation = problem.evaluate(x.float().to(device))
    f, feasible = evaluation.f.cpu().numpy(), (evaluation.violation == 0).cpu().numpy()
    view = np.quantile(f, [0, 0.8], axis=0).astype(float)
    within = ((f > view[0]) & (f < view[1])).all(axis=1)
    column, row = ((f[within] - view[0]) / (view[1] - view[0]) * regions.PIXELS).astype(int).T
    mask = regions.ruled_out(problem, view)
    grey, white = (binary_erosion(each, np.ones((3, 3)))[row, column] for each in (mask, ~mask))
    return feasible[within], grey, white


SHADED = {
    **{f"lircmop{number}": {"variables": 3} for number in range(5, 13)},
    **{f"dascmop{number}": {"variables": 5, "difficulty": 8} for number in (1, 2)},
    **{f"mw{number}": {"variables": 3} for number in range(1, 15)},
    **{f"cf{number}": {"variables": 3} for number in (1, 2, 3)},
    **{name: {"objectives": 2, "variables": 2} for name in SUITES["cdtlz"]},
    **{name: {"objectives": 2, "variables": 3} for name in ("mw4", "mw8", "mw14")},
    "c3dtlz4": {"objectives": 2, "variables": 5},
}


@pytest.mark.parametrize(("name", "options"), SHADED.items())
def test_shading_agrees_with_the_problem(name, options, device):
    feasible, grey, white = sampled_shading(tp.get_problem(name, **options), device)
    assert (grey | white).sum() > 1000
    # A sliver of either kind may be thinner than a pixel.
    assert (feasible & grey).sum() <= 0.01 * grey.sum()
    assert (~feasible & white).sum() <= 0.01 * white.sum()


def test_the_narrow_band_of_lircmop4_is_left_white(device):
    problem = tp.get_problem("lircmop4", variables=6)
    feasible, grey, _ = sampled_shading(problem, device, points=1_000_000)
    assert feasible.sum() > 5
    assert not grey[feasible].any()
    assert grey.mean() > 0.95


def test_unknown_regions_are_not_shaded():
    view = np.array([[0.0, 0.0], [1.0, 1.0]])
    assert regions.ruled_out(None, view) is None
    assert regions.ruled_out(tp.get_problem("cf4"), view) is None


def test_limits_hold_the_front_and_leave_stragglers_out():
    front = np.array([[0.0, 1.0], [1.0, 0.0]])
    cloud = np.vstack([np.linspace([0, 2], [2, 0], 50), [[0, 1e6]]])
    low, high = drawing.limits([cloud], front, 2)
    assert (low < 0).all()
    assert ((high > 2) & (high < 4)).all()


@pytest.mark.filterwarnings("error::matplotlib.MatplotlibDeprecationWarning")
def test_a_panel_is_lettered_by_no_deprecated_call():
    legend = [(drawing.key(drawing.FOUND), "found")]
    with matplotlib.rc_context(drawing.STYLE):
        picture = drawing.Sheet(["a title that is not cached"], legend).picture("name", "caption")
    assert picture.png.startswith(b"\x89PNG")
