"""Many intervals or tests at once, by the most extreme of a resample's components.

Extremeness is a rank among a component's own replicates, so each has the same share of the error
(Beran, 1988). That gives a level for one component, at which any method can then be read.
"""

from __future__ import annotations

import math

from bootknife_backends import Array, Namespace

from ..arrays._types import Function
from ..engine._replicates import Replicates
from ..stats._base import flat

ADJUSTMENTS = ("max-t", "holm", "fdr")


def _depths(replicates: Replicates, alternative: str) -> Array:
    """(B, cells): 1 for the most extreme replicate in the tail that would err, 2 for the next."""
    be, xp, found = replicates.be, replicates.be.xp, replicates.distribution
    if replicates.probabilities is not None:
        raise ValueError(
            f"sampler {replicates.sampler} has resamples of unequal chance, which cannot be "
            "ranked together. Use a random one, or adjust='holm'."
        )
    middle = found.quantile(be.full((1, 1, 1), 0.5))
    values = be.contiguous(
        flat(be, be.stop_gradient(xp.where(found.ranked, found.values, middle)), 1).T
    )
    cells, count = values.shape
    # Each cell breaks its ties from another start, so that ties do not look like dependence.
    starts = be.arange(cells)[:, None] * max(count // cells, 1)
    order = xp.argsort(
        be.take_along(values, (be.arange(count) + starts) % count, 1), axis=1, stable=True
    )
    places = (be.ints(order) + starts) % count + count * be.arange(cells)[:, None]
    ranks = be.floats(xp.reshape(be.invert(xp.reshape(places, (-1,))) % count, (cells, count))).T
    low, high = ranks + 1, count - ranks
    depths = {"less": low, "greater": high}.get(alternative, xp.minimum(low, high))
    return xp.where(xp.isnan(flat(be, middle, 1)), float(count), depths)


def tail_share(replicates: Replicates, *, error: float, alternative: str) -> Array:
    """The share of `error` that each cell may have, for a chance of `error` that any fails."""
    be, xp, (count, *shape) = replicates.be, replicates.be.xp, replicates.values.shape
    least = xp.min(_depths(replicates, alternative), axis=1)
    edge = xp.sort(least)[min(int(error * count), count - 1)]
    before, there = (be.floats(xp.count_nonzero(x)) for x in (least < edge, least == edge))
    depth = edge - 1 + (error * count - before) / there
    share = depth / count * (2 if alternative == "two-sided" else 1) / error
    return xp.clip(share, 1 / math.prod(shape), 1.0)


def _running(xp: Namespace, fn: Function, x: Array) -> Array:
    """The running maximum or minimum along the last axis."""
    size, shift = x.shape[-1], 1
    while shift < size:
        x = xp.concat([x[..., :shift], fn(x[..., shift:], x[..., : size - shift])], axis=-1)
        shift *= 2
    return x


def adjusted(replicates: Replicates, pvalues: Array, *, adjust: str, alternative: str) -> Array:
    """By the step-down of Romano and Wolf (2005) or Holm (1979), or by Benjamini and Hochberg."""
    be, xp, every = replicates.be, replicates.be.xp, replicates.be.xp.reshape(pvalues, (-1,))
    known = ~xp.isnan(every)
    order = be.ints(xp.argsort(xp.where(known, every, 2.0)))
    p, size = be.take(xp.where(known, every, 1.0), order), be.floats(xp.count_nonzero(known))
    rank = be.floats(be.arange(p.shape[0]))
    found = p * xp.clip(size - rank, min=1.0)
    if adjust == "max-t":
        depths = be.take(_depths(replicates, alternative), xp.flip(order), 1)
        least = xp.flip(_running(xp, xp.minimum, depths), axis=1)  # among the hypotheses left
        depth = p * least.shape[0] / (2 if alternative == "two-sided" else 1)
        joint = xp.mean(xp.clip(depth - least + 1, 0.0, 1.0), axis=0)
        found = xp.minimum(xp.maximum(joint, p), found)
    if adjust == "fdr":
        found = xp.flip(
            _running(xp, xp.minimum, xp.flip(xp.where(rank < size, p * size / (rank + 1), 1.0)))
        )
    else:
        found = _running(xp, xp.maximum, found)
    found = be.take(xp.clip(found, max=1.0), be.invert(order))
    return xp.reshape(xp.where(known, found, xp.nan), pvalues.shape)
