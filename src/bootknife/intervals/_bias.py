"""Improved and iterated estimates of bias."""

from bootknife_backends import Array

from ..draws._batch import Draws
from ..draws._key import Key
from ..engine._derivatives import at_own_weights, require_weights
from ..engine._distribution import Distribution
from ..engine._fit import Fit
from ..engine._inner import over_chunks, over_inner, require_inner


def improved_bias(fit: Fit) -> Array:
    """mean θ* − T(mean P): Efron and Tibshirani (1993), section 10.4."""
    be, xp, recipe = fit.be, fit.be.xp, fit.data("improved_bias()")
    require_weights(recipe.estimator, "improved_bias()")
    designs = [part.design for part in recipe.sample.parts]
    if fit.sampler.makes_data or fit.sampler.excess(designs[0]) is not None:
        raise ValueError(
            f"improved_bias() needs full-size resamples of the observed rows, which sampler "
            f"{fit.sampler} does not draw. Use result.bias."
        )
    masses = fit.masses()

    def mean_weights(draws: list[Draws]) -> Array:
        mass = fit.of_batch(masses, draws)
        terms = (be.floats(d.weights)[..., None] * d.design.groups.spread(mass, 1) for d in draws)
        return xp.concat([xp.sum(xp.where(xp.isnan(t), 0.0, t), axis=0) for t in terms])

    total, weights = recipe.sum(mean_weights, 4 + 3 * masses.shape[-1]), []
    for design in designs:
        weights.append(total[None, : design.n, :])
        total = total[design.n :, :] if design.n < total.shape[0] else total
    return fit.distribution.mean_less(at_own_weights(recipe.estimator, weights)[0, ...])


def iterated_bias(fit: Fit, *, n_inner: int) -> Array:
    """The bias, less the bias of that estimate as the double bootstrap sees it."""
    fit = fit.apart
    be, xp, recipe = fit.be, fit.be.xp, fit.data("iterated_bias()")
    require_inner(recipe, "iterated_bias()", "Use result.bias")

    def inner_bias(outer: list[Draws], key: Key) -> Array:
        values = over_inner(recipe, outer, key, n_inner, lambda d, _: recipe.estimator.evaluate(d))
        moves = values - fit.of_batch(fit.replicates, outer)
        finite = xp.isfinite(moves)
        return xp.sum(xp.where(finite, moves, 0.0), axis=0) / xp.sum(be.floats(finite), axis=0)

    second = Distribution(be, over_chunks(recipe, inner_bias, n_inner)).mean_less(0.0)
    return 2 * fit.distribution.mean_less(fit.estimate) - second
