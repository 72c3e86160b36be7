"""Kernels that reduce a batch of one-byte counts."""

import numpy as np

from .._base import Array
from ._jit import kernel

U = np.uint64
_STRIP = 4096  # units at a time: their counts and one feature stay in the cache


@kernel
def products(counts: Array, features: Array, bounds: Array, out: Array) -> None:
    """Four resamples at a time, so that each feature is read a quarter as often."""
    last = counts.shape[0] - 1
    for g in range(bounds.size - 1):
        for first in range(bounds[g], bounds[g + 1], _STRIP):
            lo, hi = U(first), U(min(first + _STRIP, bounds[g + 1]))
            for r0 in range(0, last + 1, 4):
                r1, r2, r3 = min(r0 + 1, last), min(r0 + 2, last), min(r0 + 3, last)
                for k in range(features.shape[0]):
                    s0 = s1 = s2 = s3 = 0.0
                    for i in range(lo, hi):
                        f = features[k, i]
                        s0 += counts[r0, i] * f
                        s1 += counts[r1, i] * f
                        s2 += counts[r2, i] * f
                        s3 += counts[r3, i] * f
                    out[r0, g, k] += s0
                    out[r0 + 1, g, k] += s1
                    out[r0 + 2, g, k] += s2
                    out[r0 + 3, g, k] += s3


@kernel
def crossing(
    counts: Array, order: Array, rank: Array, bounds: Array, levels: Array, out: Array
) -> None:
    """A resample's quantile lies about √n ranks from the sample's: jump there, then walk."""
    for r in range(counts.shape[0]):
        row = counts[r]
        for g in range(bounds.size - 1):
            first, last = bounds[g], bounds[g + 1] - 1
            at, before = first, 0
            for t in range(levels.shape[2]):
                level = levels[r, g, t]
                if abs(level - before) * 32 > last - first > 256:
                    at = min(first + max(int(level), 0), last)
                    total, edge = np.uint32(0), np.uint32(at)
                    for i in range(U(first), U(last + 1)):
                        total = np.uint32(total + row[i] * np.uint8(rank[i] < edge))
                    before = int(total)
                while at > first and before > level:
                    at -= 1
                    before -= row[order[at]]
                while at < last and before + row[order[at]] <= level:
                    before += row[order[at]]
                    at += 1
                out[0, r, g, t], out[1, r, g, t] = at, before
                out[2, r, g, t] = before + row[order[at]]


@kernel
def concordance(
    counts: Array, order: Array, positive: Array, closes: Array, bounds: Array, out: Array
) -> None:
    """Twice the weight of pairs whose positive outranks their negative, and both classes'.

    `positive` and `closes` (1 at the end of a run of ties) are in sorted order.
    """
    for r in range(counts.shape[0]):
        row = counts[r]
        for g in range(bounds.size - 1):
            twice = pos = neg = pos_before = neg_before = 0
            for i in range(U(bounds[g]), U(bounds[g + 1])):
                w = np.int64(row[order[i]])
                pos += w * positive[i]
                neg += w - w * positive[i]
                if closes[i]:
                    twice += (pos - pos_before) * (neg + neg_before)
                    pos_before, neg_before = pos, neg
            out[0, r, g], out[1, r, g], out[2, r, g] = twice, pos, neg
