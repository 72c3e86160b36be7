"""Resamples of resamples."""

from bootknife_backends import Array

from ._batch import Draws


class Nested(Draws):
    """Every `inner` draw of places, applied to every `outer` resample, as one batch.

    Row ``i·outer.size + o`` is inner resample i of outer resample o.
    """

    def __init__(self, outer: Draws, inner: Draws) -> None:
        super().__init__(outer.design, slots=outer.slots)
        self.outer, self.inner = outer, inner

    @property
    def size(self) -> int:
        return self.inner.size * self.outer.size

    def enumerate(self) -> Array:
        xp, units = self.be.xp, self.be.take(self.outer.indices, self.inner.indices, 1)
        return xp.reshape(xp.permute_dims(units, (1, 0, 2)), (self.size, -1))

    def sums(self, features: Array) -> Array:
        """Each outer resample's features are more features to the inner draws."""
        if self._weights is not None:
            return super().sums(features)
        xp, k, groups = self.be.xp, features.shape[0], self.design.groups.count
        drawn = xp.reshape(self.be.take(features, self.outer.indices, 1), (-1, self.design.n))
        sums = xp.reshape(self.inner.sums(drawn), (self.inner.size, groups, k, self.outer.size))
        return xp.reshape(xp.permute_dims(sums, (0, 3, 1, 2)), (self.size, groups, k))
