"""Derivatives of a function of a few values for each resample and group."""

from collections.abc import Callable, Sequence

import numpy as np

from bootknife_backends import Array, Backend

from ..arrays._types import Shape
from ._base import flat

# fn(values, lead) keeps the leading axes `lead`, which all the values have.
Join = Callable[[Sequence[Array], Shape], Array]
STEP = 1e-4  # of a value's spread
FEW = 128  # entries, up to which a matrix of derivatives is the quickest way to a gradient


def jacobians(
    be: Backend, fn: Join, values: Sequence[Array], steps: Sequence[Array]
) -> list[Array]:
    """The derivative in each entry of each value: (batch, groups, entries, K)."""
    xp, found = be.xp, []
    for i, (value, step) in enumerate(zip(values, steps, strict=True)):
        x, step = flat(be, value), be.stop_gradient(step)
        eye = xp.eye(x.shape[-1], dtype=be.float, device=be.device)[:, None, None, :]
        lead = (x.shape[-1], *x.shape[:2])

        def vary(changed: Array, i: int = i, lead: Shape = lead) -> Array:
            every = [xp.broadcast_to(v, (lead[0], *v.shape)) for v in values]
            every[i] = xp.reshape(changed, every[i].shape)
            return flat(be, fn(every, lead), 3)

        slopes = be.derivative(vary, x[None, ...], eye * step)
        found.append(xp.permute_dims(slopes, (1, 2, 0, 3)) / step[..., None])
    return found


def along_moves(
    be: Backend, fn: Join, values: Sequence[Array], moves: Sequence[Array | None]
) -> Array:
    """The derivative along each of many moves, with no matrix: (a, b, K).

    A move is (a, b, entries), or None for a value that stays. The values broadcast to (a, b, ...).
    No move may be longer than about a standard error.
    """
    xp, shapes = be.xp, [x.shape[:2] for x in (*values, *moves) if x is not None]
    lead = tuple(np.broadcast_shapes(*map(tuple, shapes)))

    def along(t: Array) -> Array:
        every = [
            v if m is None else v + t * xp.reshape(m, (*m.shape[:2], *v.shape[2:]))
            for v, m in zip(values, moves, strict=True)
        ]
        return flat(be, fn([xp.broadcast_to(v, (*lead, *v.shape[2:])) for v in every], lead))

    return be.derivative(along, be.full((), 0.0), be.full((), 10 * STEP)) / (10 * STEP)
