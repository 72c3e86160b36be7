"""How much a result would move with another seed.

Each estimate is, to first order, the mean of a term for each replicate. Its error is that
term's spread over √B, once the part that a balanced or stratified design fixes is taken out.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from bootknife_backends import Array

from ..draws._batch import Draws
from ..engine._fit import Fit
from ..intervals import Method, level_array, rule_for

_LEAST_RUNS = 10


class MonteCarloError(NamedTuple):
    """The standard deviation over seeds of four figures, each shaped as the estimate."""

    standard_error: Any
    bias: Any
    low: Any
    high: Any


def _controls(fit: Fit) -> list[Array]:
    recipe, xp = fit.recipe, fit.be.xp
    if recipe is None or not fit.sampler.controlled or fit.influence.values is None:
        return []
    values, known = fit.influence.values, fit.be.full((1, *fit.estimate.shape, 1), 0.0)

    def batch(draws: list[Draws]) -> Array:
        each = [fit.sampler.controls(d, u) for d, u in zip(draws, values, strict=True)]
        if not each[0]:
            return xp.broadcast_to(known, (draws[0].size, *known.shape[1:]))
        return xp.stack([sum(parts) for parts in zip(*each, strict=True)], axis=-1)

    found = recipe.map(batch, recipe.loop())
    return list(xp.unstack(xp.where(xp.isfinite(found), found, 0.0), axis=-1))


def monte_carlo_errors(fit: Fit, *, method: Method, levels: tuple[float, ...]) -> Array:
    """(2 + L, groups, K): of the standard error, the bias and each bound."""
    be, xp, found = fit.be, fit.be.xp, fit.distribution
    if fit.probabilities is not None:
        return be.full((2 + len(levels), *fit.estimate.shape), 0.0)
    d, finite = found.deviations[:, None, ...], found.finite[:, None, ...]
    noise = rule_for(fit, method).noise(level_array(fit, levels))

    def centred(x: Array) -> Array:
        x = xp.where(finite, x, 0.0)
        return xp.where(finite, x - xp.sum(x, axis=0) / found.count, 0.0)

    def without(x: Array, control: Array) -> Array:
        size = xp.sum(control * control, axis=0)
        return x - control * xp.sum(x * control, axis=0) / xp.where(size > 0, size, 1.0)

    by_std = d * d / (2 * xp.where(found.std > 0, found.std, 1.0))
    terms, controls = centred(xp.concat([by_std, d, noise], axis=1)), _controls(fit)
    controls = [centred(control[:, None, ...]) for control in controls]
    while controls:
        first, *controls = controls
        terms, controls = without(terms, first), [without(c, first) for c in controls]
    run = 1 if fit.recipe is None else fit.sampler.run_length(fit.recipe.sample)
    if run > 1 and terms.shape[0] >= _LEAST_RUNS * run:  # only the runs are independent
        terms = xp.sum(xp.reshape(terms, (-1, run, *terms.shape[1:])), axis=1)
    return xp.sqrt(xp.sum(terms * terms, axis=0)) / found.count
