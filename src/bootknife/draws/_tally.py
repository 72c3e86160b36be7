"""Multinomial counts over tallied rows, at a cost that does not depend on their sum."""

import numpy as np

from bootknife_backends import Array

from ..arrays._segments import Segments
from ..design._design import Design
from ._batch import Draws
from ._key import Key
from ._permutations import omissions
from ._variates import binomial


def draw_tally(design: Design, key: Key, b: Array, omit: bool) -> Draws:
    """Halve each stratum's rows again and again, sharing its draws by a binomial each time."""
    be, xp, tally = design.be, design.be.xp, design.tally
    assert tally is not None
    observations = Segments(be, design.observations)
    before = be.asarray(tally.bounds, be.index)[None, :]
    if omit:
        position = observations.starts() + omissions(key, b, observations)
        # A stratum of one observation omits nothing.
        position = xp.where(observations.lengths() > 1, position, tally.total)
        row = xp.searchsorted(before[0, 1:], xp.reshape(position, (-1,)), side="right")
        gone = be.count(be.ints(xp.reshape(row, position.shape)), design.n + 1)
        before = before - be.cumsum(gone[:, :-1], 1)
    counts = xp.broadcast_to(observations.lengths(), (b.shape[0], observations.count))
    bounds, level = design.strata.bounds, 0
    while bounds.size <= design.n:
        middle = (bounds[:-1] + bounds[1:] + 1) // 2
        lo, mid, hi = (
            be.take(before, be.asarray(at, be.index), 1) for at in (bounds[:-1], middle, bounds[1:])
        )
        left = binomial(key, b, counts, mid - lo, hi - mid, level)
        halves = xp.reshape(xp.stack([left, counts - left], axis=-1), (b.shape[0], -1))
        edges = np.append(np.stack([bounds[:-1], middle], axis=1).ravel(), bounds[-1])
        filled = np.flatnonzero(np.diff(edges))
        counts = be.take(halves, be.asarray(filled, be.index), 1)
        bounds, level = np.unique(edges), level + 1
    return Draws(design, weights=counts)
