"""The statistic on the data itself, and the checks that it must pass."""

from __future__ import annotations

from dataclasses import dataclass

from bootknife_backends import Array, Backend, pytree

from ..arrays._checks import Status, require, warn
from ..stats._base import Estimator, flat
from ..stats._returned import MIXED
from ._layout import Layout


@pytree("value")
@dataclass(frozen=True, eq=False)
class Estimate:
    """With what binding the statistic has shown."""

    value: Array  # (groups, ...)
    names: tuple[str, ...] | None
    remedy: str
    has_gradient: bool

    @classmethod
    def of(cls, estimator: Estimator) -> Estimate:
        value = estimator.estimate()
        return cls(value, estimator.names, estimator.remedy, estimator.has_gradient)


def check_estimate(be: Backend, estimate: Estimate, layout: Layout, mixes: Array) -> Array:
    """The status. `mixes` is what `Estimator.check` gave, or None for code of our own."""
    xp = be.xp
    finite = xp.isfinite(flat(be, estimate.value, 1))
    message = (
        f"statistic {layout.title} is not finite on the data itself. Look for a constant column, "
        "a zero divisor, a missing class or a perfectly separated fit."
    )
    status = require(be, xp.any(finite), Status.UNDEFINED_ESTIMATE, message)
    if be.concrete(finite) and not xp.all(finite):
        warn(message + layout.where(be, ~finite))
    if mixes is not None:
        status = status | require(be, ~be.asarray(mixes), Status.MIXED_RESAMPLES, MIXED)
    return status
