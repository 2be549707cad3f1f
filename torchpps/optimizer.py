"""The optimization loop, in the user's hands."""

import copy
import hashlib
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpps import checks
from torchpps.algorithms import Algorithm, get_algorithm
from torchpps.engine import checkpoint as checkpoints
from torchpps.engine import devices, memory, reporting
from torchpps.engine.initial import starting_points
from torchpps.engine.schedule import Schedule
from torchpps.engine.search import Outcome, Proposal, Runs, Search
from torchpps.engine.space import Space
from torchpps.evaluation import Evaluation, Values, matched, violations
from torchpps.history import Snapshot, snapshots_of
from torchpps.ops.points import Points
from torchpps.problem import (
    Problem,
    check_objective_count,
    describe,
    known_front,
    require_torch_function,
    runs_outside_torch,
)
from torchpps.result import Result, Solutions, make_result
from torchpps.scoring import Scoring
from torchpps.storage import PathLike, writable
from torchpps.version import __version__


class _Moment(NamedTuple):
    """Replaced whole after each generation, so that Ctrl-C never finds it half updated."""

    generations: int
    runs: Runs
    snapshots: tuple[Snapshot, ...]
    scoring: Scoring


class Optimizer:
    """Runs `algorithm` on `problem` a generation at a time: `ask`, evaluate, `tell`, until `done`.

    Its arguments mean the same as in `minimize`. A `checkpoint` is resumed if it exists, and is
    written after every `tell`.
    """

    @checks.suggests_options
    def __init__(
        self,
        problem: Problem,
        algorithm: str | Algorithm = "pps-m2m",
        *,
        seeds: int | Iterable[int] = 30,
        evaluations: int = 300_000,
        device: str | torch.device = "auto",
        dtype: torch.dtype | str | None = None,
        compile: bool = False,
        initial: Any = None,
        checkpoint: PathLike | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(
                f"problem must be a Problem, got {type(problem).__name__}; "
                "see get_problem, Problem and Problem.from_pymoo"
            )
        if not (isinstance(algorithm, Algorithm) and hasattr(algorithm, "name")):
            algorithm = get_algorithm(algorithm)  # type: ignore[arg-type]
        self._problem, self._seeds = problem, checks.seed_list(seeds)
        budget = checks.whole_number("evaluations", evaluations, least=1)
        chosen = devices.choose_dtype(dtype)
        place = devices.choose_device(device, chosen)
        if chosen is None:
            is_wide = runs_outside_torch(problem) and place.type != "mps"
            chosen = torch.float64 if is_wide else torch.float32
        if max(algorithm._costs) > 1 and problem._function is not None:
            require_torch_function(problem, algorithm.name)
        size = memory.Size(len(self._seeds), algorithm.population, problem.variables, 2, chosen)
        memory.runs_at_once(size, place)

        self._known: Sequence[Tensor] = ()
        if initial is not None:
            self._known = starting_points(initial, problem, self._seeds, algorithm.population)
        self._schedule = Schedule(algorithm, budget)
        space = Space(problem, chosen, place)
        compiles = checks.flag("compile", compile)
        self._search = Search(algorithm, space, self._seeds, self._schedule, compiles)
        self._settings = {
            "problem": describe(problem),
            "algorithm": algorithm._describe(),
            "variable_names": list(problem.variable_names),
            "seeds": self._seeds,
            "evaluations": budget,
            "initial": _digest(self._known),
            "dtype": devices.dtype_name(chosen),
            "device": str(place),
            "compile": compiles,
            "versions": {"torchpps": __version__, "torch": str(torch.__version__)},
        }
        self._moment: _Moment | None = None
        self._asked: tuple[int, Proposal, Tensor] | None = None
        self._warned = False
        self._checkpoint = None if checkpoint is None else writable("checkpoint", checkpoint)
        if self._checkpoint is not None:
            self._resume(self._checkpoint)

    @property
    def done(self) -> bool:
        """Whether the budget has no room for another generation."""
        return self.generation >= self._schedule.generations

    @property
    def generation(self) -> int:
        """How many generations have been told, the first population included."""
        return self._moment.generations if self._moment else 0

    @property
    def evaluations_used(self) -> int:
        """What each run has used of its budget."""
        return self._schedule.evaluations(self.generation)

    @property
    def device(self) -> torch.device:
        return self._search.space.lower.device

    @property
    def settings(self) -> dict[str, Any]:
        """The same as the result's."""
        return copy.deepcopy(self._settings)

    @property
    def population(self) -> Solutions:
        """A copy of the working populations, feasible or not, with axes `(runs, points)`."""
        return self._in_user_terms(self._started().runs.state.population)

    def ask(self) -> Tensor:
        """The points to evaluate next, `(runs, points, variables)`; the same until `tell`."""
        with torch.set_grad_enabled(True):
            return self._pending()[1].clone()

    def tell(self, evaluation: Evaluation | Values) -> None:
        """Take the evaluation of the points that `ask` gave, with the same leading axes."""
        if self._asked is None or self._asked[0] != self.generation:
            raise ValueError("tell needs a call of ask before it")
        generation, proposal, x = self._asked
        with torch.enable_grad():
            evaluation = matched(evaluation, x)
            f = reporting.flip_maximized(evaluation.f, self._problem.maximize).mT
            outcome = Outcome(f, violations(evaluation), x, evaluation.eq is not None)
        if self._moment is None:
            scoring = self._prepare(f.shape[1])
            moment = _Moment(1, self._search.start(proposal.x, outcome), (), scoring)
        else:
            _check_widths(self._moment.runs, outcome)
            runs = self._search.advance(self._moment.runs, generation, proposal, outcome)
            moment = self._moment._replace(generations=generation + 1, runs=runs)
        self._moment = self._with_snapshot_if_due(moment)
        if self._checkpoint is not None:
            self._save(self._checkpoint)

    def result(self) -> Result:
        """The result. Before the budget is spent, it holds the best feasible points so far."""
        result = self._result()
        if not self._warned and (concerns := reporting.concerns(result)):
            self._warned = True
            warnings.warn(
                f"{self._problem.name}: {'; '.join(concerns)}", RuntimeWarning, stacklevel=2
            )
        return result

    def __repr__(self) -> str:
        return (
            f"Optimizer({self._search.algorithm.name} on {self._problem.name}, {len(self._seeds)} "
            f"seeds on {self.device}, generation {self.generation} of {self._schedule.generations})"
        )

    def _pending(self) -> tuple[Proposal, Tensor]:
        """This generation's proposal, and its points in the user's terms."""
        generation = self.generation
        if self.done:
            raise ValueError("the budget is spent, so there is nothing to ask; call result()")
        if self._asked is None or self._asked[0] != generation:
            if self._moment is None:
                proposal = self._search.first_proposal(self._known)
            else:
                proposal = self._search.propose(self._moment.runs, generation)
            x = self._search.space.decode(proposal.x)
            if self._schedule.differentiates(generation):
                x = x.clone().requires_grad_()
            self._asked = generation, proposal, x
        return self._asked[1:]

    def _started(self) -> _Moment:
        if self._moment is None:
            raise ValueError("nothing has been evaluated yet; call ask and tell first")
        return self._moment

    def _prepare(self, objectives: int) -> Scoring:
        problem = self._problem
        check_objective_count(problem, objectives)
        self._search.prepare(objectives)
        names = problem.objective_names or tuple(f"f{i + 1}" for i in range(objectives))
        stated = problem.reference_point
        point = None if stated is None else problem.lower.new_tensor(stated)
        scoring = Scoring(names, problem.maximize, known_front(problem), point)
        if scoring.true_front is not None:
            scoring.minimized(scoring.true_front, "front")
        return replace(scoring, reference_point=scoring.reference_for([]))

    def _reported(self, moment: _Moment, is_final: bool) -> Points:
        """The points that a result or a snapshot draws on."""
        state = moment.runs.state
        is_done = moment.generations == self._schedule.generations
        # Neither a start from known points nor a stop part-way may lose what has been found.
        keeps_best = self._known or (is_final and not is_done)
        if self._search.algorithm.archive or keeps_best:
            return self._search.best_so_far(state)
        return state.population

    def _snapshot(self, moment: _Moment, is_final: bool = False) -> Snapshot:
        used = self._schedule.evaluations(moment.generations)
        shown = self._reported(moment, is_final)
        return reporting.take_snapshot(
            self._search, moment.runs, shown, used, self._problem.maximize
        )

    def _with_snapshot_if_due(self, moment: _Moment) -> _Moment:
        if moment.generations - 1 not in self._schedule.snapshots:
            return moment
        return moment._replace(snapshots=(*moment.snapshots, self._snapshot(moment)))

    def _in_user_terms(self, points: Points) -> Solutions:
        return reporting.in_user_terms(points, self._search, self._problem.maximize)

    def _result(self) -> Result:
        moment, used = self._started(), self.evaluations_used
        state, snapshots = moment.runs.state, moment.snapshots
        if not self.done:
            earlier = (each for each in snapshots if each.evaluations < used)
            snapshots = (*earlier, self._snapshot(moment, is_final=True))
        sources = (self._reported(moment, is_final=True), state.archive, state.population)
        runs = reporting.make_runs(
            self._seeds,
            [self._in_user_terms(source) for source in sources],
            used,
            moment.runs.invalid_evaluations,
            moment.scoring,
        )
        return make_result(runs, self.settings, reporting.make_history(snapshots, moment.scoring))

    def _save(self, path: PathLike) -> None:
        moment = self._started()
        checkpoints.write(path, self._result(), moment.generations, moment.runs)

    def _resume(self, path: PathLike) -> None:
        stored = checkpoints.read(path, self._settings)
        if stored is None:
            return
        scoring = self._prepare(len(stored.result.objective_names))
        runs = checkpoints.restore_runs(path, stored, self._search)
        # The stored history ends with the best so far, which is not one of the regular snapshots.
        moment = _Moment(
            stored.generations, runs, snapshots_of(stored.result.history)[:-1], scoring
        )
        self._moment = self._with_snapshot_if_due(moment)


def _digest(points: Sequence[Tensor]) -> str | None:
    digest = hashlib.sha256()
    for each in points:
        digest.update(each.numpy().tobytes())
    return digest.hexdigest()[:16] if points else None


def _check_widths(runs: Runs, outcome: Outcome) -> None:
    before = runs.state.population.f.shape[1], runs.typical_miss.shape[2]
    now = outcome.f.shape[1], outcome.misses.shape[2]
    if now != before:
        raise ValueError(
            f"the evaluation has {now[0]} objectives and {now[1]} constraints, but earlier ones "
            f"had {before[0]} and {before[1]}; return the same ones every time"
        )
