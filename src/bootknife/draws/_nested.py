"""Resamples of resamples."""

from __future__ import annotations

from bootknife_backends import Array

from ._batch import Draws


class Outer:
    """A batch of resamples, laid side by side as the groups of one sample."""

    def __init__(self, draws: Draws) -> None:
        self.draws, self.design = draws, draws.design.tile(draws.size)
        self.units = draws.be.xp.reshape(draws.indices, (-1,))


class Nested(Draws):
    """Draws from an `Outer`, as one batch of the original sample.

    Row ``i·size + o`` is inner resample i of outer resample o.
    """

    def __init__(self, outer: Outer, inner: Draws) -> None:
        super().__init__(outer.draws.design, slots=outer.draws.slots)
        self.outer, self.inner = outer, inner

    @property
    def size(self) -> int:
        return self.inner.size * self.outer.draws.size

    def enumerate(self) -> Array:
        units = self.be.take(self.outer.units, self.inner.indices)
        return self.be.xp.reshape(units, (self.size, -1))

    def sums(self, features: Array) -> Array:
        if self._weights is not None:
            return super().sums(features)
        sums = self.inner.sums(self.be.take(features, self.outer.units, 1))
        return self.be.xp.reshape(sums, (self.size, self.design.groups.count, -1))
