"""Finds the weight that lies in a point's direction, by descending a k-d tree."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpps.kernels import fused, selection
from torchpps.ops.points import sum_rows


class WeightTree(NamedTuple):
    """A node sends a point to `child`, or to the node after it if past `cut`; a leaf to itself."""

    axis: Tensor
    cut: Tensor
    child: Tensor
    weight: Tensor
    depth: int


def make_weight_tree(weights: Tensor) -> WeightTree:
    cells = [(np.arange(len(weights)), 0)]
    nodes, table = [], np.array(weights.tolist())  # On so few numbers, numpy is faster.
    for node, (members, depth) in enumerate(cells):  # Splitting a cell appends its halves.
        own = table[members]
        axis = int((own.max(0) - own.min(0)).argmax())
        levels, counts = np.unique(own[:, axis], return_counts=True)
        if len(levels) == 1:
            nodes.append((0, torch.inf, node, int(members[0])))
            continue
        middle = abs(counts.cumsum()[:-1] - len(members) / 2).argmin()
        cut = float(levels[middle] + levels[middle + 1]) / 2
        nodes.append((axis, cut, len(cells), 0))
        cells += [
            (members[own[:, axis] < cut], depth + 1),
            (members[own[:, axis] > cut], depth + 1),
        ]
    axes, cuts, children, leaves = (
        torch.tensor(each, device="cpu") for each in zip(*nodes, strict=True)
    )
    return WeightTree(axes, cuts, children, leaves, cells[-1][1])


@fused(selection.weight_towards)
def weight_towards(offsets: Tensor, tree: WeightTree) -> Tensor:
    """The index of the weight whose cell holds each of `offsets`' directions, (runs, points)."""
    shares = offsets / sum_rows(offsets)[:, None]
    node = torch.zeros_like(shares[:, :1], dtype=torch.int64)

    def at_node(table: Tensor) -> Tensor:
        return table.expand(len(node), 1, -1).gather(2, node)

    for _ in range(tree.depth):
        node = at_node(tree.child) + (shares.gather(1, at_node(tree.axis)) > at_node(tree.cut))
    return at_node(tree.weight)[:, 0]
