"""PPS+: push and pull search with a mix of differential operators and an archive that breeds."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchpps.algorithms.base import Context, State, parameter
from torchpps.algorithms.moead import PPSMOEAD
from torchpps.ops import decomposition, random, variation
from torchpps.ops.archive import member_count
from torchpps.ops.points import take_rows


@dataclass(frozen=True, kw_only=True)
class PPSPlus(PPSMOEAD):
    """Our own push and pull search, and the best default here."""

    name: ClassVar[str] = "pps-plus"

    switch_window: int | None = parameter(None, least=1)
    a0: float = parameter(0.2)
    a1: float = parameter(0.6)
    coord: float = parameter(0.4)
    mut: float = parameter(0.15)
    f0: float = parameter(0.3)
    f1: float = parameter(0.9)
    wide: float = parameter(0.3)
    cross: float = parameter(0.5)
    glob: float = parameter(0.5)
    scaled: bool = True

    def _penalty(self, misses: Tensor, violation: Tensor, typical: Tensor) -> Tensor:
        return (
            (misses / typical).sum(-1).clamp_min(violation.sign() * 1e-30)
            if self.scaled
            else violation
        )

    def _ask(self, state: State, context: Context) -> tuple[Tensor, Any]:
        x = state.population.x
        runs, points, variables = x.shape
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
        is_coord = u_kind < self.coord
        members = member_count(state.archive)
        share = self.a0 + (self.a1 - self.a0) * context.progress
        from_archive = u_source < share * (members / 10).clamp(max=1)
        u_local = torch.where(is_coord & (u_g < self.glob), 1.0, u_local)
        pool = decomposition.choose_pools(self.local_mating, u_local, u_pool)
        first, second = decomposition.choose_pair(context.layout.pools, pool, u_first, u_second)
        own = torch.arange(points, device=x.device)
        member = random.below(u_member, members)
        reach = (variation.power(members.to(x.dtype).clamp(min=4) / 4, u_reach) * 4).long()
        low, high = (member - reach).clamp(min=0), torch.minimum(member + reach + 1, members)
        a = low + random.below(u_first, high - low)
        b = low + random.below(u_second, (high - low - 1).clamp(min=0))
        b = b + (b >= a)
        both = torch.cat([x, state.archive.x], 1)
        base = torch.where(from_archive, points + member, own)
        first = torch.where(from_archive, points + a, first)
        second = torch.where(from_archive, points + b.clamp(max=points - 1), second)
        crosses = is_coord & (u_cross < self.cross)
        second = torch.where(crosses, base, second)
        f = self.f0 + (self.f1 - self.f0) * u_f
        f = torch.where(crosses, 1.0, f)
        pool = torch.where(
            from_archive, points + random.below(u_pool, points), torch.where(is_coord, own, pool)
        )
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
            - variation.power(
                1 - centred.abs(), torch.where(u_wide < self.wide, 0.5, 1 / 21).to(x.dtype)
            )
        )
        step = step * ((u_mut < self.mut) | crosses)
        child.scatter_add_(2, site, (step[..., None] * context.span.expand_as(x).gather(2, site)))
        return variation.clip(child, context.lower, context.upper), (pool, u_turn)
