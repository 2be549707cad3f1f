"""One optimization under way: its settings, its present moment, and its results."""

import copy
import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpps import checks
from torchpps.algorithms import Algorithm, get_algorithm, hooks
from torchpps.engine import checkpoint as checkpoints
from torchpps.engine import devices, memory, reporting
from torchpps.engine.initial import starting_points
from torchpps.engine.outcome import Outcome, outcome_of
from torchpps.engine.schedule import Schedule
from torchpps.engine.search import Proposal, Runs, Search
from torchpps.engine.space import Space
from torchpps.files.storage import PathLike
from torchpps.ops.points import Points
from torchpps.problem.evaluation import Evaluation, Values, matched
from torchpps.problem.problem import (
    Problem,
    check_objective_count,
    describe,
    function_of,
    known_front,
    require_torch_function,
    runs_outside_torch,
)
from torchpps.results.history import Snapshot, make_history, snapshots_of
from torchpps.results.result import Result, make_result
from torchpps.results.run import Solutions
from torchpps.results.scoring import Scoring
from torchpps.version import __version__


class Moment(NamedTuple):
    """Replaced whole after each generation, so that Ctrl-C never finds it half updated."""

    generations: int
    runs: Runs
    snapshots: tuple[Snapshot, ...]
    scoring: Scoring


class Course:
    """What `Optimizer` and `minimize` drive. Its arguments are theirs, and are checked here."""

    def __init__(
        self,
        problem: Problem,
        algorithm: str | Algorithm,
        seeds: int | Iterable[int],
        evaluations: int,
        device: str | torch.device,
        dtype: torch.dtype | str | None,
        compile: bool,
        initial: Any,
    ) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(
                f"problem must be a Problem, got {type(problem).__name__}; "
                "see get_problem, Problem and Problem.from_pymoo"
            )
        if not isinstance(algorithm, Algorithm):
            algorithm = get_algorithm(algorithm)
        hooks.require_steps(algorithm)
        self.problem, self._seeds = problem, checks.seed_list(seeds)
        budget = checks.whole_number("evaluations", evaluations, least=1)
        chosen = devices.choose_dtype(dtype)
        place = devices.choose_device(device, chosen)
        if chosen is None:
            is_wide = runs_outside_torch(problem) and place.type != "mps"
            chosen = torch.float64 if is_wide else torch.float32
        if max(hooks.Hooks(algorithm).costs) > 1 and function_of(problem) is not None:
            require_torch_function(problem, algorithm.name)
        points = max(algorithm.population, *algorithm.batch_sizes(problem.variables, budget))
        size = memory.Size(len(self._seeds), points, problem.variables, 2, chosen)
        memory.runs_at_once(size, place)
        self.schedule = Schedule(algorithm, problem.variables, budget)

        self._known: Sequence[Tensor] = ()
        if initial is not None:
            self._known = starting_points(initial, problem, self._seeds, self.schedule.first)
        space = Space(problem, chosen, place)
        compiles = checks.flag("compile", compile)
        self.search = Search(algorithm, space, self._seeds, self.schedule, compiles)
        self.settings: dict[str, Any] = {
            "problem": describe(problem),
            "algorithm": hooks.describe(algorithm),
            "variable_names": list(problem.variable_names),
            "seeds": self._seeds,
            "evaluations": budget,
            "initial": _digest(self._known),
            "dtype": devices.dtype_name(chosen),
            "device": str(place),
            "compile": compiles,
            "versions": {"torchpps": __version__, "torch": str(torch.__version__)},
        }
        self._moment: Moment | None = None
        self._asked: tuple[int, Proposal, Tensor] | None = None

    @property
    def done(self) -> bool:
        return self.generation >= self.schedule.generations

    @property
    def generation(self) -> int:
        return self._moment.generations if self._moment else 0

    @property
    def evaluations_used(self) -> int:
        return self.schedule.evaluations(self.generation)

    def tell(self, evaluation: Evaluation | Values) -> None:
        if self._asked is None or self._asked[0] != self.generation:
            raise ValueError("tell needs a call of ask before it")
        generation, proposal, x = self._asked
        with torch.set_grad_enabled(x.requires_grad):
            outcome = outcome_of(matched(evaluation, x), x, self.problem.maximize)
        if self._moment is None:
            scoring = self._scoring(outcome.f.shape[1])
            self.search.prepare(outcome.f.shape[1], outcome.misses.shape[2])
            moment = Moment(1, self.search.start(proposal.x, outcome), (), scoring)
        else:
            _check_widths(self._moment.runs, outcome)
            runs = self.search.advance(self._moment.runs, generation, proposal, outcome)
            moment = self._moment._replace(generations=generation + 1, runs=runs)
        self._moment = self._with_snapshot_if_due(moment)

    def pending(self) -> tuple[Proposal, Tensor]:
        """This generation's proposal, and its points in the user's terms."""
        generation = self.generation
        if self.done:
            raise ValueError("the budget is spent, so there is nothing to ask; call result()")
        if self._asked is None or self._asked[0] != generation:
            if self._moment is None:
                proposal = self.search.first_proposal(self._known)
            else:
                proposal = self.search.propose(self._moment.runs, generation)
            x = self.search.space.decode(proposal.x)
            if self.schedule.differentiates(generation):
                x = x.clone().requires_grad_()
            self._asked = generation, proposal, x
        return self._asked[1:]

    def started(self) -> Moment:
        if self._moment is None:
            raise ValueError("nothing has been evaluated yet; call ask and tell first")
        return self._moment

    def _scoring(self, objectives: int) -> Scoring:
        problem = self.problem
        check_objective_count(problem, objectives)
        names = problem.objective_names or tuple(f"f{i + 1}" for i in range(objectives))
        stated = problem.reference_point
        point = None if stated is None else problem.lower.new_tensor(stated)
        scoring = Scoring(names, problem.maximize, known_front(problem), point)
        if scoring.true_front is not None:
            scoring.minimized(scoring.true_front, "front")
        return replace(scoring, reference_point=scoring.reference_for([]))

    def _reported(self, moment: Moment, is_final: bool) -> Points:
        """The points that a result or a snapshot draws on."""
        state = moment.runs.state
        is_done = moment.generations == self.schedule.generations
        # Neither a start from known points nor a stop part-way may lose what has been found.
        keeps_best = self._known or (is_final and not is_done)
        if self.search.algorithm.archive or keeps_best:
            return self.search.best_so_far(state)
        return state.population

    def _snapshot(self, moment: Moment, is_final: bool = False) -> Snapshot:
        used = self.schedule.evaluations(moment.generations)
        shown = self._reported(moment, is_final)
        return reporting.take_snapshot(self.search, moment.runs, shown, used, self.problem.maximize)

    def _with_snapshot_if_due(self, moment: Moment) -> Moment:
        if moment.generations - 1 not in self.schedule.snapshots:
            return moment
        return moment._replace(snapshots=(*moment.snapshots, self._snapshot(moment)))

    def in_user_terms(self, points: Points) -> Solutions:
        return reporting.in_user_terms(points, self.search, self.problem.maximize)

    def result(self) -> Result:
        moment, used = self.started(), self.evaluations_used
        state, snapshots = moment.runs.state, moment.snapshots
        if not self.done:
            earlier = (each for each in snapshots if each.evaluations < used)
            snapshots = (*earlier, self._snapshot(moment, is_final=True))
        sources = (self._reported(moment, is_final=True), state.archive, state.population)
        runs = reporting.make_runs(
            self._seeds,
            [self.in_user_terms(source) for source in sources],
            used,
            moment.runs.invalid_evaluations,
            moment.scoring,
        )
        history = make_history(snapshots, moment.scoring)
        return make_result(runs, copy.deepcopy(self.settings), history)

    def save(self, path: PathLike) -> None:
        moment = self.started()
        checkpoints.write(path, self.result(), moment.generations, moment.runs)

    def resume(self, path: PathLike) -> None:
        stored = checkpoints.read(path, self.settings)
        if stored is None:
            return
        scoring = self._scoring(len(stored.result.objective_names))
        runs = checkpoints.restore_runs(path, stored, self.search)
        # The stored history ends with the best so far, which is not one of the regular snapshots.
        moment = Moment(stored.generations, runs, snapshots_of(stored.result.history)[:-1], scoring)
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
