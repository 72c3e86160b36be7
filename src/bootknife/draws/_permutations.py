"""Keyed permutations and subsets within strata."""

from __future__ import annotations

import numpy as np

from bootknife_backends import Array

from ..data._segments import Segments
from ._key import Key, Use


def shuffle(key: Key, b: Array, strata: Segments) -> Array:
    """The units of each stratum in a uniformly random order, for each resample."""
    return strata.argsort(key.grid(b, strata.total, Use.ORDER))


def run_shuffle(key: Key, runs: Array, strata: Segments) -> Array:
    """As `shuffle`, but stratum s of a resample has the order of run ``runs[:, s]``."""
    position = key.be.arange(strata.total)[None, :]
    return strata.argsort(key.block(position, strata.spread(runs, 1), Use.ORDER)[0])


def subset(key: Key, b: Array, strata: Segments, takes: Array) -> Array:
    """0/1 weights for the first ``takes[s]`` units of each stratum's `shuffle`."""
    be = key.be
    if tuned := be.kernel("subset"):
        return tuned(key.words, key.purpose(Use.ORDER), b, strata.bounds, takes)
    first = be.asarray(leading(strata, takes), be.index)
    return be.count(be.take(shuffle(key, b, strata), first, 1), strata.total)


def leading(strata: Segments, takes: Array, skip: Array = 0) -> Array:
    """The positions `skip` to ``skip + takes`` of each stratum, on the host."""
    shift = strata.bounds[:-1] + skip - (np.cumsum(takes) - takes)
    return np.arange(takes.sum()) + np.repeat(shift, takes)


def omissions(key: Key, b: Array, strata: Segments) -> Array:
    """The position that resample b omits from each stratum: (batch, strata).

    Each run of n resamples omits every unit once, in a fresh keyed order, which is found
    without sorting. A round scrambles the positions below the largest power of two and then
    reverses all n, so two rounds reach every position. The last turn makes each exactly uniform.
    """
    be, xp, n = key.be, key.be.xp, strata.lengths()
    if tuned := be.kernel("omissions"):
        return tuned(key.words, key.purpose(Use.OMISSION), b, strata.bounds)
    bits = np.frexp(strata.sizes)[1].astype(np.int64) - 1
    mask, shift = be.asarray((1 << bits) - 1, be.word), be.asarray((bits + 1) // 2, be.word)
    w0, w1, w2, w3 = key.block(be.arange(strata.count), b[:, None] // n, Use.OMISSION)
    x, n = be.words(b[:, None] % n), be.words(n)
    for w in (w0, w1, w2, w0 ^ w1 ^ w2):
        y = (x * (w | 1) + (w >> 16)) & mask
        x = n - 1 - xp.where(x <= mask, y ^ (y >> shift), x)
    return be.ints((x + be.mulhi(w3, n)) % n)
