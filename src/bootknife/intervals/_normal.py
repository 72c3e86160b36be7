"""The normal interval."""

from bootknife_backends import Array

from ..arrays._checks import choice
from ..engine._fit import Fit
from ._base import Rule

_BIAS_IN_CENTRE = {"corrected": -1, "estimate": 0, "bootstrap": 1}


class Normal(Rule):
    """centre + z·SE, by default about θ̂ − bias, as in R's boot."""

    local = True

    def __init__(self, fit: Fit, center: str = "corrected") -> None:
        super().__init__(fit)
        self.sign = _BIAS_IN_CENTRE[choice("center", center, _BIAS_IN_CENTRE)]
        self.centre = fit.estimate + self.sign * fit.distribution.mean_less(fit.centre)
        self.std = fit.distribution.std

    def bound(self, p: Array) -> Array:
        return self.centre + self.be.ndtri(p) * self.std

    def noise(self, p: Array) -> Array:
        found = self.fit.distribution
        by_std = self.be.ndtri(p) * found.effect_on_std()[:, None, ...]
        return self.sign * found.deviations[:, None, ...] + by_std
