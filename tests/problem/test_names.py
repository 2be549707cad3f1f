"""Variables and objectives by name, and options that are partly numbers."""

import warnings

import pytest
from pymoo.core.problem import ElementwiseProblem
from pymoo.core.variable import Choice

import torchpps as tp

NAMES = {"variable_names": ["a", "b", "c"], "objective_names": ["cost", "gain"]}


def problem(**options):
    return tp.Problem(None, [1] * 3, [9] * 3, **options)


def test_names_stand_for_indices():
    named = problem(maximize=["gain"], integers=["b", 0], log=["b"], choices={"c": [2, 3]}, **NAMES)
    assert (named.maximize, named.integers, named.log) == ((1,), (0, 1), (1,))
    assert named.choices == {2: (2, 3)}
    default = problem(maximize=["f2"], integers=["x2"])
    assert (default.maximize, default.integers) == ((1,), (2,))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"maximize": ["gian"], **NAMES}, "maximize: .*did you mean 'gain'"),
        ({"maximize": ["gain"]}, "give objective_names"),
        ({"log": ["d"], **NAMES}, "log: unknown name 'd'"),
        ({"choices": {"a": [1, 2], 0: [3, 4]}, **NAMES}, "both by name and by index"),
    ],
)
def test_a_wrong_name_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        problem(**options)


def test_numbers_among_other_options_give_one_warning():
    with pytest.warns(UserWarning, match=r"position \(0 to 2\) and not its value") as caught:
        mixed = problem(choices={0: [None, 5, 10]})
    assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        assert problem(choices={0: ["None", "5", "10"]}).choices == mixed.choices


@pytest.mark.filterwarnings("error")
def test_a_pymoo_problem_gets_its_own_options_and_so_no_warning():
    class Tree(ElementwiseProblem):
        def _evaluate(self, x, out):
            out["F"] = x["depth"] or -1

    tree = Tree(vars={"depth": Choice(options=[None, 5, 10])})
    assert tp.Problem.from_pymoo(tree).evaluate([[0], [2]]).f.tolist() == [[-1], [10]]
    assert tp.Problem.from_pymoo(tree, choices={"depth": ["None", "5"]}).upper.tolist() == [1]
