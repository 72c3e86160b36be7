"""Kernels that draw resamples. Each gives exactly the numbers of its portable twin.

They share a file with Philox because Numba's disk cache watches only a kernel's own file.
32-bit words sit in 64-bit lanes, which is the form that LLVM vectorises. Indices are unsigned,
which spares the test for negative ones. `key` is (word 0, word 1, last counter word).
"""

import numpy as np

from .._base import Array
from ._jit import inline, kernel

U, U32 = np.uint64, np.uint32
MASK, HALF, ZERO, ONE = U(0xFFFFFFFF), U(32), U(0), U(1)
CHUNK = 2048  # words drawn at a time: they stay in the first-level cache


@inline
def _philox(c0: Array, c1: Array, c2: Array, key: Array) -> Array:
    k0, k1, c3 = key
    c0, c1, c2, c3 = U(c0) & MASK, U(c1) & MASK, U(c2) & MASK, c3 & MASK
    k0, k1 = k0 & MASK, k1 & MASK
    for _ in range(10):
        p0, p1 = U(0xD2511F53) * c0, U(0xCD9E8D57) * c2
        c0, c1, c2, c3 = (p1 >> HALF) ^ c1 ^ k0, p1 & MASK, (p0 >> HALF) ^ c3 ^ k1, p0 & MASK
        k0, k1 = (k0 + U(0x9E3779B9)) & MASK, (k1 + U(0xBB67AE85)) & MASK
    return c0, c1, c2, c3


@kernel
def fill_words(out: Array, first: int, count: int, b: int, extra: int, key: Array) -> None:
    """The words of resample `b` from position `first`, a multiple of 4."""
    for i in range((count + 3) >> 2):
        w0, w1, w2, w3 = _philox((first >> 2) + i, b, extra, key)
        out[4 * i], out[4 * i + 1], out[4 * i + 2], out[4 * i + 3] = w0, w1, w2, w3


@kernel
def multinomial(
    key: Array,
    b: Array,
    units: Array,
    slots: Array,
    omitted: Array,
    wide: bool,
    counts: Array,
    indices: Array,
) -> None:
    """Draw with replacement in each stratum, into whichever output has room."""
    words, low = np.empty(CHUNK, U32), np.empty(CHUNK, U32)
    for r in range(b.size):
        s = 0
        for first in range(0, slots[-1], CHUNK):
            stop = min(first + CHUNK, slots[-1])
            fill_words(words, first, stop - first, b[r], 0, key)
            if wide:
                fill_words(low, first, stop - first, b[r], 1, key)
            at = first
            while at < stop:
                if slots[s + 1] <= at:
                    s += 1
                    continue
                lo, hi = U(at - first), U(min(stop, slots[s + 1]) - first)
                size = units[s + 1] - units[s]
                skip = U32(omitted[r, s] if omitted.size else size)
                span, base = U(size - (skip < size)) & MASK, U32(units[s])
                if wide:
                    for i in range(lo, hi):
                        j = U32((U(words[i]) * span + ((U(low[i]) * span) >> HALF)) >> HALF)
                        words[i] = base + j + U32(j >= skip)
                else:
                    for i in range(lo, hi):
                        j = U32((U(words[i]) * span) >> HALF)
                        words[i] = base + j + U32(j >= skip)
                at = min(stop, slots[s + 1])
            if counts.size:
                for i in range(U(stop - first)):
                    counts[r, words[i]] += 1
            else:
                for i in range(U(stop - first)):
                    indices[r, U(first) + i] = words[i]


@inline
def _scramble(x: Array, key: Array) -> Array:
    h = U32(U32(x ^ key) * U32(0x7FEB352D))
    return U32(U32(h ^ (h >> U32(15))) * U32(0x846CA68B))


@inline
def _mulhi(word: Array, size: Array) -> Array:
    return U32((U(word) * U(size)) >> HALF)


@kernel
def omissions(key: Array, b: Array, units: Array, rounds: int, out: Array) -> None:
    """`b` must be consecutive numbers. `out` is flat, by stratum and then by resample."""
    x, n, word = np.empty(CHUNK, U32), np.empty(CHUNK, U32), np.empty(CHUNK, U32)
    salt, turn = np.empty(CHUNK, U32), np.empty(CHUNK, U32)
    s, r, size, run, place = -1, b.size, 0, 0, 0
    for first in range(0, out.size, CHUNK):
        count = U(min(CHUNK, out.size - first))
        for i in range(count):
            if r == b.size:
                s, r = s + 1, 0
                size = units[s + 1] - units[s]
                run, place = divmod(b[0], size)
            x[i], n[i], word[i], salt[i] = place, size, s, run
            r, place = r + 1, place + 1
            if place == size:
                run, place = run + 1, 0
        for i in range(count):
            word[i], salt[i], turn[i], _ = _philox(word[i], salt[i], 0, key)
        for _ in range(rounds):
            for i in range(count):
                word[i] = _scramble(word[i], salt[i])
                partner = U32(_mulhi(word[i], n[i]) - x[i])
                partner = min(partner, U32(partner + n[i]))
                x[i] = partner if _scramble(max(x[i], partner), word[i]) >> 31 else x[i]
        for i in range(count):
            last = U32(x[i] + _mulhi(turn[i], n[i]))
            out[U(first) + i] = min(last, U32(last - n[i]))


@inline
def _feistel_step(x: Array, other: Array, key: Array, size: Array) -> Array:
    x = U32(x + _mulhi(_scramble(other, key), size))
    return min(x, U32(x - size))


@kernel
def balanced(keys: Array, b: Array, units: Array, n_resamples: int, counts: Array) -> None:
    drawn, height = np.empty(CHUNK, U32), U32(n_resamples)
    for r in range(b.size):
        for s in range(units.size - 1):
            n, base, start = U32(units[s + 1] - units[s]), U32(units[s]), U32(b[r])
            k0, k1, k2, k3, k4, k5, k6, k7 = keys[s]
            for first in range(0, units[s + 1] - units[s], CHUNK):
                count = U(min(CHUNK, units[s + 1] - units[s] - first))
                for i in range(count):
                    column = U32(U32(first) + U32(i))
                    row = _feistel_step(start, column, k0, height)
                    column = _feistel_step(column, row, k1, n)
                    row = _feistel_step(row, column, k2, height)
                    column = _feistel_step(column, row, k3, n)
                    row = _feistel_step(row, column, k4, height)
                    column = _feistel_step(column, row, k5, n)
                    row = _feistel_step(row, column, k6, height)
                    drawn[i] = base + _feistel_step(column, row, k7, n)
                for i in range(count):
                    counts[r, drawn[i]] += 1


@kernel
def poisson(key: Array, b: Array, low: Array, high: Array, steps: Array, counts: Array) -> None:
    """`b` must be consecutive numbers. One Philox block serves four resamples of one unit."""
    words = np.empty(4 * CHUNK, U32)
    for first in range(0, low.size, CHUNK):
        count, at = U(min(CHUNK, low.size - first)), U(first)
        for r in range(b.size):
            if r == 0 or b[r] & 3 == 0:
                quad = b[r] >> 2
                for i in range(count):
                    w0, w1, w2, w3 = _philox(low[at + i], quad, high[at + i], key)
                    words[i], words[U(CHUNK) + i] = w0, w1
                    words[U(2 * CHUNK) + i], words[U(3 * CHUNK) + i] = w2, w3
            mine, row = words[(b[r] & 3) * CHUNK :], counts[r, first:]
            for i in range(count):
                total = np.uint8(0)
                for step in steps:
                    total = np.uint8(total + np.uint8(mine[i] >= step))
                row[i] = total


@inline
def _count_below(words: Array, limit: int) -> int:
    total, edge = U32(0), U32(limit)
    for i in range(words.size):
        total = U32(total + U32(words[i] < edge))
    return int(total)


@kernel
def subset(key: Array, b: Array, units: Array, takes: Array, chosen: Array) -> None:
    """Choose the `takes[s]` units with the smallest words in each stratum."""
    buffer = np.empty(units[-1] + 4, U32)
    for r in range(b.size):
        fill_words(buffer, 0, units[-1], b[r], 0, key)
        for s in range(takes.size):
            words, row = buffer[units[s] : units[s + 1]], chosen[r, units[s] :]
            # The words are uniform, so interpolation finds the cut in a few passes.
            lo, hi, under, over = 0, 1 << 32, 0, words.size
            while under < takes[s] and hi - lo > 1:
                share = (takes[s] - under + 0.5) / (over - under + 1)
                cut = min(max(lo + int(share * (hi - lo)), lo + 1), hi - 1)
                below = _count_below(words, cut)
                if below <= takes[s]:
                    lo, under = cut, below
                else:
                    hi, over = cut, below
            for i in range(words.size):
                row[i] = words[i] < U32(lo)
            i = 0
            while under < takes[s]:  # words tied at the cut go in order of position
                if words[i] == lo:
                    row[i], under = 1, under + 1
                i += 1


@kernel
def stationary(key: Array, b: Array, units: Array, chance: int, counts: Array) -> None:
    n = units[-1]
    restarts, turns = np.empty(n + 4, U32), np.empty(n + 4, U32)
    for r in range(b.size):
        fill_words(restarts, 0, n, b[r], 0, key)
        ready = block = 0
        for s in range(units.size - 1):
            size, row = U(units[s + 1] - units[s]), counts[r, units[s] :]
            mine, turn = restarts[units[s] :], ZERO
            for j in range(size):
                if mine[j] <= chance or j == ZERO:
                    if block == ready:
                        more = min(256, n - ready)
                        fill_words(turns[ready:], ready, more, b[r], 1, key)
                        ready += more
                    turn = (U(turns[block]) * size) >> HALF
                    block += 1
                row[min(j + turn, j + turn - size)] += 1
