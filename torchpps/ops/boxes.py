"""Selection by epsilon-dominance (Laumanns et al., 2002)."""

import torch
from torch import Tensor

from torchpps.kernels import fused, selection
from torchpps.ops import epsilon, scaling
from torchpps.ops.fronts import run_ids
from torchpps.ops.points import Points, best_of_groups, contenders, sum_rows, take_from
from torchpps.ops.random import mix
from torchpps.ops.ranking import order_keys, rank


def representatives(scaled: Tensor, violation: Tensor) -> Tensor:
    """Marks one point in each unit box: the least violated, then the nearest to its corner."""
    runs, points = violation.shape
    corner = scaled.floor()
    # A 64-bit hash names a box, however many objectives there are.
    name, *coordinates = order_keys(corner).unbind(1)
    for coordinate in coordinates:
        name = mix(name) + coordinate
    name, order = name.sort(dim=1)
    box = torch.empty_like(order).scatter_(1, order, run_ids(name))
    distance = sum_rows((scaled - corner).square()).nan_to_num(nan=0.0)
    chosen = best_of_groups(box, points, violation, distance)
    return chosen.gather(1, box) == torch.arange(points, device=box.device).expand(runs, -1)


@fused(selection.select_by_boxes)
def select_by_boxes(scaled: Tensor, violation: Tensor, count: int) -> Tensor:
    """The best `count` points. At equal violation representatives lead, ranked by their boxes."""
    leads = representatives(scaled, violation)
    compared = torch.where(leads[:, None], scaled.floor(), scaled)
    return rank(compared, 2 * order_keys(violation) + ~leads, count)[:, :count]


@fused(selection.box_survivors)
def box_survivors(
    parents: Points, children: Points, allowed: Tensor, normalize: bool, box_size: float, count: int
) -> Points:
    """The points that `select_by_boxes` picks from both, with `allowed` as epsilon."""
    f, penalty = contenders(parents, children)
    if normalize:
        # The ideal point can lie far inside the infeasible region, which would widen the boxes.
        f = scaling.offsets(f, parents.f, scaling.best(parents.f), normalize)
    chosen = select_by_boxes(f / box_size, epsilon.relaxed(penalty, allowed), count)
    return take_from(parents, children, chosen)
