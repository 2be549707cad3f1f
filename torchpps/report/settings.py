"""The settings that a paper must state, from each cell's own stored result."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torchpps.algorithms import base, get_algorithm
from torchpps.engine.budget import Schedule
from torchpps.problem.parameters import as_text
from torchpps.report.document import Cell, Section, Table, counted, listed
from torchpps.report.scores import Scores
from torchpps.results.result import Result
from torchpps.study.storage.folder import StudyFolder

_UNKNOWN = "?"
_MOST_PLACES = 20
# An algorithm's settings that have a column of their own.
_COLUMNS = ("name", "population", "archive")


class Setup(NamedTuple):
    """What one cell was run with. Any of its settings may be absent."""

    problem: str
    algorithm: str
    settings: Mapping[str, Any]
    objectives: int | None = None
    front_points: int | None = None

    @property
    def parameters(self) -> Mapping[str, Any]:
        return self.settings.get("algorithm") or {}

    @property
    def autograd(self) -> bool | None:
        """Whether a run used a backward pass. Before format 4, pps-auto did not record that."""
        name = self.parameters.get("name", "")
        former = {"pps-auto": None, "pps-gradient": True}.get(name, False)
        return self.settings.get("autograd", former)


def settings_section(folder: StudyFolder, setups: Sequence[Setup]) -> Section:
    if not setups:
        return Section("Settings")
    tables = [
        _algorithms(setups),
        _runs(setups),
        _problems(folder, setups),
        _points(folder, setups),
    ]
    return Section("Settings", tables=tables)


def advantages(setups: Sequence[Setup], scores: Scores) -> list[str]:
    """A sentence for each thing that some of the algorithms had, and others did not."""
    others = "the others did not" + ", as far as is known" * bool(scores.external)
    kinds = {
        f"used gradients from autograd, and {others}": [s for s in setups if s.autograd],
        "may have used gradients from autograd, which its release did not record": [
            setup for setup in setups if setup.autograd is None
        ],
        f"returned an archive of the best points ever met, and {others}": [
            setup for setup in setups if setup.parameters.get("archive")
        ],
    }
    everyone, notes = {algorithm for _, algorithm in scores.cells}, []
    for what, own in kinds.items():
        if (names := list(dict.fromkeys(s.algorithm for s in own))) and everyone != set(names):
            subjects = filter(None, [", ".join(names[:-1]), names[-1]])
            notes.append(f"{' and '.join(subjects)} {what}.")
    return notes


def setup_of(folder: StudyFolder, problem: str, algorithm: str, result: Result | None) -> Setup:
    if result is None:
        return Setup(problem, algorithm, {"algorithm": folder.manifest["algorithms"][algorithm]})
    front = result.scoring.true_front
    points = 0 if front is None else len(front)
    settings, objectives = result.settings, len(result.objective_names)
    settings["algorithm"] = _in_effect(settings, objectives)
    return Setup(problem, algorithm, settings, objectives, points)


def _in_effect(settings: Mapping[str, Any], objectives: int) -> dict[str, Any]:
    """The parameters, with the values that a built-in algorithm chose for those left open."""
    stated = dict(settings["algorithm"])
    try:
        parameters = {name: v for name, v in stated.items() if name not in ("name", "base")}
        algorithm = get_algorithm(stated.get("base", stated["name"]), **parameters)
        schedule = Schedule(algorithm, len(settings["variable_names"]), settings["evaluations"])
    except (KeyError, TypeError, ValueError):  # A user's own, or a rival.
        return stated
    chosen = base.unset_defaults(algorithm, schedule.generations, objectives)
    return stated | {name: round(v, 6) for name, v in chosen.items()}


def _problems(folder: StudyFolder, setups: Sequence[Setup]) -> Table:
    rows = []
    for problem in dict.fromkeys(setup.problem for setup in setups):
        own = {setup.algorithm: setup for setup in setups if setup.problem == problem}
        columns = (
            {a: len(s.settings.get("variable_names", ())) or None for a, s in own.items()},
            {a: s.objectives for a, s in own.items()},
            {a: s.settings.get("evaluations") for a, s in own.items()},
            {a: s.front_points for a, s in own.items()},
        )
        record = folder.manifest["problems"][problem]
        options = [f"{name}={_spelt(value)}" for name, value in record["options"].items()]
        stored = [s.settings["problem"] for s in own.values() if "problem" in s.settings]
        parameters = stored[0].get("parameters", {}) if stored else {}
        options += [f"{name}={as_text(value)}" for name, value in parameters.items()]
        texts = [_agreed({a: _count(n) for a, n in each.items()}, "for") for each in columns]
        rows.append([problem, *texts, ", ".join([record["name"], *options])])
    header = ["Problem", "Variables", "Objectives", "Evaluations", "Front", "Definition"]
    caption = (
        "Evaluations is the budget of each run. "
        "Front counts the points of the reference front that IGD and IGD+ are measured on."
    )
    return _table("problems", "Problems", caption, header, rows)


def _algorithms(setups: Sequence[Setup]) -> Table:
    rows = []
    for algorithm in dict.fromkeys(setup.algorithm for setup in setups):
        own = {setup.problem: setup.parameters for setup in setups if setup.algorithm == algorithm}
        values = {
            name: _agreed({p: _spelt(each[name]) for p, each in own.items() if name in each}, "on")
            for name in dict.fromkeys(name for each in own.values() for name in each)
        }
        kind, population, archive = (values.pop(name, _UNKNOWN) for name in _COLUMNS)
        archive = {"true": "yes", "false": "no"}.get(archive, archive)
        parameters = ", ".join(f"{name}={value}" for name, value in values.items())
        answers = {True: "yes", False: "no", None: _UNKNOWN}
        used = {s.problem: answers[s.autograd] for s in setups if s.algorithm == algorithm}
        rows.append([algorithm, kind, population, archive, _agreed(used, "on"), parameters])
    header = ["Algorithm", "Method", "Population", "Archive", "Autograd", "Parameters"]
    caption = (
        "With an archive, a run returns the best feasible points that it ever met; without one, "
        "those of its last population. A parameter that was left open shows the value in effect."
    )
    return _table("algorithms", "Algorithms", caption, header, rows)


def _runs(setups: Sequence[Setup]) -> Table:
    values: dict[str, dict[str, str]] = {}
    for setup in setups:
        settings = setup.settings
        own = {"seeds": _seeds(settings["seeds"])} if "seeds" in settings else {}
        own |= {k: _spelt(settings[k]) for k in ("dtype", "device", "compile") if k in settings}
        own |= {f"{name} version": str(v) for name, v in settings.get("versions", {}).items()}
        for name, text in own.items():
            values.setdefault(name, {})[f"{setup.algorithm} on {setup.problem}"] = text
    rows = [[name, _agreed(texts, "for")] for name, texts in values.items()]
    caption = "Each algorithm ran once from each seed on each problem."
    return _table("runs", "Runs", caption, ["Setting", "Value"], rows or [["seeds", _UNKNOWN]])


def _points(folder: StudyFolder, setups: Sequence[Setup]) -> Table:
    rows = []
    for problem in dict.fromkeys(setup.problem for setup in setups):
        point = folder.reference_point(problem)
        text = "none" if point is None else ", ".join(f"{value:z.6g}" for value in point.tolist())
        rows.append([problem, text])
    caption = "Every hypervolume of the study on a problem is measured from this point."
    header = ["Problem", "Reference point"]
    return _table("reference-points", "Reference points", caption, header, rows)


def _table(name: str, title: str, caption: str, header: list[str], rows: list[list[str]]) -> Table:
    groups = [[list(map(Cell, row))] for row in rows]
    problems = [row[0] for row in rows] if header[0] == "Problem" else []
    return Table(name, title, caption, header, groups, wraps=True, problems=problems)


def _agreed(texts: Mapping[str, str], preposition: str) -> str:
    """The text that all share, or else the usual one and the places of the others."""
    places: dict[str, list[str]] = {}
    for place, text in texts.items():
        if text != _UNKNOWN:
            places.setdefault(text, []).append(place)
    usual, *others = sorted(places, key=lambda text: -len(places[text])) or [_UNKNOWN]
    exceptions = [f"{text} {preposition} {listed(places[text], _MOST_PLACES)}" for text in others]
    return f"{usual} ({'; '.join(exceptions)})" if others else usual


def _count(number: int | None) -> str:
    return _UNKNOWN if number is None else f"{number:,}" if number else "none"


def _spelt(value: Any) -> str:
    if value is None:
        return "unset"
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _seeds(seeds: Sequence[int]) -> str:
    is_range = len(seeds) > 2 and list(seeds) == list(range(seeds[0], seeds[0] + len(seeds)))
    which = f"{seeds[0]} to {seeds[-1]}" if is_range else ", ".join(map(str, seeds))
    return f"{which} ({counted(len(seeds), 'run')})"
