"""DiCiccio and Efron's (1992) ABC interval, in the form of R's boot. It draws no resamples."""

from bootknife_backends import Array

from ..engine._derivatives import at_own_weights, quadratic, require_weights
from ..engine._fit import Fit
from ..engine._influence import standardised
from ._base import Rule

_STEP = 0.02  # standard errors
_BEYOND = (
    "ABC needs weights so far from the data's that the statistic is undefined or turns back, and "
    'the furthest usable ones were taken. Use a lower confidence_level, or method="bca".'
)


class ABC(Rule):
    random = False

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        be, xp = self.be, self.be.xp
        self.estimator = estimator = fit.data('method="abc"').estimator
        require_weights(estimator, 'method="abc"', smooth=True)
        self.designs = [part.design for part in estimator.sample.parts]
        u, _, _, bias = quadratic(estimator)
        self.direction, sigma = standardised(self.designs, u)
        sigma = xp.where(sigma > 0, sigma, 1.0)
        self.a = (
            sum(d.group_sum(v**3) for d, v in zip(self.designs, self.direction, strict=True)) / 6
        )
        bend = be.bend(self._along, be.full((1, *sigma.shape), _STEP))[1] / _STEP**2
        self.shift = self.a + bend / (2 * sigma) - bias / sigma

    def _along(self, distance: Array) -> Array:
        weights = [
            self.be.floats(d.observed())[:, None] * (1 + d.groups.spread(distance, 1) * v)
            for d, v in zip(self.designs, self.direction, strict=True)
        ]
        return at_own_weights(self.estimator, weights)

    def _endpoint(self, p: Array) -> tuple[Array, Array]:
        """T(1/n + δ·w/(1 − aw)²), and where that could not be had."""
        be, xp = self.be, self.be.xp
        w = self.shift + be.ndtri(p)
        turned = xp.abs(self.a * w) > 0.9
        w = xp.where(turned, 0.9 * xp.sign(w) / xp.abs(self.a), w)
        distance = w / (1 - self.a * w) ** 2
        found = self._along(distance)

        def retreat(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            nearer = xp.where(xp.isnan(state[1]), 0.9 * state[0], state[0])
            return nearer, self._along(nearer)

        lost = xp.isnan(found) & xp.isfinite(distance)
        usable = be.iterate(retreat, (distance, found), lambda s: lost & xp.isnan(s[1]), 60)[1]
        return xp.where(lost, usable, found), turned | lost

    def bound(self, p: Array) -> Array:
        return self._endpoint(p)[0]

    def noise(self, p: Array) -> Array:
        return self.be.full((self.fit.replicates.shape[0], p.shape[0], *self.shift.shape), 0.0)

    def notes(self, p: Array) -> dict[str, Array]:
        return {_BEYOND: self.how_many(self._endpoint(p)[1])}
