"""The learned Pareto set as a module, and the function that fits one to results."""

import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchpps import validation
from torchpps.differentiable.geometry import as_row, by_name
from torchpps.differentiable.pareto_set.archive import Archive
from torchpps.differentiable.pareto_set.experts import Experts
from torchpps.differentiable.pareto_set.mixture import Mixture
from torchpps.differentiable.pareto_set.refinement import refine
from torchpps.differentiable.pareto_set.regression import draw_examples, regress
from torchpps.differentiable.pareto_set.scalarizing import on_simplex
from torchpps.differentiable.pareto_set.scaling import (
    ObjectiveScale,
    ParameterScale,
    ScaledProblem,
    VariableScale,
)
from torchpps.differentiable.pareto_set.training_data import (
    Fronts,
    check_function,
    checked_results,
    fronts_of,
)
from torchpps.differentiable.preflight import where_it_works
from torchpps.engine import devices
from torchpps.files.columns import default_objective_names
from torchpps.problem.gradients import recording_gradients
from torchpps.problem.problem import (
    Problem,
    discrete_variables,
    evaluate_at,
    repair_of,
    require_problem,
    require_torch_function,
)
from torchpps.problem.signs import checked_violation
from torchpps.results.designs import listed_weights
from torchpps.results.result import Result
from torchpps.results.run import Solutions


class ParetoSet(nn.Module):
    """A map from a preference and the problem's parameters to a design. See `learn_pareto_set`.

    `ParetoSet(problem)` is an empty one, which takes the `state_dict` of any that was fitted to
    the problem, and that one's dtype.
    """

    _defaults: Tensor  # The row of parameters for a query that gives none.

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        _check_problem(problem)
        self._problem = problem
        # Users save a `state_dict`, whose keys begin with these names.
        self._experts = Experts.empty()
        self._archive = Archive()
        self._variables = VariableScale(problem)
        self._inputs = ParameterScale()
        self._objectives = ObjectiveScale()
        self.register_buffer("_defaults", as_row(problem, problem.parameters))

    def forward(self, preferences: Any, **parameters: Any) -> Tensor:
        """Designs, `(..., variables)`, within the bounds and, if it can, the constraints.

        Args:
            preferences: Weights from 0 up, `(..., objectives)`, or a dict of one by each
                objective's name. A larger weight makes its objective better. Only ratios count.
            parameters: By name, one value for all points or one for each. One that is left out
                has the value that the results shared, or else the problem's.
        """
        weights, rows, batch = self._queries(preferences, parameters)
        return self._mixture().designs(weights, rows).view(*batch, self._problem.variables)

    def solutions(self, preferences: Any, **parameters: Any) -> Solutions:
        """The same designs as `x`, with their objectives `f` and their total `violation`.

        That is above 0 for each design that could not be made feasible.
        """
        weights, rows, batch = self._queries(preferences, parameters)
        x = self._mixture().designs(weights, rows)
        evaluation = evaluate_at(self._problem, x, by_name(self._problem, rows))
        parts = (x, evaluation.f, checked_violation(evaluation))
        return Solutions(*(values.reshape((*batch, *values.shape[1:])) for values in parts))

    def __repr__(self) -> str:
        return f"ParetoSet({self._problem.name!r}, networks={len(self._experts)})"

    def _mixture(self) -> Mixture:
        with torch.inference_mode(False):
            scaled = ScaledProblem(self._problem, self._variables)
        return Mixture(scaled, self._inputs, self._objectives, self._archive, self._experts)

    def _fit(self, fronts: Fronts, like: Tensor, steps: int, generator: torch.Generator) -> None:
        """The scales are fitted in float64, and the experts as `like` in dtype and device."""
        problem, rows, examples = self._problem, fronts.rows, draw_examples(fronts, generator)
        is_scalar = {k: torch.full_like(v, v.ndim == 0) for k, v in problem.parameters.items()}
        self._variables.fit(problem, examples.x)
        self._inputs.fit(rows, as_row(problem, is_scalar).bool())
        self._objectives.fit(self._inputs(rows), fronts.ideal, fronts.ranges)
        self._archive.fit(fronts, self._inputs(rows))
        self._defaults = rows[0].where((rows == rows[0]).all(0), self._defaults)
        self.to(like.dtype).to(like.device)

        mixture, rows = self._mixture(), rows.to(like)
        u = mixture.scaled.encode(examples.x.to(like))
        mixture.experts = regress(examples, u, self._inputs(rows), steps // 4, generator)
        refine(mixture, rows, steps - steps // 4, generator)
        self._experts = mixture.experts

    def _queries(
        self, preferences: Any, parameters: Mapping[str, Any]
    ) -> tuple[Tensor, Tensor, torch.Size]:
        """Checked weights and parameters with a row a point, and the shape of their batch."""
        if not len(self._experts):
            raise ValueError("this ParetoSet is empty; call load_state_dict, or learn_pareto_set")
        weights = self._weights(preferences)
        batch, pieces = weights.shape[:-1], by_name(self._problem, self._defaults)
        shapes = {name: values.shape for name, values in pieces.items()}
        for name, given in parameters.items():
            if name not in shapes:
                raise TypeError(validation.unknown_name("parameter", name, shapes))
            pieces[name] = self._as_tensor(f"the parameter {name}", given)
            batch = _with_parameter(batch, name, pieces[name].shape, shapes[name])
        count = math.prod(batch)
        columns = [
            pieces[name].expand((*batch, *shape)).reshape(count, math.prod(shape))
            for name, shape in shapes.items()
        ]
        weights = weights.expand(*batch, -1).reshape(count, weights.shape[-1])
        return weights, torch.cat([weights[:, :0].detach(), *columns], -1), batch

    def _weights(self, preferences: Any) -> Tensor:
        count = len(self._objectives.unit)
        names = self._problem.objective_names or default_objective_names(None, count)
        weights = self._as_tensor("preferences", listed_weights(preferences, names))
        if weights.shape[-1:] != (count,):
            raise ValueError(
                f"preferences has shape {tuple(weights.shape)}, expected (points, {count}): "
                "a weight for each objective"
            )
        largest = weights.amax(-1, keepdim=True)
        if (weights < 0).any() or (largest == 0).any():
            raise ValueError("preferences must be 0 or more, with a weight above 0 in each row")
        return on_simplex(weights / largest)

    def _as_tensor(self, name: str, given: Any) -> Tensor:
        like = self._defaults
        if isinstance(given, list | tuple) and any(isinstance(each, Tensor) for each in given):
            given = torch.stack(torch.broadcast_tensors(*(self._as_tensor(name, v) for v in given)))
        elif not isinstance(given, Tensor):
            try:
                given = torch.from_numpy(np.array(given, dtype=float))
            except (TypeError, ValueError):
                raise TypeError(f"{name} must be a number or an array, got {given!r}") from None
        values = given.to(like.dtype).to(like.device)
        if not values.isfinite().all():
            raise ValueError(f"{name} must be finite")
        return values

    def _load_from_state_dict(self, state: Mapping[str, Tensor], prefix: str, *others: Any) -> None:
        """Takes the shapes of `state` first, as the fit decides the number of experts."""
        own = dict(self.named_parameters()) | dict(self.named_buffers())
        if all(prefix + name in state for name in own):
            for name, what in (
                ("_variables.centre", "variables"),
                ("_defaults", "parameter values"),
            ):
                if (stored := len(state[prefix + name])) != len(own[name]):
                    raise ValueError(
                        f"the state_dict is of another problem: it has {stored} {what}, "
                        f"and {self._problem.name} has {len(own[name])}"
                    )
            if not len(self._experts):
                self.to(state[prefix + "_defaults"].dtype)
            for name, tensor in [*self.named_parameters(), *self.named_buffers()]:
                if tensor.shape != (shape := state[prefix + name].shape):
                    tensor.data, tensor.grad = tensor.new_empty(shape), None
        super()._load_from_state_dict(state, prefix, *others)


@validation.suggests_options
def learn_pareto_set(
    problem: Problem,
    results: Result | Iterable[Result],
    *,
    steps: int = 3_000,
    seed: int = 0,
    device: str | torch.device = "cpu",
) -> ParetoSet:
    """Fit a module that maps a preference and the problem's parameters to a design.

    It learns the results' designs, and is then refined through the problem's gradients, at
    parameters between theirs. `model(preferences, load=7)` gives designs in the results' dtype, and
    `model.solutions(...)` also tells which of them are feasible.

    Args:
        problem: Its function must be differentiable, and its variables real.
        results: One result, or one for each instance, as from `minimize_instances`. An instance
            without a feasible point is left out.
        steps: Steps of Adam. Three in four evaluate and differentiate 384 points.
        seed: The same seed gives the same model. Torch's global generator is not used.
        device: Where the model is fitted, and stays. "cpu" and "auto" give way to the device of
            the tensors that the function holds.
    """
    steps = validation.whole_number("steps", steps, least=4)
    generator = torch.Generator().manual_seed(validation.whole_number("seed", seed) % 2**63)
    with recording_gradients():
        model = ParetoSet(problem)
        listed = checked_results(problem, results)
        dtype = devices.DTYPES[listed[0].settings["dtype"]]
        fronts, place = fronts_of(problem, listed), devices.choose_device(device, dtype)
        check = functools.partial(check_function, problem, fronts, dtype)
        # The CPU is also the default, so it gives way as "auto" does.
        place, _ = where_it_works(check, problem, place, device in ("auto", "cpu"))
        model._fit(fronts, torch.empty(0, dtype=dtype, device=place), steps, generator)
    return model


def _check_problem(problem: Problem) -> None:
    """Refuses a problem whose designs cannot be moved along gradients."""
    require_problem(problem)
    if kinds := discrete_variables(problem):
        index = next(iter(kinds))
        raise ValueError(
            f"a learned Pareto set needs real variables, but {problem.variable_names[index]} is "
            f"{kinds[index]}; make it a parameter, or take designs from result.compromise(weights)"
        )
    require_torch_function(problem, "a learned Pareto set")
    if repair_of(problem) is not None:
        raise ValueError(
            "a learned Pareto set follows gradients, which know nothing of the problem's repair; "
            "state what the repair ensures as constraints"
        )
    if problem.linear_constraints:
        raise ValueError(
            "a learned Pareto set cannot keep its designs within linear_constraints; return them "
            "from the function as constraints, or take designs from result.compromise(weights)"
        )
    if problem.noisy:
        raise ValueError(
            "a learned Pareto set checks each design's constraints, which noise would decide; "
            "fix the function's random draws, and leave out noisy=True"
        )


def _with_parameter(batch: torch.Size, name: str, shape: torch.Size, own: torch.Size) -> torch.Size:
    """The batch that a parameter of this `shape` broadcasts with."""
    leading = len(shape) - len(own)
    try:
        if leading >= 0 and shape[leading:] == own:
            return torch.Size(np.broadcast_shapes(batch, shape[:leading]))
    except ValueError:
        pass
    raise ValueError(
        f"the parameter {name} has shape {tuple(shape)}, expected {tuple(own)} for all points "
        f"or {(*batch, *own)} for each"
    )
