"""The tuned CPU kernels. One returns None where its portable twin should run instead.

Counts take one byte each. A count is near Poisson with a mean of at most `_MOST_PER_UNIT`,
so the chance that one passes 255 is below 1e-200; denser draws take the portable path.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base import Array
from . import _draws, _reductions

_MOST_PER_UNIT = 8
_BLAS_FEATURES = 12
_BLAS_STRIP = 1024

_NO_COUNTS = np.empty((0, 0), np.uint8)
_NO_INTS = np.empty((0, 0), np.int64)


def _key(key: Array, purpose: int) -> tuple[Any, ...]:
    return np.uint64(key[0]), np.uint64(key[1]), np.uint64(purpose)


def _bytes(b: Array, n: int) -> Array:
    return np.zeros((b.size, n), np.uint8)


def _multinomial(draw: Any, counts: Array, indices: Array) -> None:
    omitted = _NO_INTS if draw.omitted is None else np.ascontiguousarray(draw.omitted)
    key = _key(draw.key, draw.purpose)
    _draws.multinomial(key, draw.b, draw.units, draw.slots, omitted, draw.wide, counts, indices)


def multinomial_counts(draw: Any) -> Array:
    if draw.density > _MOST_PER_UNIT:
        return None
    counts = _bytes(draw.b, draw.units[-1])
    _multinomial(draw, counts, _NO_INTS)
    return counts


def multinomial_indices(draw: Any) -> Array:
    indices = np.empty((draw.b.size, draw.slots[-1]), np.int64)
    _multinomial(draw, _NO_COUNTS, indices)
    return indices


def omissions(key: Array, purpose: int, b: Array, units: Array, rounds: int) -> Array:
    out = np.empty((units.size - 1, b.size), np.int64)
    _draws.omissions(_key(key, purpose), b, units, rounds, out.reshape(-1))
    return out.T


def balanced_counts(keys: Array, b: Array, units: Array, n_resamples: int) -> Array:
    counts = _bytes(b, units[-1])
    _draws.balanced(np.ascontiguousarray(keys, np.uint32), b, units, n_resamples, counts)
    return counts


def poisson_counts(key: Array, purpose: int, b: Array, ids: Array, steps: Array) -> Array:
    counts, (low, high) = _bytes(b, ids.shape[1]), np.ascontiguousarray(ids)
    _draws.poisson(_key(key, purpose), b, low, high, tuple(map(np.uint32, steps)), counts)
    return counts


def subset(key: Array, purpose: int, b: Array, units: Array, takes: Array) -> Array:
    chosen = _bytes(b, units[-1])
    _draws.subset(_key(key, purpose), b, units, takes, chosen)
    return chosen


def stationary_counts(key: Array, purpose: int, b: Array, units: Array, chance: Array) -> Array:
    counts = _bytes(b, units[-1])
    _draws.stationary(_key(key, purpose), b, units, int(chance), counts)
    return counts


def products(counts: Array, features: Array, bounds: Array) -> Array:
    if counts.dtype != np.uint8:
        return None
    (batch, n), k = counts.shape, features.shape[0]
    if k >= _BLAS_FEATURES and bounds.size == 2:
        total = np.zeros((batch, k))
        for first in range(0, n, _BLAS_STRIP):
            strip = slice(first, first + _BLAS_STRIP)
            total += counts[:, strip].astype(np.float64) @ features[:, strip].T
        return total[:, None, :]
    out = np.zeros((batch + 3, bounds.size - 1, k))
    _reductions.products(np.ascontiguousarray(counts), np.ascontiguousarray(features), bounds, out)
    return out[:batch]


def crossing(counts: Array, order: Array, rank: Array, bounds: Array, levels: Array) -> Array:
    if counts.dtype != np.uint8:
        return None
    out = np.empty((3, *levels.shape), np.int64)
    counts, levels = np.ascontiguousarray(counts), np.ascontiguousarray(levels)
    _reductions.crossing(counts, order.view(np.uint32), rank.view(np.uint32), bounds, levels, out)
    return out


def concordance(
    counts: Array, order: Array, positive: Array, closes: Array, bounds: Array
) -> Array:
    if counts.dtype != np.uint8:
        return None
    out = np.empty((3, counts.shape[0], bounds.size - 1))
    counts = np.ascontiguousarray(counts)
    _reductions.concordance(counts, order.view(np.uint32), positive, closes, bounds, out)
    return out


def _by_name(*kernels: Callable[..., Any]) -> dict[str, Callable[..., Any]]:
    return {fn.__name__: fn for fn in kernels}


EXACT = _by_name(
    multinomial_counts,
    multinomial_indices,
    omissions,
    balanced_counts,
    poisson_counts,
    subset,
    stationary_counts,
    crossing,
)
ROUNDED = _by_name(products, concordance)
