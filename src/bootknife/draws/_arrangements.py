"""Ways to deal each stratum's units into piles of given sizes: at random, or all of them."""

import itertools
import operator
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from bootknife_backends import Array

from ..arrays._segments import Segments
from ._key import Key
from ._permutations import shuffle

Piles = Sequence[Sequence[int]]  # the sizes of the piles, for each stratum
_MOST_LISTED, _MOST_ENTRIES = 20_000_000, 500_000_000


def count_arrangements(piles: Piles, limit: float) -> int | None:
    """How many there are, or None if that is above `limit`."""
    total = 1
    for sizes in piles:
        left = sum(sizes)
        for size in sizes:
            for i in range(min(size, left - size)):  # step by step, to stop early
                total = total * (left - i) // (i + 1)
                if total > limit:
                    return None
            left -= size
    return total


def _deals(units: tuple[int, ...], sizes: Sequence[int]) -> Iterator[tuple[int, ...]]:
    if len(sizes) == 1:
        yield units
        return
    for first in itertools.combinations(units, sizes[0]):
        taken = set(first)
        for rest in _deals(tuple(u for u in units if u not in taken), sizes[1:]):
            yield first + rest


def _listed(sizes: Sequence[int]) -> Array:
    """Every deal of one stratum: (deals, units)."""
    n = sum(sizes)
    count = count_arrangements([sizes], min(_MOST_LISTED, _MOST_ENTRIES // n))
    if count is None:
        raise ValueError(
            f"n_resamples is large enough to list every arrangement of {n:,} rows, but the limit "
            f"is {_MOST_LISTED:,} arrangements, or {_MOST_ENTRIES:,} rows in all of them together. "
            "Use a smaller n_resamples, for a Monte Carlo test."
        )
    units = itertools.chain.from_iterable(_deals(tuple(range(n)), sizes))
    return np.fromiter(units, np.int32, count * n).reshape(count, n)


def arranger(key: Key, strata: Segments, piles: Piles | None) -> Callable[[Array], Array]:
    """From resample numbers to each stratum's units, pile after pile.

    With `piles` every arrangement occurs once, and without them the order is random.
    """
    if piles is None:
        return lambda b: shuffle(key, b, strata)
    be = key.be
    tables = {sizes: _listed(sizes) for sizes in set(map(tuple, piles))}
    counts = [len(tables[tuple(sizes)]) for sizes in piles]
    # One flat table. The resample's number has a digit for each stratum.
    offsets = dict(zip(tables, np.cumsum([0, *(t.size for t in tables.values())]), strict=False))
    table = be.asarray(np.concatenate([t.ravel() for t in tables.values()]), be.index)
    first = be.asarray([int(offsets[tuple(sizes)]) for sizes in piles], be.index)
    places = be.asarray([1, *itertools.accumulate(counts[:-1], operator.mul)], be.index)
    radix = be.asarray(counts, be.index)

    def arrange(b: Array) -> Array:
        row = strata.spread(first + b[:, None] // places % radix * strata.lengths(), 1)
        return strata.spread(strata.starts()) + be.take(table, row + strata.ranks())

    return arrange
