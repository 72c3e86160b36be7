"""A function that joins the values of statistics: call it, differentiate it and examine it."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bootknife_backends import Array, Backend

from ._base import flat
from ._returned import as_result, mixes

Join = Callable[..., Array]
_STEP = 1e-4  # of a value's spread, for differences


def joined(be: Backend, join: Join, values: Sequence[Array], lead: Any) -> Array:
    """join(*values), checked to have kept the leading axes."""
    found = join(*map(be.copy, values))  # it may write to them
    if isinstance(found, list | tuple):
        found = be.xp.stack([as_result(be, item) for item in found], axis=len(lead))
    found = as_result(be, found)
    if tuple(found.shape[: len(lead)]) != tuple(lead):
        raise ValueError(
            f"statistic: its function turned shape {tuple(values[0].shape)} into "
            f"{tuple(found.shape)}, losing the leading axes {tuple(lead)}. "
            "Index from the end, as in m[..., 0], and reduce with axis=-1."
        )
    return found


def join_jacobians(
    be: Backend, join: Join, values: Sequence[Array], spreads: Sequence[Array]
) -> list[Array]:
    """The derivative of `join` in each entry of each value: (batch, groups, entries, K)."""
    xp, found = be.xp, []
    for i, (value, spread) in enumerate(zip(values, spreads, strict=True)):
        x = flat(be, value)
        step = be.stop_gradient(_STEP * spread + be.eps**0.75 * xp.abs(x))
        step = xp.where(step > 0, step, 1e-6)
        eye = xp.eye(x.shape[-1], dtype=be.float, device=be.device)[:, None, None, :]
        lead = (x.shape[-1], *x.shape[:2])

        def vary(changed: Array, i: int = i, lead: Any = lead) -> Array:
            every = [xp.broadcast_to(v, (lead[0], *v.shape)) for v in values]
            every[i] = xp.reshape(changed, every[i].shape)
            return flat(be, joined(be, join, every, lead), 3)

        slopes = be.slope(vary, x[None, ...], eye * step)
        found.append(xp.permute_dims(slopes, (1, 2, 0, 3)) / step[..., None])
    return found


def join_slopes(
    be: Backend, join: Join, values: Sequence[Array], moves: Sequence[Array | None]
) -> Array:
    """The derivative of `join` along each of many moves, with no matrix: (a, b, K).

    A move is (a, b, entries), or None for a value that stays. The values broadcast to (a, b, ...).
    No move may be longer than about a standard error.
    """
    xp, lead = be.xp, next(tuple(move.shape[:2]) for move in moves if move is not None)

    def along(t: Array) -> Array:
        every = [xp.broadcast_to(v, (*lead, *v.shape[2:])) for v in values]
        pairs = zip(every, moves, strict=True)
        every = [v if m is None else v + t * xp.reshape(m, v.shape) for v, m in pairs]
        return flat(be, joined(be, join, every, lead))

    return be.slope(along, be.full((), 0.0), be.full((), 10 * _STEP)) / (10 * _STEP)


def join_mixes(be: Backend, join: Join, values: Sequence[Array]) -> Array:
    """Whether `join` reaches across the leading axes of values near these (1, groups, ...) ones."""
    xp, groups = be.xp, values[0].shape[1]
    ends = be.asarray([0, groups - 1], be.index)
    factors = be.asarray([[1.0, 0.96], [0.98, 0.99]], be.float)
    near = [be.take(v, ends, 1) * xp.reshape(factors, (2, 2) + (1,) * (v.ndim - 2)) for v in values]
    together, again = (flat(be, joined(be, join, near, (2, 2))) for _ in range(2))
    alone = [
        joined(be, join, [v[i : i + 1, j : j + 1, ...] for v in near], (1, 1))
        for i, j in np.ndindex(2, 2)
    ]
    return mixes(be, together, again, xp.reshape(xp.concat(alone), (2, 2, -1)))


def acts_by_component(be: Backend, fn: Join, shape: tuple[int, ...]) -> bool:
    """Whether each output depends on the input in its own place alone, and so keeps its name."""
    size = math.prod(shape)
    bits = np.arange(size) >> np.arange(size.bit_length())[:, None] & 1 == 1
    moved = np.vstack([np.zeros(size, bool), bits, ~bits])  # these part any two components
    old, new = np.random.default_rng(0).uniform(0.1, 0.9, (2, size))
    trials = np.hstack(
        [np.where(moved, other, old)[:, None] for other in (new, new / 99, 1 - new / 99)]
    )
    with be.untraced():
        values = be.asarray(trials.reshape(*trials.shape[:2], *shape), be.float)
        try:
            found = flat(be, joined(be, fn, [values], trials.shape[:2]))
        except Exception:  # it is not defined there
            return False
        same = (found == found[:1, ...]) | be.asarray(moved[:, None, :])
        return be.concrete(same) and bool(be.xp.all(same))


def null_of(be: Backend, fn: Join, inner: Array | None) -> Array | None:
    """`fn` of a (groups, ...) value of no effect."""
    if inner is None:
        return None
    found = joined(be, fn, [inner[None, ...]], (1, inner.shape[0]))[0, ...]
    return be.xp.where(be.xp.isfinite(found), found, 0.0)
