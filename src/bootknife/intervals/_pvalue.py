"""P-values, by inverting an interval."""

from bootknife_backends import Array, Namespace

from ..arrays._checks import is_foreign
from ..engine._replicates import Replicates
from ._base import IntervalMethod
from ._methods import by_component, fitted


def null_value(replicates: Replicates) -> Array:
    """The statistic's value of no effect, or 0 where it has none: (groups, K)."""
    null = replicates.null if replicates.recipe is None else replicates.recipe.estimator.null()
    shape = tuple(replicates.estimate.shape)
    return replicates.be.full(shape, 0.0) if null is None else replicates.be.xp.reshape(null, shape)


def pvalue(
    replicates: Replicates, null: Array | None, *, method: IntervalMethod, alternative: str
) -> Array:
    null = null_value(replicates) if null is None else null
    return by_component(
        replicates,
        method,
        lambda replicates, null: {"": _pvalue(replicates, null, method, alternative)},
        null,
    )[""]


def _pvalue(replicates: Replicates, null: Array, method: IntervalMethod, alternative: str) -> Array:
    """The level at which the interval just reaches `null`, by bisection on the normal scale."""
    be, xp, bounds = replicates.be, replicates.be.xp, fitted(replicates, method)
    reach = 7.0 if be.eps < 1e-10 else 5.0
    # A bound that equals the null does not exclude it, from either side.
    margin = replicates.distribution.tolerance(null)
    target = xp.stack([null - margin, null + margin])

    def halve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        z, step = state
        return xp.where(bounds.at(be.ndtr(z)) < target, z + step, z - step), step / 2

    start = be.full(tuple(target.shape), 0.0), be.full((), reach / 2)
    z = (be.eager() if is_foreign(method) else be).iterate(
        halve, start, lambda state: state[1] > 1e-10, 40
    )[0]
    less, greater = be.ndtr(-z[0, ...]), be.ndtr(z[1, ...])
    if bounds.random and replicates.probabilities is None:
        floor = 1 / (replicates.distribution.n_ranked + 1)
        less, greater = xp.maximum(less, floor), xp.maximum(greater, floor)
    undefined = xp.isnan(target[0, ...] + replicates.estimate) | (
        replicates.distribution.n_ranked == 0
    )
    return xp.where(undefined, xp.nan, one_or_both(xp, less, greater, alternative))


def one_or_both(xp: Namespace, less: Array, greater: Array, alternative: str) -> Array:
    """A two-sided p-value is twice the smaller tail, at most 1."""
    if alternative == "two-sided":
        return xp.clip(2 * xp.minimum(less, greater), max=1.0)
    return less if alternative == "less" else greater
