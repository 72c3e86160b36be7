"""The block length of Politis and White (2004), as corrected by Patton, Politis and White (2009).

The tuning constants are those of the ``arch`` package, so the two agree.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from bootknife_backends import Array, Loop

from ..data._part import Reading
from ..data._read import find_backend, read_sample
from ..data._sample import Part
from ._columns import as_matrix


class BlockLength(NamedTuple):
    stationary: Any
    circular: Any


def _by_column(part: Part) -> BlockLength:
    be, xp, n = part.be, part.be.xp, part.rows.total
    x = part.design.centred(be.stop_gradient(as_matrix(part, "An automatic block length")))
    run = max(5, int(math.log10(n)))
    most = math.ceil(math.sqrt(n)) + run
    position, squares = be.arange(n), be.cumsum(x * x, 0)

    def cross(lag: Array) -> Array:
        later = position + lag[:, None]
        shifted = xp.where((later < n)[..., None], be.take(x, xp.clip(later, max=n - 1)), 0.0)
        return xp.sum(shifted * x, axis=1)

    products, lag = be.map_batches(cross, Loop(most + 1, n, 4 * x.shape[1])), be.arange(most + 1)
    head = be.take(squares, xp.clip(n - lag - 1, min=0))
    tail = squares[-1, :] - be.take(squares, xp.clip(lag + 1, max=n))
    small = xp.abs(products) < 2 * math.sqrt(math.log10(n) / n) * xp.sqrt(head * tail)
    # The bandwidth is twice the first lag from which `run` autocorrelations are all small.
    quiet = be.cumsum(small, 0)[:-1, :]
    quiet = quiet[run:, :] - quiet[:-run, :] == run
    first = be.floats(xp.argmax(be.ints(quiet), axis=0))
    width = xp.where(xp.any(quiet, axis=0), xp.clip(2 * first, 2.0, float(most)), float(most))
    k = be.floats(lag)[:, None]
    terms = xp.clip(2 * (1 - k / width), 0.0, 1.0) * products
    slope, level = 2 * xp.sum(k * terms, axis=0), 2 * xp.sum(terms, axis=0) - products[0, :]
    ratio = xp.where(products[0, :] > 0, (slope / level) ** 2, 0.0) * n
    longest = float(math.ceil(min(3 * math.sqrt(n), n / 3)))
    return BlockLength(*(xp.clip((c * ratio) ** (1 / 3), max=longest) for c in (1.0, 1.5)))


def automatic_length(part: Part, stationary: bool) -> Array:
    """The longest that any column asks for."""
    lengths = _by_column(part)
    return part.be.xp.max(lengths.stationary if stationary else lengths.circular)


def block_length(data: Any) -> BlockLength:
    """The block lengths that best estimate the variance of each column's mean.

    A block sampler with ``length=None`` takes the longest over the columns, at least 1.
    `MovingBlock` and `CircularBlock` round ``circular``.

    Examples
    --------
    >>> import numpy as np, bootknife as bk
    >>> noise = np.random.default_rng(1).normal(size=1000)
    >>> bool(bk.block_length(np.convolve(noise, np.ones(10))).stationary > 10)
    True
    """
    be = find_backend(data, {})
    parts = read_sample(be, data, {}, Reading()).sample.parts
    if len(parts) > 1:
        raise ValueError("data has several independent samples. Pass one series at a time.")
    single = len(parts[0].arrays) == 1 and parts[0].arrays[0].ndim == 1
    return BlockLength(*(x[0] if single else x for x in be.run(_by_column, parts[0])))
