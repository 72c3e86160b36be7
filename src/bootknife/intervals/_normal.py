"""The normal interval."""

from dataclasses import dataclass

from bootknife_backends import Array

from ..arrays._checks import choice
from ..engine._replicates import Replicates
from ._base import Bounds, IntervalMethod

_BIAS_IN_CENTRE = {"corrected": -1, "estimate": 0, "bootstrap": 1}


@dataclass(frozen=True)
class Normal(IntervalMethod):
    """centre + z·SE, by default about θ̂ − bias, as in R's boot.

    Examples
    --------
    >>> import bootknife as bk
    >>> low, high = bk.bootstrap(range(21), "mean", rng=1).interval(bk.intervals.Normal("estimate"))
    >>> round(float(low + high), 9)
    20.0
    """

    center: str = "corrected"
    name = "normal"
    componentwise = True

    def fit(self, replicates: Replicates) -> Bounds:
        be, distribution = replicates.be, replicates.distribution
        sign = _BIAS_IN_CENTRE[choice("center", self.center, _BIAS_IN_CENTRE)]
        centre = replicates.estimate + sign * distribution.mean_less(replicates.centre)
        std = distribution.std

        def noise(p: Array) -> Array:
            by_std = be.ndtri(p) * distribution.effect_on_std()[:, None, ...]
            return sign * distribution.deviations[:, None, ...] + by_std

        return Bounds(lambda p: centre + be.ndtri(p) * std, noise, random=False)
