"""The studentized (bootstrap-t) interval."""

from typing import Any

from bootknife_backends import Array

from ..engine._fit import Fit
from ._base import TOO_FEW, Rule
from ._pivot import ZERO_ERRORS, Pivot


class Studentized(Rule):
    """θ̂ − se·q_t(1 − p), on the scale of `transform`."""

    def __init__(
        self, fit: Fit, standard_error: Any = None, transform: Any = "auto", n_inner: int = 100
    ) -> None:
        if standard_error is None and not (fit.recipe and fit.recipe.estimator.has_gradient):
            fit = fit.apart
        super().__init__(fit)
        self.pivot = Pivot(fit, standard_error, transform)
        t = self.pivot.root(fit.replicates, self.pivot.replicate_errors(n_inner), fit.centre)
        self.roots, self.zeros = self.pivot.distribution(t)

    def bound(self, p: Array) -> Array:
        return self.pivot.endpoint(self.roots.quantile(1 - p))

    def noise(self, p: Array) -> Array:
        t = self.roots.quantile(1 - p)
        by_root = (self.pivot.endpoint(t + 0.01) - self.pivot.endpoint(t - 0.01)) / 0.02
        return by_root * self.roots.noise(1 - p)

    def notes(self, p: Array) -> dict[str, Array]:
        lost = self.fit.distribution.n_ranked - self.roots.count
        return {
            TOO_FEW: self.roots.needed(1 - p),
            ZERO_ERRORS: self.zeros,
            "{:.0f} resamples have no standard error, and were left out. Check standard_error=, "
            "or use the default method.": lost,
        }
