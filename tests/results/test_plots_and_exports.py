import csv

import numpy as np
import pytest
import torch

import torchpps as tp
from torchpps.files.tables import read_points

pytestmark = pytest.mark.filterwarnings("ignore:.*feasible", "ignore:.*pps-auto")


@pytest.fixture
def solve(device):
    def solved(objectives, *, miss=0.0, **options):
        def function(x):
            f = (x[:, :1] - torch.linspace(0, 1, objectives).to(x)) ** 2 + x[:, 1:]
            return tp.Evaluation(f, le=0 * x[:, 0] + miss)

        problem = tp.Problem(function, [0, 0], [1, 3], **options)
        algorithm = tp.PPSM2M(population=40)
        return tp.minimize(problem, algorithm, seeds=[3, 8], evaluations=200, device=device)

    return solved


def drawn(figure):
    return {line.get_label(): line.get_xydata() for line in figure.axes[0].lines}


def test_csv_is_exact_and_serves_as_a_front_and_as_start_points(solve, tmp_path):
    names = {"variable_names": ["=1+1", "n"], "objective_names": ["a,b", "-größe"]}
    result, path = solve(2, integers=[1], **names), tmp_path / "front.csv"
    result.to_csv(path)
    header, *rows = csv.reader(path.read_text(encoding="utf-8").splitlines())
    assert header == ["seed", "'=1+1", "n", "a,b", "'-größe", "le[0]"]
    assert [int(row[0]) for row in rows] == [run.seed for run in result for _ in run.f]
    assert all(row[2].isdigit() for row in rows)
    for part, columns in (("x", result.variable_names), ("f", result.objective_names)):
        expected = torch.cat([getattr(run, part) for run in result]).double()
        assert torch.equal(read_points(path, columns), expected)


def test_scatter_shows_every_run_and_the_true_front_under_literal_names(solve, tmp_path):
    front = [[0, 1], [1, 0]]
    result = solve(2, front=front, name="$^$", objective_names=[r"$\cost$", "<b> & 5%"])
    points = drawn(result.plot(tmp_path / "front.svg"))
    assert points["true front"].tolist() == front
    np.testing.assert_array_equal(points["feasible, 2 runs"], torch.cat([r.f for r in result]))
    assert "&lt;b&gt; &amp; 5%" in (tmp_path / "front.svg").read_text()


def test_infeasible_runs_show_their_least_violated_points(solve):
    result = solve(2, miss=1.0)
    expected = torch.cat([run.least_violated.f for run in result])
    assert len(expected)
    np.testing.assert_array_equal(drawn(result.plot())["least violated, 2 runs"], expected)


@pytest.mark.parametrize(
    ("objectives", "kind", "projections"),
    [
        (1, "auto", ["rectilinear"]),
        (3, "auto", ["3d"]),
        (3, "scatter", ["rectilinear"] * 3),
        (5, "auto", ["rectilinear"]),
    ],
)
def test_every_kind_is_saved(solve, tmp_path, objectives, kind, projections):
    figure = solve(objectives).plot(tmp_path / "new" / "front.png", kind=kind)
    assert [axes.name for axes in figure.axes] == projections
    assert (tmp_path / "new" / "front.png").read_bytes().startswith(b"\x89PNG")


def test_wrong_kinds_and_formats_are_refused(solve, tmp_path):
    result = solve(2)
    with pytest.raises(ValueError, match="did you mean 'parallel'"):
        result.plot(kind="paralel")
    with pytest.raises(ValueError, match="cannot show 2 objectives"):
        result.plot(kind="3d")
    with pytest.raises(ValueError, match="no picture format"):
        result.plot(tmp_path / "front.docx")
