"""A statistic's range, and the scale on which its spread is about constant."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from bootknife_backends import Array, Backend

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
    traits: Mapping[str, Array]  # see `Knowledge`
    low: Array  # (groups, K)
    high: Array

    @classmethod
    def of(cls, replicates: Replicates) -> Scale:
        def whole(replicates: Replicates) -> Scale:
            be, known = replicates.be, knowledge_of(replicates)
            low = (
                be.xp.maximum(known.low, _positive(replicates))
                if "opaque" in known.traits
                else known.low
            )
            return cls(be, known.traits, low, known.high)

        return replicates.shared("scale", whole)

    def by_component(self, change: Function) -> Scale:
        traits = {name: change(where) for name, where in self.traits.items()}
        return Scale(self.be, traits, change(self.low), change(self.high))

    def _by_scale(self, fn: Callable[[str], Array]) -> Array:
        found = fn("identity")
        for name in sorted(RANGES.keys() & self.traits.keys()):
            found = self.be.xp.where(self.traits[name], fn(name), found)
        return found

    def inside(self, x: Array) -> Array:
        def within(name: str) -> Array:
            low, high = RANGES.get(name, (-math.inf, math.inf))
            return (x > low) & (x < high)

        return self._by_scale(within)

    def _transform(self, which: int, x: Array) -> Array:
        xp = self.be.xp

        def apply(name: str) -> Array:
            own = x if name == "identity" else xp.where(self.traits[name], x, _MIDDLE)
            return scales_of(xp)[name][which](own)

        return self._by_scale(apply)

    def _apply(self, which: int, x: Array) -> Array:
        return self._transform(which, self.be.xp.where(self.inside(x), x, _MIDDLE))

    def slope(self, x: Array) -> Array:
        return self._apply(2, x)

    def between(self, start: Array, end: Array) -> Array:
        return self._apply(0, end) - self._apply(0, start)

    def beyond(self, start: Array, distance: Array) -> Array:
        return self._transform(1, self._apply(0, start) + distance)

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
