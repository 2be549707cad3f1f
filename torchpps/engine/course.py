"""One optimization under way: its settings, its present moment, and its results."""

import copy
import functools
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple, cast

import moocore
import torch
from torch import Tensor

from torchpps import checks, kernels
from torchpps.algorithms import Algorithm, get_algorithm, hooks
from torchpps.engine import checkpoint as checkpoints
from torchpps.engine import devices, memory, reporting
from torchpps.engine.head_start import HeadStart, Kept, lead
from torchpps.engine.initial import starting_points
from torchpps.engine.outcome import Outcome, outcome_of
from torchpps.engine.repairing import repaired
from torchpps.engine.schedule import Schedule
from torchpps.engine.search import Proposal, Runs, Search
from torchpps.engine.slopes import may_have_slopes, slopes_are_true, slopes_at
from torchpps.engine.space import Space
from torchpps.files.record import Record
from torchpps.files.storage import PathLike
from torchpps.ops.points import Points
from torchpps.problem.evaluation import Evaluation, Values, matched
from torchpps.problem.outputs import OutputSpec, outputs_of
from torchpps.problem.problem import (
    Problem,
    check_objective_count,
    describe,
    function_of,
    known_front,
    repair_of,
    require_torch_function,
    runs_outside_torch,
)
from torchpps.results.history import Snapshot, make_history, snapshots_of, with_fronts
from torchpps.results.result import Result, make_result
from torchpps.results.run import Found, Outputs, Solutions, make_run, stored_outputs
from torchpps.results.scoring import Scoring
from torchpps.version import __version__


class Moment(NamedTuple):
    """Replaced whole after each generation, so that Ctrl-C never finds it half updated."""

    generations: int
    runs: Runs
    snapshots: tuple[Snapshot, ...]
    scoring: Scoring
    spec: OutputSpec | None  # Unknown after a checkpoint of format 1, until the next generation.
    sizes: Tensor  # Of the constraints, (runs, constraints).
    kept: Kept | None


class Asked(NamedTuple):
    """A generation that awaits its evaluation."""

    generation: int
    proposal: Proposal
    x: Tensor  # In the user's terms.
    leaf: Tensor  # What a gradient is taken by.
    due: list[Tensor]  # The start points among `x`.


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

        self._start: HeadStart | None = None
        if initial is not None:
            known = starting_points(initial, problem, self._seeds)
            self._start = HeadStart(known, self.schedule, algorithm.population)
        space = Space(problem, chosen, place)
        compiles = checks.flag("compile", compile)
        self.search = Search(algorithm, space, self._seeds, self.schedule, compiles)
        self.settings: dict[str, Any] = {
            "problem": describe(problem),
            "algorithm": hooks.describe(algorithm),
            "variable_names": list(problem.variable_names),
            "seeds": self._seeds,
            "evaluations": budget,
            "initial": self._start and self._start.digest,
            "dtype": devices.dtype_name(chosen),
            "device": str(place),
            "compile": compiles,
            "engine": self._engine(),
            "versions": {
                "torchpps": __version__,
                "torch": str(torch.__version__),
                "moocore": moocore.__version__,
            },
        }
        self._moment: Moment | None = None
        self._asked: Asked | None = None
        self.slopes_are_true = functools.cache(lambda: slopes_are_true(problem, space))
        self.record: Record | None = None
        self.concerns: dict[str, str] = {}  # By topic, beyond those that a result shows.

    @property
    def done(self) -> bool:
        return self.generation >= self.schedule.generations

    @property
    def generation(self) -> int:
        return self._moment.generations if self._moment else 0

    @property
    def evaluations_used(self) -> int:
        return self.schedule.evaluations(self.generation)

    def tell(self, evaluation: Evaluation | Values, is_matched: bool = False) -> None:
        """An evaluation `is_matched` if it comes untouched from the problem's `evaluate`."""
        asked, moment = self._asked, self._moment
        if asked is None or asked.generation != self.generation:
            raise ValueError("tell needs a call of ask before it")
        with torch.set_grad_enabled(asked.x.requires_grad):
            told = cast(Evaluation, evaluation) if is_matched else matched(evaluation, asked.x)
            spec = OutputSpec.of(told)
            if moment is not None and not _fits(moment, spec):
                if moment.spec is not None and _violation(told).isinf().all():
                    told, spec = moment.spec.failure(asked.x), moment.spec
                else:
                    moment, asked = self._begun_again(moment, asked, spec)
        self._moment = self._after(moment, asked, told, spec)

    def pending(self) -> tuple[Proposal, Tensor]:
        """This generation's proposal, and its points in the user's terms."""
        if self.done:
            raise ValueError("the budget is spent, so there is nothing to ask; call result()")
        if self._asked is None or self._asked.generation != self.generation:
            self._asked = self._ask(self._moment)
        return self._asked.proposal, self._asked.x

    def _ask(self, moment: Moment | None) -> Asked:
        search, space = self.search, self.search.space
        generation, kept = (0, None) if moment is None else (moment.generations, moment.kept)
        due = self._start.due(generation, kept) if self._start else []
        if moment is None:
            proposal = search.first_proposal()
        elif due:  # Start points may need every place.
            proposal = search.propose(moment.runs, generation)
        else:
            proposal = search.with_slopes(
                moment.runs, generation, self.slopes_at, self.slopes_are_true
            )
        x = space.decode(proposal.x)
        if due:
            searched, x = lead(due, space, proposal.x, x)
            proposal = proposal._replace(x=searched)
        if (repair := repair_of(self.problem)) is not None:
            is_checked = not generation or x.device.type == "cpu"  # An accelerator is not read.
            mended = repaired(self.problem, repair, space, x, is_checked)
            proposal = proposal._replace(x=proposal.x.where(mended == x, space.encode(mended)))
            x = mended
        x, leaf = space.with_graph(x) if self.schedule.differentiates(generation) else (x, x)
        return Asked(generation, proposal, x, leaf, due)

    def slopes_at(self, x: Tensor) -> Tensor | None:
        return slopes_at(x, self.problem, self.search.space)

    def _outcome(self, told: Evaluation, x: Tensor, leaf: Tensor) -> Outcome:
        space = self.search.space
        with torch.set_grad_enabled(x.requires_grad):
            carried = space.carry(x) if space.carried else None
            return outcome_of(told, leaf, self.problem.maximize, carried)

    def usual_outcome(self, told: Evaluation, x: Tensor, leaf: Tensor) -> Outcome | None:
        """None unless the function has returned the same things as before."""
        return self._outcome(told, x, leaf) if _fits(self.started(), OutputSpec.of(told)) else None

    def arrive(self, generations: int, runs: Runs) -> None:
        """Takes over runs that have been advanced elsewhere, past no snapshot."""
        self._moment = self.started()._replace(generations=generations, runs=runs)

    def _after(
        self, moment: Moment | None, asked: Asked, told: Evaluation, spec: OutputSpec
    ) -> Moment:
        search, (generation, proposal, x, leaf, due) = self.search, asked
        outcome = self._outcome(told, x, leaf)
        if moment is None:
            scoring = self._scoring(spec.objectives)
            sizes = reporting.usual_sizes(outcome.constraints, max(map(len, due), default=0))
            runs = search.start(proposal.x, outcome, may_have_slopes(self.problem))
            moment = Moment(1, runs, (), scoring, spec, sizes, None)
        else:
            runs = search.advance(moment.runs, generation, proposal, outcome)
            moment = moment._replace(generations=generation + 1, runs=runs, spec=spec)
        if due and self._start:
            values = x, told.f, _violation(told), outputs_of(told)
            found = Found(*(v.detach().cpu() for v in values))
            kept = self._start.keep(moment.kept, due, found, spec, moment.scoring)
            scoring = self._start.scoring(moment.scoring, kept, self.problem.noisy)
            sizes = self._start.sizes(moment.sizes, kept)
            moment = moment._replace(scoring=scoring, sizes=sizes, kept=kept)
        return self._with_snapshot_if_due(moment)

    def _begun_again(self, moment: Moment, asked: Asked, spec: OutputSpec) -> tuple[Moment, Asked]:
        """Failed points do not show what a function returns, so they are told again in `spec`."""
        points = self.schedule.first + (asked.generation - 1) * self.schedule.children
        if (moment.runs.invalid_evaluations < points).any():
            before = (
                moment.spec or f"{len(moment.scoring.objective_names)} objectives and no extras"
            )
            raise ValueError(
                f"the evaluation has {spec}, but earlier ones had {before}; "
                "return the same ones every time"
            )
        again = None
        for _ in range(asked.generation):
            failed = self._ask(again)
            with torch.enable_grad():
                nothing = spec.failure(failed.x)
            again = self._after(again, failed, nothing, spec)
        assert again is not None
        proposal = self._ask(again).proposal._replace(x=asked.proposal.x)
        return again, asked._replace(proposal=proposal)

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
        keeps_best = self._start or (is_final and not is_done)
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

    def population(self) -> Solutions:
        points = self.started().runs.state.population
        return Solutions(
            *reporting.in_user_terms(points, self.search, self.problem.maximize, None)[:3]
        )

    def result(self) -> Result:
        moment, used = self.started(), self.evaluations_used
        state, snapshots, spec = moment.runs.state, moment.snapshots, moment.spec
        if not self.done:
            earlier = (each for each in snapshots if each.evaluations < used)
            snapshots = (*earlier, self._snapshot(moment, is_final=True))
        sources = [
            reporting.in_user_terms(source, self.search, self.problem.maximize, spec)
            for source in (self._reported(moment, is_final=True), state.archive, state.population)
        ]
        bests = reporting.best_of_runs(sources, moment.scoring)
        if self._start and (kept := moment.kept):
            bests = [self._start.merged(*each, kept, moment.scoring) for each in enumerate(bests)]
        facts = self._seeds, bests, moment.runs.invalid_evaluations.tolist(), moment.sizes.cpu()
        runs = [
            make_run(
                seed, Solutions(*best[:3]), used, invalid, spec and Outputs(spec, best[3], size)
            )
            for seed, best, invalid, size in zip(*facts, strict=True)
        ]
        if moment.kept:
            snapshots = (*snapshots[:-1], with_fronts(snapshots[-1], [run.f for run in runs]))
        history = make_history(snapshots, moment.scoring)
        self.settings["engine"] = self._engine()
        return make_result(runs, copy.deepcopy(self.settings), history, self.record)

    def _engine(self) -> str:
        """What takes the algorithm's steps."""
        if self.search.steps.compiled:
            return "compiled"
        return (
            "kernels" if self.search.space.lower.is_cpu and kernels.are_running() else "tensor ops"
        )

    def heeds_constraints(self) -> bool:
        """Whether no run still forgives a violation, as one does while it pushes or pulls."""
        runs = self.started().runs
        epsilon = self.search.algorithm.diagnostics(runs.state.memory).get("epsilon")
        return epsilon is None or not runs.typical_miss.shape[2] or not epsilon.any()

    def save(self, path: PathLike) -> None:
        moment = self.started()
        facts = {"generations": moment.generations, "has_autograd": self.search.has_autograd}
        checkpoints.write(path, self.result(), facts, moment.runs, moment.kept)

    def resume(self, path: PathLike) -> None:
        stored = checkpoints.read(path, self.settings)
        if stored is None:
            return
        scoring = self._scoring(len(stored.result.objective_names))
        if self._start:
            scoring = self._start.scoring(scoring, stored.kept, self.problem.noisy)
        if stored.generations == 1:  # The trial of the slopes is still to be paid for.
            stored = stored._replace(has_autograd=may_have_slopes(self.problem))
        runs = checkpoints.restore_runs(path, stored, self.search)
        spec, sizes = None, runs.typical_miss[:, 0]
        if outputs := [each for run in stored.result if (each := stored_outputs(run))]:
            spec, sizes = outputs[0].spec, torch.stack([each.sizes for each in outputs])
        # The stored history ends with the best so far, which is not one of the regular snapshots.
        snapshots = snapshots_of(stored.result.history)[:-1]
        moment = Moment(stored.generations, runs, snapshots, scoring, spec, sizes, stored.kept)
        self._moment = self._with_snapshot_if_due(moment)


def _violation(told: Evaluation) -> Tensor:
    """Infinite for an invalid point."""
    return told.violation.masked_fill(~told.f.isfinite().all(-1), torch.inf)


def _fits(moment: Moment, spec: OutputSpec) -> bool:
    if moment.spec is not None:
        return spec.has_columns_of(moment.spec)
    counts = len(moment.scoring.objective_names), moment.sizes.shape[1], ()
    return (spec.objectives, len(spec.constraints), spec.extras) == counts
