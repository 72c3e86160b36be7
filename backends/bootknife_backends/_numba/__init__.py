"""The tuned CPU kernels. One returns None where its portable twin should run instead.

Counts take one byte each. A count is near Poisson with a mean of at most `_MOST_PER_UNIT`,
so the chance that one passes 255 is below 1e-200; denser draws take the portable path.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base import Array
from . import _draws, _reductions, _tapes
from ._lanes import WIDTH

_MOST_PER_UNIT = 8

_NO_COUNTS = np.empty(0, np.uint8)
_NO_FLOATS = np.empty(0)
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


def feistel(tables: Array, sides: Array, units: Array) -> Array:
    out = np.empty(units[-1], np.int64)
    _draws.feistel(np.ascontiguousarray(tables, np.uint32), sides, units, out)
    return out


def shifted(values: Array, places: Array, rows: Array, shifts: Array) -> Array:
    out = np.empty((shifts.size, places.shape[1]), values.dtype)
    _draws.shifted(*map(np.ascontiguousarray, (values, places, rows, shifts)), out)
    return out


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


def _readable(values: Array, spare: int = 0) -> Array:
    found = np.zeros(values.size + spare, np.uint8 if values.dtype == np.uint8 else np.float64)
    found[: values.size] = values
    return found


def walk(
    tape: Any,
    units: Array,
    factors: Array,
    heights: Array,
    bounds: Array,
    anchors: Array,
    before: Array,
    levels: Array,
) -> tuple[Array, ...]:
    found, out = np.empty(levels.shape, np.int64), np.empty((3, *levels.shape))
    rows = (
        units.astype(np.int32, copy=False),
        *(_NO_FLOATS if x is None else x for x in (factors, heights)),
    )
    arrays = _readable(tape.values), *tape[1:], *rows, bounds, anchors, before, levels
    _tapes.walk(*map(np.ascontiguousarray, arrays), found, out)
    return found, *out


def _sweeps(tape: Any, groups: int) -> tuple[Array, Array]:
    """The first resample of each sweep, and room for three values of each group and resample."""
    b = np.arange(tape.shifts.shape[1])
    breaks = np.append(True, np.any(np.diff(tape.shifts) != 1, axis=0))
    firsts = np.flatnonzero((b - np.maximum.accumulate(b * breaks)) % WIDTH == 0)
    return firsts, np.empty((3, groups, b.size + WIDTH))


def curve(
    tape: Any, factors: Array, closes: Array, positive: Array, bounds: Array, precision: bool
) -> Array:
    firsts, out = _sweeps(tape, bounds.size - 1)
    rows = factors * positive, factors * ~positive, closes, bounds
    _tapes.curve(_readable(tape.values, WIDTH), *tape[1:], firsts, *rows, precision, out)
    return out[..., :-WIDTH].swapaxes(1, 2)


def rank_products(x: Any, y: Any, link: Array, bounds: Array) -> Array:
    """`x` and `y` are the tape, the weights and the ends of ties, in each column's order."""
    tape, longest = x[0], int(np.diff(bounds).max())
    firsts, out = _sweeps(tape, bounds.size - 1)
    rows = [np.stack(pair) for pair in zip(*((*v[0][1:3], *v[1:]) for v in (x, y)), strict=True)]
    # Midranks of counts are halves, which float32 holds exactly, in half the cache.
    halves = tape.values.dtype == np.uint8 and longest < 1 << 21 and np.all(x[1] == 1)
    ranks = np.empty(longest * WIDTH, np.float32 if halves else np.float64)
    values = _readable(tape.values, WIDTH)
    _tapes.rank_products(values, tape.shifts, firsts, *rows, link, bounds, ranks, out)
    return out[..., :-WIDTH].swapaxes(1, 2)


def solve(sums: Array, floor: Array) -> Array:
    """(batch, groups, sums) give (batch, groups, p), or None if any is doubtful."""
    out = np.empty((sums.shape[0] * sums.shape[1], floor.shape[1]))
    _reductions.solve(np.ascontiguousarray(sums).reshape(len(out), -1), floor, out)
    return None if np.isnan(out).any() else out.reshape(*sums.shape[:2], -1)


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
    feistel,
    shifted,
    crossing,
) | {"whole_walk": walk, "whole_curve": curve}
ROUNDED = _by_name(products, walk, curve, rank_products, solve, likelihood_terms)
