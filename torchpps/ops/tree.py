"""Walks over nested named tuples of tensors, which is what every state is."""

from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor

Tree = TypeVar("Tree")


def map_tensors(function: Callable[..., Tensor], tree: Tree, *others: Any) -> Tree:
    """`tree` with each tensor replaced by `function` of it and its peers in `others`."""
    if isinstance(tree, Tensor):
        return function(tree, *others)  # type: ignore[return-value]
    if not isinstance(tree, tuple):
        return tree
    children = [map_tensors(function, *peers) for peers in zip(tree, *others, strict=True)]
    rebuild: Any = getattr(type(tree), "_make", tuple)
    return rebuild(children)


def named_tensors(tree: Any, path: str) -> dict[str, Tensor]:
    """The tensors of `tree` by dotted path, in the order in which `map_tensors` meets them."""
    if isinstance(tree, Tensor):
        return {path: tree}
    named: dict[str, Tensor] = {}
    for field in getattr(tree, "_fields", ()):
        named |= named_tensors(getattr(tree, field), f"{path}.{field}")
    return named
