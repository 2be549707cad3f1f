import pickle

import numpy as np
import pytest
import torch

from torchpps.suites import SUITES, display_name, get_problem


def test_the_suites_hold_their_problems():
    sizes = {suite: len(names) for suite, names in SUITES.items()}
    assert sizes == {
        "lircmop": 14,
        "cf": 10,
        "mw": 14,
        "dascmop": 9,
        "cdtlz": 5,
        "doc": 9,
        "sdc": 15,
        "dcdtlz": 6,
        "rwmop": 21,
        "zdt": 5,
        "dtlz": 7,
        "wfg": 9,
    }


@pytest.mark.parametrize(
    ("given", "name"),
    [("LIR-CMOP7", "lircmop7"), ("C1-DTLZ1", "c1dtlz1"), (" das_cmop 9", "dascmop9")],
)
def test_names_ignore_case_and_punctuation(given, name):
    assert get_problem(given).name == name


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("lircmop7", "LIR-CMOP7"),
        ("dascmop1", "DAS-CMOP1"),
        ("c2dtlz2", "C2-DTLZ2"),
        ("dc1dtlz1", "DC1-DTLZ1"),
        ("dtlz1", "DTLZ1"),
        ("mw14", "MW14"),
        ("my_lircmop7", "my_lircmop7"),
    ],
)
def test_names_are_shown_as_papers_print_them(name, shown):
    assert display_name(name) == shown


@pytest.mark.parametrize(
    ("name", "options", "variables", "objectives"),
    [
        ("lircmop1", {}, 30, 2),
        ("lircmop13", {"variables": 3e2}, 300, 3),
        ("cf1", {}, 10, 2),
        ("cf10", {}, 10, 3),
        ("mw1", {}, 15, 2),
        ("mw8", {"objectives": 5}, 17, 5),
        ("dascmop7", {}, 30, 3),
        ("sdc15", {}, 30, 3),
        ("zdt1", {}, 30, 2),
        ("zdt6", {}, 10, 2),
        ("dtlz1", {}, 7, 3),
        ("dtlz7", {"objectives": 4}, 23, 4),
        ("dc3dtlz3", {}, 12, 3),
        ("wfg9", {"objectives": 5}, 14, 5),
        ("c1dtlz1", {}, 7, 3),
        ("c2dtlz2", {"objectives": 8}, 17, 8),
        ("c3dtlz4", {"objectives": 2, "variables": 9}, 9, 2),
    ],
)
def test_sizes(name, options, variables, objectives):
    problem = get_problem(name, **options)
    assert problem.variables == variables
    assert problem.evaluate(problem.upper).f.shape == (objectives,)
    assert problem.pareto_front().shape[1] == objectives


@pytest.mark.parametrize(
    ("name", "options", "variant"),
    [
        ("lircmop7", {"variables": 30}, ""),
        ("lircmop7", {"variables": 300}, "variables=300"),
        ("c1dtlz1", {"objectives": 5, "variables": 9}, "objectives=5"),
        ("c1dtlz1", {"objectives": 5, "variables": 7}, "objectives=5,variables=7"),
        ("dascmop1", {"difficulty": [0, 0.5, 0.5]}, ""),
        ("dascmop3", {"difficulty": 8}, ""),
        ("dascmop3", {"difficulty": 16}, "difficulty=(0.5,1.0,0.5)"),
        ("dascmop3", {"difficulty": np.array([0.5, 1, 0.5])}, "difficulty=(0.5,1.0,0.5)"),
    ],
)
def test_the_variant_depends_on_the_problem_and_not_its_spelling(name, options, variant):
    assert get_problem(name, **options)._variant == variant


@pytest.mark.parametrize(
    ("name", "options", "error", "message"),
    [
        ("lircmpo7", {}, ValueError, "did you mean 'lircmop7'"),
        ("LIR-CMOP15", {}, ValueError, "unknown problem 'LIR-CMOP15'"),
        ("ztd1", {}, ValueError, "did you mean 'zdt1'"),
        ("zdt5", {}, ValueError, "has zdt1, zdt2, zdt3, zdt4, zdt6. .*from_pymoo"),
        ("RWMOP22", {}, ValueError, "has rwmop1 to rwmop21. .*from_pymoo"),
        ("doc1", {"variables": 9}, ValueError, "no option 'variables'.* size is fixed"),
        ("sdc2", {"variables": 22}, ValueError, "at least 23"),
        ("wfg2", {"variables": 11}, ValueError, "pairs its distance variables.* use 12"),
        ("MW", {}, ValueError, "is a suite.*'mw1' to 'mw14'"),
        (7, {}, TypeError, "name must be"),
        ("lircmop7", {"varibles": 9}, TypeError, "did you mean 'variables'"),
        ("lircmop7", {"n_var": 9}, TypeError, "variables"),
        ("lircmop7", {"objectives": 3}, ValueError, "no option 'objectives'; it takes variables"),
        ("mw1", {"objectives": 3}, ValueError, "no option 'objectives'"),
        ("cf1", {"difficulty": 3}, ValueError, "no option 'difficulty'"),
        ("cf8", {"variables": 4}, ValueError, "variables of cf8 must be at least 5"),
        ("cf1", {"variables": 10.5}, ValueError, "whole number"),
        ("cf1", {"variables": True}, TypeError, "whole number"),
        ("c1dtlz1", {"objectives": 1}, ValueError, "objectives of c1dtlz1 must be at least 2"),
        ("mw4", {"objectives": 9, "variables": 9}, ValueError, "at least 10"),
        ("dascmop1", {"difficulty": 0}, ValueError, "1 to 16"),
        ("dascmop1", {"difficulty": 17}, ValueError, "1 to 16"),
        ("dascmop1", {"difficulty": (0.5, 0.5)}, ValueError, "three numbers"),
        ("dascmop1", {"difficulty": (0, 2, 0)}, ValueError, r"difficulty.*\[0, 1\]"),
        ("dascmop1", {"difficulty": "hard"}, TypeError, "difficulty"),
    ],
)
def test_refusals(name, options, error, message):
    with pytest.raises(error, match=message):
        get_problem(name, **options)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("lircmop7", {"variables": 11}),
        ("cf3", {}),
        ("mw4", {"objectives": 4}),
        ("dascmop2", {"difficulty": 12}),
        ("c3dtlz1", {}),
        ("sdc11", {"variables": 40}),
        ("wfg1", {}),
    ],
)
def test_a_used_problem_can_be_sent_to_another_process(name, options, device):
    problem = get_problem(name, **options)
    x = (0.3 * problem.upper).float().to(device)
    expected = problem.evaluate(x)
    copy = pickle.loads(pickle.dumps(problem))
    assert torch.equal(copy.evaluate(x).f, expected.f)
    assert torch.equal(copy.pareto_front(), problem.pareto_front())


@pytest.mark.parametrize("name", ["maf1", "UF1", "LSMOP1", "ctp2", "IMOP1", "ZXH_CF1", "tnk", ""])
def test_a_problem_that_is_not_built_in_gets_a_remedy_and_no_guess(name):
    with pytest.raises(ValueError, match=r"from_pymoo.*Problem\(function") as refusal:
        get_problem(name)
    assert "did you mean" not in str(refusal.value)


def test_changing_a_front_does_not_change_the_next():
    get_problem("cf1").pareto_front().zero_()
    assert get_problem("cf1").pareto_front().max() == 1
