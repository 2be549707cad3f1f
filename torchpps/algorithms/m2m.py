"""M2M (Liu, Gu and Zhang, 2014), and push and pull search within it (Fan et al.)."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchpps.algorithms.base import Algorithm, Context, State, box_of
from torchpps.algorithms.config import Config, Task, epsilon_among
from torchpps.algorithms.parameters import parameter
from torchpps.algorithms.push_pull import ImprovedEpsilon, stage_diagnostics
from torchpps.ops import allocation, epsilon, random, scaling, variation
from torchpps.ops.boxes import select_by_boxes
from torchpps.ops.points import Points, contenders, take, take_from
from torchpps.ops.ranking import survivors
from torchpps.ops.schedules import at_progress


class Memory(NamedTuple):
    ideal: Tensor
    stage: Any = None


@dataclass(frozen=True, kw_only=True)
class M2M(Algorithm):
    """Sub-populations in sub-regions of objective space, with feasible points always first.

    Attributes:
        regions: The paper's K: by default 10 for two objectives and 15 for more. It is lowered
            until each sub-population has two points.
        local_mating: How often a mate comes from a point's own sub-population.
        normalize: Make the search independent of each objective's unit and offset.
    """

    name: ClassVar[str] = "m2m"

    regions: int | None = parameter(None, least=1)
    local_mating: float = parameter(0.3, most=1)
    normalize: bool = True

    def layout(self, objectives: int) -> allocation.Regions:
        return allocation.make_regions(self._region_count(objectives), objectives, self.population)

    def _region_count(self, objectives: int) -> int:
        wanted = self.regions or (10 if objectives <= 2 else max(15, objectives))
        return min(wanted, self.population // 2)

    def _defaults(self, generations: int, objectives: int) -> dict[str, Any]:
        regions = self._region_count(objectives)
        return super()._defaults(generations, objectives) | {"regions": regions}

    def _configure(self, task: Task) -> Config:
        # A single region is ranked as a whole population.
        is_single = self._region_count(task.objectives) == 1
        return super()._configure(task)._replace(synchronizes=lambda phase: is_single)

    def init(self, first: Points, context: Context) -> tuple[Points, Memory]:
        return self._first_allocation(first, first.penalty, context), Memory(scaling.best(first.f))

    def ask(self, state: State, context: Context) -> tuple[Tensor, Tensor]:
        x = state.population.x
        _, points, variables = x.shape
        sites = variation.mutation_draws(points, variables)
        steps = points + sites
        u_local, u_mate, u_refill, u_bounce, u_site, u_sign, u_size = random.uniforms(
            context.key, [points] * 4 + [sites, steps, steps], x.dtype
        )
        draws = allocation.Draws(u_local, u_mate, u_bounce, u_site, u_sign)
        exponent = at_progress(context.progress, context.generations, variation.annealing_exponent)
        size = variation.power(u_size, exponent)
        mating = context.layout, self.local_mating
        return allocation.breed_in_regions(x, *mating, draws, size, box_of(context)), u_refill

    def tell(
        self, state: State, note: Tensor, children: Points, context: Context
    ) -> tuple[Points, Memory]:
        ideal = torch.minimum(state.memory.ideal, scaling.best(children.f))
        both, nothing = (state.population.values, children.values), torch.zeros_like(ideal[:, 0])
        chosen = allocation.reallocate(*both, ideal, nothing, self.normalize, context.layout, note)
        return take_from(state.population, children, chosen), Memory(ideal)

    def _first_allocation(self, first: Points, violation: Tensor, context: Context) -> Points:
        (u_refill,) = random.uniforms(context.key, [self.population], first.x.dtype, purpose=1)
        offsets = self._offsets(first.f, first, scaling.best(first.f))
        chosen = allocation.select_by_region(first.f, offsets, violation, context.layout, u_refill)
        return take(first, chosen)

    def _offsets(self, f: Tensor, population: Points, ideal: Tensor) -> Tensor:
        return scaling.offsets(f, population.f, ideal, self.normalize)


@dataclass(frozen=True, kw_only=True)
class PPSM2M(ImprovedEpsilon, M2M):
    """Push and pull search in an M2M decomposition: the paper's algorithm.

    Attributes:
        merge_at: The share of the run after which the sub-populations merge.
        box_size: The paper's e, the side of an epsilon-dominance box; 0 for plain dominance.
    """

    name: ClassVar[str] = "pps-m2m"

    merge_at: float = parameter(0.9, most=1)
    box_size: float = parameter(0.01)

    def _configure(self, task: Task) -> Config:
        config, last_split = super()._configure(task), self.merge_at * task.generations
        return config._replace(
            phase=lambda generation: "merged" if generation > last_split else "split",
            synchronizes=lambda phase: phase == "merged" or config.synchronizes(phase),
            epsilon=epsilon_among(self.diagnostics),
        )

    def init(self, first: Points, context: Context) -> tuple[Points, Memory]:
        stage = self._first_stage(first)
        violation = epsilon.relaxed(first.penalty, stage.epsilon)
        return self._first_allocation(first, violation, context), Memory(
            scaling.best(first.f), stage
        )

    def tell(
        self, state: State, note: Tensor, children: Points, context: Context
    ) -> tuple[Points, Memory]:
        parents, both = state.population, (state.population.values, children.values)
        rule = self._ceiling(context), self._rule(self.normalize)
        ideal, stage = epsilon.improved_stage(*both, state.memory.ideal, state.memory.stage, *rule)
        if context.phase == "split":
            chosen = allocation.reallocate(
                *both, ideal, stage.epsilon, self.normalize, context.layout, note
            )
        else:
            chosen = self._merged_choice(parents, children, stage.epsilon)
        return take_from(parents, children, chosen), Memory(ideal, stage)

    def _merged_choice(self, parents: Points, children: Points, allowed: Tensor) -> Tensor:
        f, penalty = contenders(parents, children)
        violation = epsilon.relaxed(penalty, allowed)
        if not self.box_size:
            return survivors(f, violation, self.population)
        # The ideal point can lie far inside the infeasible region, which would widen the boxes.
        own = self._offsets(f, parents, scaling.best(parents.f)) if self.normalize else f
        return select_by_boxes(own / self.box_size, violation, self.population)

    def diagnostics(self, memory: Memory) -> dict[str, Tensor]:
        return stage_diagnostics(memory.stage)
