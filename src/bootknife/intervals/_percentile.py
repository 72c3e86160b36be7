"""Intervals that read the replicates at a level: percentile, basic, BC, BCa and expanded."""

from bootknife_backends import Array

from ..engine._distribution import normal_density
from ..engine._fit import Fit
from ._base import TOO_FEW, Rule

_ONE_SIDED = (
    "All replicates lie on one side of the estimate, so the bias correction is infinite, and was "
    "left out. The statistic may be at a boundary, where sampler=bk.Subsample(m) does better."
)
_NO_ACCELERATION = (
    "The statistic fails, or is not finite, on a jackknife sample (the data less one unit), so "
    'the interval does without its acceleration. method="expanded-percentile" needs none.'
)
_NOT_MONOTONE = (
    "The acceleration is so large that BCa has no level for this confidence, and the most extreme "
    'replicate was used. Use a lower confidence_level, more data, or method="studentized".'
)


class Percentile(Rule):
    local = True

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        self.distribution = fit.distribution.prepare()

    def level(self, p: Array) -> Array:
        return p

    def bound(self, p: Array) -> Array:
        return self.distribution.quantile(self.level(p))

    def noise(self, p: Array) -> Array:
        return self.distribution.noise(self.level(p))

    def notes(self, p: Array) -> dict[str, Array]:
        return {TOO_FEW: self.distribution.needed(self.level(p))}


class Basic(Percentile):
    def level(self, p: Array) -> Array:
        return 1 - p

    def bound(self, p: Array) -> Array:
        return self.fit.estimate + self.fit.centre - super().bound(p)


class _Adjusted(Percentile):
    """Φ(z₀ + (z₀ + z)/(1 − a(z₀ + z))), Efron (1987). Hesterberg (2015) expands z to c·t."""

    corrected = accelerated = expanded = False

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        be, xp, zero = self.be, self.be.xp, self.be.full(tuple(fit.estimate.shape), 0.0)
        self.z0 = self.a = zero
        self.one_sided = self.lost = zero != 0
        if self.corrected:
            self.below = self.distribution.below(fit.centre)
            share = self.distribution.share(self.below)
            self.one_sided = (share <= 0) | (share >= 1 - be.eps)
            self.z0 = be.ndtri(xp.where(self.one_sided, 0.5, share))
        if self.accelerated or self.expanded:
            self.shape = fit.shape
        if self.accelerated:
            self.lost = ~xp.isfinite(self.shape.acceleration)
            self.a = xp.where(self.lost | self.one_sided, 0.0, self.shape.acceleration)

    def _terms(self, p: Array) -> tuple[Array, Array]:
        if not self.expanded:
            w = self.z0 + self.be.ndtri(p)
        else:
            w = self.z0 + self.shape.widening * self.be.t_quantile(p, self.shape.dof)
        return w, 1 - self.a * w

    def level(self, p: Array) -> Array:
        w, room = self._terms(p)
        return self.be.ndtr(self.z0 + w / self.be.xp.clip(room, min=1e-6))

    def noise(self, p: Array) -> Array:
        be, xp, found = self.be, self.be.xp, super().noise(p)
        if not self.corrected:
            return found
        w, room = self._terms(p)
        room = xp.clip(room, min=1e-3)
        by_share = (
            normal_density(be, self.z0 + w / room) * (1 + room**-2) / normal_density(be, self.z0)
        )
        return (
            found + self.distribution.sparsity(self.level(p)) * by_share * self.below[:, None, ...]
        )

    def notes(self, p: Array) -> dict[str, Array]:
        w, room = self._terms(p)
        level = self.be.xp.where(room > 0, self.be.ndtr(self.z0 + w / room), 0.5)
        return {
            TOO_FEW: self.distribution.needed(level),
            _ONE_SIDED: self.how_many(self.one_sided),
            _NO_ACCELERATION: self.how_many(self.lost & (self.distribution.n_ranked > 0)),
            _NOT_MONOTONE: self.how_many(room <= 0),
        }


class BiasCorrected(_Adjusted):
    corrected = True


class BCa(_Adjusted):
    corrected = accelerated = True


class ExpandedPercentile(_Adjusted):
    expanded = True


class ExpandedBCa(_Adjusted):
    corrected = accelerated = expanded = True
