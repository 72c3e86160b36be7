"""A statistic's range, and the scale on which its spread is about constant."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from bootknife_backends import Array, Backend

from ..arrays._checks import is_foreign
from ..arrays._types import Function
from ..engine._replicates import Replicates
from ..stats._facts import RANGES
from ._knowledge import knowledge_of
from ._pivot import scales_of

_MIDDLE = 0.5  # lies inside every range


@dataclass(frozen=True, eq=False)
class Scale:
    """Values at or beyond the edge of the scale are stood in for, so that nothing is NaN."""

    be: Backend
    name: str
    low: Array  # (groups, K)
    high: Array
    opaque: bool  # the statistic may have limits that we cannot know

    @classmethod
    def of(cls, replicates: Replicates) -> Scale:
        def whole(replicates: Replicates) -> Scale:
            anatomy, known = replicates.anatomy, knowledge_of(replicates)
            statistic = anatomy.expression.statistic if anatomy else None
            opaque = statistic is None or statistic.user_code or is_foreign(statistic)
            low = (
                replicates.be.xp.maximum(known.low, _positive(replicates)) if opaque else known.low
            )
            name = statistic and statistic.scale
            return cls(replicates.be, name or "identity", low, known.high, opaque)

        return replicates.shared("scale", whole)

    def by_component(self, change: Function) -> Scale:
        return replace(self, low=change(self.low), high=change(self.high))

    def inside(self, x: Array) -> Array:
        low, high = RANGES.get(self.name, (-math.inf, math.inf))
        return (x > low) & (x < high)

    def _apply(self, which: int, x: Array) -> Array:
        xp = self.be.xp
        return scales_of(xp)[self.name][which](xp.where(self.inside(x), x, _MIDDLE))

    def slope(self, x: Array) -> Array:
        return self._apply(2, x)

    def between(self, start: Array, end: Array) -> Array:
        return self._apply(0, end) - self._apply(0, start)

    def beyond(self, start: Array, distance: Array) -> Array:
        return scales_of(self.be.xp)[self.name][1](self._apply(0, start) + distance)

    def clipped(self, x: Array) -> Array:
        return self.be.xp.minimum(self.be.xp.maximum(x, self.low), self.high)


def _positive(replicates: Replicates) -> Array:
    """0 where the user's function of one positive array stays among its values, as a mean does."""
    be, xp, none = replicates.be, replicates.be.xp, replicates.be.full((), -math.inf)
    parts = replicates.recipe.sample.parts if replicates.recipe else ()
    if len(parts) != 1 or len(parts[0].arrays) != 1 or parts[0].sources[0].numbered:
        return none
    x, found = be.stop_gradient(parts[0].arrays[0]), replicates.distribution
    if not xp.isdtype(x.dtype, ("real floating", "integral")) or math.prod(x.shape[1:]) != 1:
        return none
    least, most = be.floats(xp.min(x)), be.floats(xp.max(x))
    slack = 1e3 * be.eps * most
    within = ~xp.any((found.values < least - slack) | (found.values > most + slack), axis=0)
    return xp.where(within & (least >= 0), 0.0, none)
