"""Walks over tensors in nested tuples, lists, dicts and dataclasses, as every state is."""

import copy
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpps.ops.eager import is_eager_on_cpu

Tree = TypeVar("Tree")


def stored_as(*keys: str) -> Callable[[type[Tree]], type[Tree]]:
    """Gives a named tuple's fields the keys that checkpoints hold, so that they can be renamed."""

    def mark(kind: Any) -> Any:
        assert len(keys) == len(kind._fields)
        kind.__stored_keys__ = keys
        return kind

    return mark


def map_tensors(function: Callable[..., Tensor], tree: Tree, *others: Any) -> Tree:
    """`tree` with each tensor replaced by `function` of it and its peers in `others`."""
    node: Any = tree
    if isinstance(node, Tensor):
        return function(node, *others)  # type: ignore[return-value]
    if isinstance(node, tuple | list):
        children = [map_tensors(function, *peers) for peers in zip(node, *others, strict=True)]
        rebuild: Any = getattr(type(node), "_make", type(node))
        return rebuild(children)
    if isinstance(node, dict):
        mapped = {key: map_tensors(function, node[key], *(o[key] for o in others)) for key in node}
        return mapped  # type: ignore[return-value]
    if _is_record(node):
        node = copy.copy(node)
        for name, child in _children(tree):
            peers = (getattr(other, name) for other in others)
            object.__setattr__(node, name, map_tensors(function, child, *peers))
    return node


def where_runs(is_new: Tensor, new: Tree, old: Tree) -> Tree:
    """`new` for the runs that are marked, and `old` for the others."""

    def chosen(one: Tensor, other: Tensor) -> Tensor:
        return one.where(is_new.reshape(-1, *[1] * (one.ndim - 1)), other)

    return map_tensors(chosen, new, old)


def updated_where(is_new: Tensor, update: Callable[[], Tree], old: Tree) -> Tree:
    """Like `where_runs`, but on the CPU the new tree is not computed if no run is marked."""
    if is_eager_on_cpu(is_new) and (marked := int(is_new.sum())) in (0, len(is_new)):
        return update() if marked else old
    return where_runs(is_new, update(), old)


def join_runs(trees: Sequence[Tree]) -> Tree:
    """The runs of all `trees`, one after another. Zeros pad a last axis that is shorter."""

    def joined(*parts: Tensor) -> Tensor:
        width = max(part.shape[-1] for part in parts) if parts[0].ndim > 1 else 0
        return torch.cat(
            [p if p.shape[-1] >= width else pad(p, (0, width - p.shape[-1])) for p in parts]
        )

    return map_tensors(joined, *trees)


def split_runs(tree: Tree, likes: Sequence[Tree]) -> list[Tree]:
    """The inverse of `join_runs(likes)`, where each of those has as many runs."""

    def part(index: int, whole: Tensor, like: Tensor) -> Tensor:
        return whole.chunk(len(likes))[index][..., : like.shape[-1]].contiguous()

    return [map_tensors(partial(part, index), tree, like) for index, like in enumerate(likes)]


def named_leaves(tree: Any, path: str) -> dict[str, Any]:
    """What `tree` holds, by dotted path, in the order in which `map_tensors` meets it."""
    if not (isinstance(tree, tuple | list | dict) or _is_record(tree)):
        return {path: tree}
    named: dict[str, Any] = {}
    for name, child in _children(tree):
        named |= named_leaves(child, f"{path}.{name}")
    return named


def named_tensors(tree: Any, path: str) -> dict[str, Tensor]:
    leaves = named_leaves(tree, path).items()
    return {name: leaf for name, leaf in leaves if isinstance(leaf, Tensor)}


def tensors_in(tree: Any) -> list[Tensor]:
    """In the order in which `map_tensors` meets them."""
    if isinstance(tree, Tensor):
        return [tree]
    if not (isinstance(tree, tuple | list | dict) or _is_record(tree)):
        return []
    return [tensor for _, child in _children(tree) for tensor in tensors_in(child)]


def first_difference(one: Any, other: Any) -> str | None:
    """The name of the first tensor that differs. NaN equals NaN."""
    for (name, mine), theirs in zip(named_tensors(one, "").items(), tensors_in(other), strict=True):
        if not ((mine == theirs) | ((mine != mine) & (theirs != theirs))).all():
            return name.removeprefix(".")
    return None


def _is_record(tree: Any) -> bool:
    return dataclasses.is_dataclass(tree) and not isinstance(tree, type)


def _children(tree: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(tree, dict):
        return iter(tree.items())
    if isinstance(tree, tuple | list):
        fields = getattr(tree, "_fields", range(len(tree)))
        keys = getattr(tree, "__stored_keys__", fields)
        return zip(keys, tree, strict=True)
    return ((field.name, getattr(tree, field.name)) for field in dataclasses.fields(tree))
