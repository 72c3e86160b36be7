"""Take nested tuples, dicts and JAX pytrees of arrays apart, and put them together again."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ._inputs import Independent, Paired


@dataclass(frozen=True)
class Tree:
    """The shape of one argument of a statistic, without its arrays."""

    kind: Any = None  # None for a leaf, else a type or a JAX tree definition
    children: tuple[Tree, ...] = ()
    keys: tuple[Any, ...] = ()

    @property
    def size(self) -> int:
        return 1 if self.kind is None else sum(child.size for child in self.children)

    def build(self, leaves: Iterator[Any]) -> Any:
        if self.kind is None:
            return next(leaves)
        items = [child.build(leaves) for child in self.children]
        if self.kind is dict:
            return dict(zip(self.keys, items, strict=True))
        if self.kind is tuple:
            return tuple(items)
        return self.kind(*items) if isinstance(self.kind, type) else self.kind.unflatten(items)


def flatten(x: Any, leaves: list[Any]) -> Tree:
    """Append the leaves of `x` to `leaves`. A list, or a tuple of numbers, is one leaf."""
    if isinstance(x, dict):
        return Tree(dict, tuple(flatten(item, leaves) for item in x.values()), tuple(x))
    if isinstance(x, tuple) and any(hasattr(i, "__len__") and not isinstance(i, str) for i in x):
        return Tree(type(x), tuple(flatten(item, leaves) for item in x))
    jax: Any = sys.modules.get("jax")
    if jax is not None and x is not None and not isinstance(x, list | tuple | Paired | Independent):
        items, definition = jax.tree_util.tree_flatten(x)
        if not jax.tree_util.treedef_is_leaf(definition):
            leaves.extend(items)
            return Tree(definition, (Tree(),) * len(items))
    leaves.append(x)
    return Tree()
