"""Keyed permutations and subsets within strata."""

import numpy as np

from bootknife_backends import Array, Backend

from ..arrays._segments import Segments
from ._key import Key, Use


def shuffle(key: Key, b: Array, strata: Segments) -> Array:
    """The units of each stratum in a uniformly random order, for each resample."""
    return strata.regroup(key.be.argsort_words(key.grid(b, strata.total, Use.ORDER)))


def run_shuffle(key: Key, runs: Array, strata: Segments) -> Array:
    """As `shuffle`, but stratum s of a resample has the order of run ``runs[:, s]``."""
    position = key.be.arange(strata.total)[None, :]
    words = key.block(position, strata.spread(runs, 1), Use.ORDER)[0]
    return strata.regroup(key.be.argsort_words(words))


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


def scramble(be: Backend, x: Array, key: Array) -> Array:
    """A keyed hash of a word, whose high bits are good. The multipliers are Wellons's."""
    h = be.wrap((x ^ key) * be.constant(0x7FEB352D))
    return be.wrap((h ^ (h >> 15)) * be.constant(0x846CA68B))


def omissions(key: Key, b: Array, strata: Segments) -> Array:
    """The position that resample b omits from each stratum: (batch, strata).

    Each run of n resamples omits every unit once, in a fresh keyed order. The swap-or-not
    shuffle (Hoang, Morris and Rogaway, 2012) finds it without sorting. A round halves the chance
    that two positions still move together, and the last turn makes each exactly uniform.
    """
    be, xp, n = key.be, key.be.xp, strata.lengths()
    rounds = strata.longest.bit_length() + 3
    if tuned := be.kernel("omissions"):
        return tuned(key.words, key.purpose(Use.OMISSION), b, strata.bounds, rounds)
    word, salt, turn, _ = key.block(be.arange(strata.count), b[:, None] // n, Use.OMISSION)
    x, n = be.words(b[:, None] % n), be.words(n)
    for _ in range(rounds):
        word = scramble(be, word, salt)
        mirror = be.mulhi(word, n)
        partner = xp.where(mirror >= x, mirror, mirror + n) - x
        x = xp.where(scramble(be, xp.maximum(x, partner), word) >> 31 == 1, partner, x)
    return be.ints((x + be.mulhi(turn, n)) % n)
