"""Mark dataclasses as JAX pytrees without importing JAX."""

import contextlib
import dataclasses
import sys
import threading
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T", bound=type)

_pending: list[tuple[type, tuple[str, ...]]] = []
_lock = threading.Lock()


def pytree(*arrays: str) -> Callable[[T], T]:
    """Declare which fields of a dataclass hold arrays. The rest must be hashable.

    With none, the class has its own `tree_flatten` and `tree_unflatten`.
    """

    def mark(cls: T) -> T:
        _pending.append((cls, arrays))
        return cls

    return mark


def register_pytrees() -> None:
    """Tell JAX about the marked classes, if the user has imported it."""
    jax: Any = sys.modules.get("jax")
    if not _pending or not hasattr(jax, "tree_util"):
        return
    with _lock:
        while _pending:
            cls, arrays = _pending[-1]
            with contextlib.suppress(ValueError):  # Ctrl-C may have come just after it was done
                if arrays:
                    fixed = [f.name for f in dataclasses.fields(cls) if f.name not in arrays]
                    jax.tree_util.register_dataclass(cls, list(arrays), fixed)
                else:
                    jax.tree_util.register_pytree_node_class(cls)
            _pending.pop()
