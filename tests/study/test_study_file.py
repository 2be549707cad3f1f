import pytest

import torchpps as tp
from torchpps.study.entries import Recipe
from torchpps.study.script import read_script
from torchpps.study.study_file import read_study


def test_suites_sweeps_and_files_expand_to_labels(bench):
    study = read_study(
        bench.write(
            problems="""["cf", "LIR-CMOP7", "gated.py", {name = "mw1", variables = [10, 20]},
                {name = "dascmop1", options = {difficulty = [0.25, 0, 0]}, label = "easy"},
                {name = "dascmop2", difficulty = [1, 2, 3]}]""",
            algorithms="""["NSGA-II-CDP", {name = "m2m", parameters = {regions = 3}, label = "K3"},
                {name = "pps-m2m", population = 50, regions = [1, 5], push = [true, false]}]""",
            seeds=3,
            first_seed=1000,
            evaluations="3e5",
        )
    )
    assert list(study.problems) == [
        *(f"cf{number}" for number in range(1, 11)),
        *("lircmop7", "gated", "mw1 variables=10", "mw1 variables=20", "easy"),
        *(f"dascmop2 difficulty={number}" for number in (1, 2, 3)),
    ]
    assert study.problems["mw1 variables=20"].build().variables == 20
    assert study.algorithms == {
        "nsga2-cdp": tp.NSGA2CDP(),
        "K3": tp.M2M(regions=3),
        "pps-m2m regions=1 push=true": tp.PPSM2M(population=50, regions=1),
        "pps-m2m regions=1 push=false": tp.PPSM2M(population=50, regions=1, push=False),
        "pps-m2m regions=5 push=true": tp.PPSM2M(population=50, regions=5),
        "pps-m2m regions=5 push=false": tp.PPSM2M(population=50, regions=5, push=False),
    }
    assert study.settings["seeds"] == [1000, 1001, 1002]
    assert study.settings["evaluations"] == 300_000
    assert len(study.cells) == 18 * 6


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_any_unicode_encoding_reads_the_same(bench, encoding, newline):
    file = bench.write(problems='[{name = "lircmop2", label = "Größe"}]')
    file.write_text(file.read_text("utf-8"), encoding, newline=newline)
    study = read_study(file)
    assert (list(study.problems), study.settings["evaluations"]) == (["Größe"], 120)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"evaluation": 5}, "unknown key 'evaluation'; did you mean 'evaluations'"),
        ({"seeds": None}, "seeds is missing"),
        ({"seeds": "[1, 1]"}, "seeds repeats 1"),
        ({"seeds": "[1]", "first_seed": 5}, "first_seed goes with a count"),
        ({"evaluations": 10}, "pps-m2m on lircmop2: evaluations=10 is less than one population"),
        ({"evaluations": "300,000"}, "without commas"),
        ({"evaluations": 100.5}, "evaluations must be a whole number"),
        ({"problems": "[]"}, "problems is empty"),
        ({"problems": "[7]"}, "each of problems must be a name"),
        ({"problems": '["lircmp7"]'}, "did you mean 'lircmop7'"),
        ({"problems": '["lircmp"]'}, "did you mean 'lircmop'"),
        ({"problems": '["gate.py"]'}, "gated.py"),
        ({"problems": '[{name = "gated.py", variables = 3}]'}, "for built-in problems"),
        ({"problems": '["lircmop", "lircmop3"]'}, "'lircmop3' twice"),
        ({"problems": "[\u201clircmop\u201d]"}, "straight quotes"),
        ({"algorithms": '["pps-m2n"]'}, "did you mean 'pps-m2m'"),
        ({"algorithms": '[{name = "m2m", region = 2}]'}, "did you mean 'regions'"),
        ({"algorithms": '[{name = "m2m", lable = "a"}]'}, "did you mean 'label'"),
        ({"algorithms": '[{name = "m2m", seeds = 2}]'}, "above any [[table]]"),
        ({"algorithms": '[{name = "m2m", regions = []}]'}, "regions is an empty list"),
        ({"algorithms": '[{name = "m2m", local_mating = 2}]'}, "m2m: local_mating must be"),
        ({"algorithms": '["m2m", {name = "m2m", regions = 2}]'}, "its own label"),
        ({"algorithms": '[{name = "m2m", label = "a\\nb"}]'}, "one line of text"),
        ({"device": '"gpu"'}, "unknown device 'gpu'"),
        ({"dtype": '"float16"'}, "dtype must be"),
        ({"compile": '"yes"'}, "compile must be"),
    ],
)
def test_a_bad_file_gets_one_line_and_no_folder(bench, capsys, changes, message):
    bench.write(**changes)
    assert bench.run() == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not bench.out.exists()


def test_shipped_studies_are_valid_and_eager(root):
    studies = {
        file.stem: read_study(file, device="cpu") for file in root.glob("experiments/*.toml")
    }
    paper = studies["paper"]
    assert len(paper.cells) * len(paper.settings["seeds"]) == 2940
    assert not any(getattr(each, "normalize", False) for each in paper.algorithms.values())
    assert not any(cell.compile for study in studies.values() for cell in study.cells)


def test_auto_compiles_only_where_much_work_shares_shapes(bench):
    file = bench.write(problems='["lircmop"]', seeds=30, evaluations="6e6")
    compiled = [cell.problem for cell in read_study(file).cells if cell.compile]
    assert compiled == [f"lircmop{number}" for number in range(1, 13)]  # Those of two objectives.
    assert all(cell.compile for cell in read_study(bench.write(compile="true")).cells)


def test_cells_that_share_a_compilation_are_neighbours(bench):
    file = bench.write(problems='["lircmop1", "lircmop13", "lircmop2"]')
    assert [cell.problem for cell in read_study(file).cells] == [
        "lircmop1",
        "lircmop2",
        "lircmop13",
    ]


def test_a_problem_is_built_from_the_source_that_was_read(bench):
    file = bench.path / "gated.py"
    recipe = Recipe("gated", {}, read_script(file, "problem"))
    file.write_text(file.read_text().replace("[1, 1]", "[9, 9]"))
    assert recipe.build().upper.tolist() == [1, 1]
    file.unlink()  # As on a machine that does not share the disk.
    assert recipe.build().upper.tolist() == [1, 1]
