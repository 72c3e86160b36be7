"""A batch's weights as places on a tape, from which a few can be read without forming them all."""

from typing import NamedTuple

from bootknife_backends import HOST, Array, Backend


def shifted(be: Backend, values: Array, places: Array, shifts: Array, rows: Array = None) -> Array:
    """``values[places[rows[b], i] + shifts[b]]`` for each b and i. One row needs no `rows`."""
    if tuned := be.kernel("shifted"):
        return tuned(values, places, 0 * shifts if rows is None else rows, shifts)
    return be.take(values, (places if rows is None else be.take(places, rows)) + shifts[:, None])


def compact(be: Backend, weights: Array) -> Array:
    """On the host, counts as bytes if they fit, which is what the tuned kernels read."""
    xp = be.xp
    if be == HOST and weights.dtype == be.index and xp.max(weights) < 256:
        return xp.astype(weights, xp.uint8)
    return weights


class Tape(NamedTuple):
    """Unit u has the weight ``values[places[u] + shifts[tracks[u], b]]`` in resample b.

    Shifts mostly rise by one, so a unit's weights in consecutive resamples are neighbours.
    """

    values: Array
    places: Array  # (units,)
    tracks: Array  # (units,)
    shifts: Array  # (tracks, batch)

    @classmethod
    def of(cls, be: Backend, weights: Array) -> "Tape":
        """From (batch, units) weights."""
        xp, (size, n) = be.xp, weights.shape
        b, units = be.arange(size), be.arange(n)
        values = shifted(be, xp.reshape(compact(be, weights), (-1,)), b[None, :] * n, units)
        return cls(xp.reshape(values, (-1,)), units * size, 0 * units, b[None, :])

    def of_units(self, be: Backend, units: Array) -> "Tape":
        return self._replace(places=be.take(self.places, units), tracks=be.take(self.tracks, units))

    def read(self, be: Backend, units: Array, b: Array) -> Array:
        """The weights of `units` in the batch's resamples `b`, which broadcast."""
        count, size = self.shifts.shape
        row = b if count == 1 else be.take(self.tracks, units) * size + b
        shifts = be.take(be.xp.reshape(self.shifts, (-1,)), row)
        return be.take(self.values, be.take(self.places, units) + shifts)
