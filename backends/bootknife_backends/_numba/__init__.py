"""The tuned CPU kernels. One returns None where its portable twin should run instead.

Counts take one byte each. A count is near Poisson with a mean of at most `_MOST_PER_UNIT`,
so the chance that one passes 255 is below 1e-200; denser draws take the portable path.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base import Array
from . import _draws, _reductions
from ._lanes import WIDTH

_MOST_PER_UNIT = 8

_NO_COUNTS = np.empty(0, np.uint8)
_NO_INTS = np.empty((0, 0), np.int64)


def _key(key: Array, purpose: int) -> tuple[Any, ...]:
    return np.uint64(key[0]), np.uint64(key[1]), np.uint64(purpose)


def _bytes(b: Array, n: int) -> Array:
    return np.zeros((b.size, n), np.uint8)


def _multinomial(draw: Any, counts: Array, drawn: Array) -> None:
    omitted = _NO_INTS if draw.omitted is None else np.ascontiguousarray(draw.omitted.T)
    key = _key(draw.key, draw.purpose)
    _draws.multinomial(key, draw.b, draw.units, draw.slots, omitted, draw.wide, counts, drawn)


def multinomial_counts(draw: Any) -> Array:
    cells = draw.b.size * int(draw.units[-1])
    if draw.density > _MOST_PER_UNIT or cells + WIDTH >= 2**32:
        return None
    counts = np.empty(cells + WIDTH, np.uint8)
    _multinomial(draw, counts, np.empty(_draws.RING, np.uint32))
    return counts[:cells].reshape(draw.b.size, -1)


def multinomial_indices(draw: Any) -> Array:
    drawn = np.empty(draw.b.size * int(draw.slots[-1]) + WIDTH, np.uint32)
    _multinomial(draw, _NO_COUNTS, drawn)
    return drawn[:-WIDTH].reshape(draw.b.size, -1).astype(np.int64)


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
    # Fractional weights gain over BLAS only where the batch is short and the features many.
    if counts.dtype != np.uint8 and (counts.dtype != np.float64 or features.shape[0] < 5):
        return None
    counts, features = np.ascontiguousarray(counts), np.ascontiguousarray(features)
    batch, k = counts.shape[0], features.shape[0]
    out, wide = np.zeros((batch + 3, bounds.size - 1, k)), k - k % 5 if k % 5 < 3 else k
    if wide:
        _reductions.wide_products(counts, features, bounds, wide, out)
    for j in range(wide, k):
        _reductions.products(counts, features, bounds, j, out)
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


def likelihood_terms(family: str, eta: Array, y: Array, weights: Array) -> Array:
    """This writes over `eta`."""
    arrays = [np.ascontiguousarray(np.atleast_2d(x)) for x in (np.exp(eta, out=eta), y, weights)]
    out = np.empty((2, max(map(len, arrays)), eta.shape[1]))
    _reductions.likelihood_terms(("binomial", "poisson", "gamma").index(family), *arrays, out)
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
ROUNDED = _by_name(products, concordance, likelihood_terms)
