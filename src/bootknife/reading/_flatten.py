"""Take nested tuples, dicts and JAX pytrees of arrays apart."""

import sys
from typing import Any

from ..design._tree import Tree
from ._inputs import Independent, Paired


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
