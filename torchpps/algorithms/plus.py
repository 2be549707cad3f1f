"""PPS+: push and pull search in which children compete only in their own direction."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchpps.algorithms.base import Context, State, parameter
from torchpps.algorithms.push_pull import PushPull, stage_diagnostics
from torchpps.ops import decomposition, epsilon, lookup, random, scaling, variation
from torchpps.ops.archive import choose_parents, member_count
from torchpps.ops.directions import simplex_weights
from torchpps.ops.points import Points, join, take, take_rows


class Layout(NamedTuple):
    mating_pools: Tensor
    subproblems: decomposition.Subproblems
    tree: lookup.WeightTree


class Memory(NamedTuple):
    ideal: Tensor
    stage: epsilon.Stage


@dataclass(frozen=True, kw_only=True)
class PPSPlus(PushPull):
    """Our own push and pull search: the best front for a budget, without gradients.

    Attributes:
        neighbours: The size of the neighbourhoods in which points mate.
        rivals: How many sub-problems around its own direction a child competes for.
        archive_mating: The share of children that the archive breeds by the end of a run.
        coordinate_share: The share of children that change only a few variables.
        small_step_share: The share whose difference vector is scaled far down.
    """

    name: ClassVar[str] = "pps-plus"

    population: int = parameter(300, least=4)
    archive: bool = True
    cp: float = parameter(6.0, above=True)
    neighbours: int = parameter(20, least=2)
    rivals: int = parameter(4, least=1)
    archive_mating: float = parameter(0.6, most=1)
    coordinate_share: float = parameter(0.3, most=1)
    small_step_share: float = parameter(0.3, most=1)
    mut: float = parameter(0.15)
    latest: float = parameter(0.35)
    lim: int = parameter(2)
    fl: float = parameter(0.3)
    fh: float = parameter(0.9)
    loc: float = parameter(0.9)
    scaled: bool = True

    def _layout(self, objectives: int) -> Layout:
        size = self.population
        return Layout(
            decomposition.make_subproblems(size, objectives, min(self.neighbours, size)).pools,
            decomposition.make_subproblems(size, objectives, min(self.rivals, size)),
            lookup.make_weight_tree(simplex_weights(size, objectives)),
        )

    def _penalty(self, misses: Tensor, violation: Tensor, typical: Tensor) -> Tensor:
        if not self.scaled:
            return violation
        # The floor keeps a tiny miss of a huge constraint from rounding to feasible.
        return (misses / typical).sum(-1).clamp(min=violation.detach().sign() * 1e-30)

    def _init(self, first: Points, context: Context) -> tuple[Points, Any]:
        return first, Memory(scaling.best(first.f), self._first_stage(first, context))

    def _ask(self, state: State, context: Context) -> tuple[Tensor, Any]:
        x = state.population.x
        _, points, variables = x.shape
        (
            u_local,
            u_pool,
            u_first,
            u_second,
            u_turn,
            u_source,
            u_member,
            u_reach,
            u_kind,
            u_f,
            u_cr,
            u_var,
            u_step,
            u_wide,
            u_mut,
            u_cross,
            u_g,
        ) = random.uniforms(context.key, [points] * 17, x.dtype)
        is_coord = u_kind < self.coordinate_share
        members = member_count(state.archive)
        share = self.archive_mating * (1 + 2 * context.progress) / 3
        from_archive = u_source < share * (members / 10).clamp(max=1)
        u_local = torch.where(is_coord & (u_g < 0.5), 1.0, u_local)
        pool = decomposition.choose_pools(self.loc, u_local, u_pool)
        first, second = decomposition.choose_pair(
            context.layout.mating_pools, pool, u_first, u_second
        )
        own = torch.arange(points, device=x.device)
        member, a, b = choose_parents(state.archive, u_member, u_reach, u_first, u_second)
        both = torch.cat([x, state.archive.x], 1)
        base = torch.where(from_archive, points + member, own)
        first = torch.where(from_archive, points + a, first)
        second = torch.where(from_archive, points + b, second)
        crosses = is_coord & (u_cross < 0.5)
        second = torch.where(crosses, base, second)
        f = self.fl + (self.fh - self.fl) * u_f
        f = f * (-4.0 * (1 - u_mut) / self.small_step_share).exp().where(
            1 - u_mut < self.small_step_share, 1.0
        )
        f = torch.where(crosses, 1.0, f)
        rate = torch.where(
            is_coord, variation.power(u_cr * 0 + variables / 2, u_cr) / variables, 2.0
        )
        coins = random.coarse_uniforms(context.key, points * variables, x.dtype, 1).view_as(x)
        mask = coins.neg_().add_((256 * rate).ceil()[..., None]).clamp_(0, 1)
        site = random.below(u_var, variables)[..., None]
        mask.scatter_(2, site, 1.0)
        child = (
            take_rows(both, first)
            .sub_(take_rows(both, second))
            .mul_(f[..., None])
            .mul_(mask)
            .add_(take_rows(both, base))
        )
        centred = 2 * u_step - 1
        step = centred.sign() * (
            1
            - variation.power(1 - centred.abs(), torch.where(u_wide < 0.3, 0.5, 1 / 21).to(x.dtype))
        )
        step = step * ((u_mut < self.mut) | crosses)
        child.scatter_add_(2, site, (step[..., None] * context.span.expand_as(x).gather(2, site)))
        return variation.clip(child, context.lower, context.upper), u_turn

    def _tell(
        self, state: State, note: Any, children: Points, context: Context
    ) -> tuple[Points, Any]:
        parents, layout = state.population, context.layout
        ideal = torch.minimum(state.memory.ideal, scaling.best(children.f))
        stage = self._next_stage(state.memory.stage, parents, ideal, context)
        both = join(parents, children)
        offsets = scaling.offsets(both.f, parents.f, ideal, normalize=True)
        home = lookup.weight_towards(layout.tree, offsets[..., self.population :])
        violation = epsilon.forgiven(both.penalty, stage.epsilon)
        holders = decomposition.replacements(
            layout.subproblems, home, note, offsets, violation, self.lim
        )
        return take(both, holders), Memory(ideal, stage)

    def _next_stage(
        self, stage: epsilon.Stage, parents: Points, ideal: Tensor, context: Context
    ) -> epsilon.Stage:
        """One smooth decay from the switch to the end, slow enough for the population to follow."""
        stage = epsilon.track_change(stage, ideal, scaling.worst(parents.f), relative_to_range=True)
        now = epsilon.decay(context.progress, self.epsilon_end, self.cp)
        before = epsilon.decay(
            context.progress - 1 / context.generations, self.epsilon_end, self.cp
        )
        switches = self._has_settled(stage) | (context.progress >= self.latest)
        largest = epsilon.largest_violation(parents.penalty)
        return epsilon.pull(stage, switches, largest, stage.epsilon * (now / before), now == 0)

    def _diagnostics(self, memory: Any) -> dict[str, Tensor]:
        return stage_diagnostics(memory.stage)
