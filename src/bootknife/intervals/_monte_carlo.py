"""How much a result would move with another seed.

Each estimate is, to first order, the mean of a term for each replicate. Its error is that
term's spread over √B, once the part that a balanced or stratified design fixes is taken out.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from bootknife_backends import Array

from ..arrays._segments import magnitude
from ..draws._batch import Draws
from ..engine._fit import Fit
from ._methods import Method, by_component, level_array, rule_for

_LEAST_RUNS = 10


class MonteCarloError(NamedTuple):
    """The standard deviation over seeds of four figures, each shaped as the estimate."""

    standard_error: Any
    bias: Any
    low: Any
    high: Any


def _controls(fit: Fit) -> list[Array]:
    recipe, xp = fit.recipe, fit.be.xp
    if recipe is None or not fit.sampler.controlled or any(p.shared for p in recipe.sample.parts):
        return []
    if fit.influence.values is None:
        return []
    values, known = fit.influence.values, fit.be.full((1, *fit.estimate.shape, 1), 0.0)

    def batch(draws: list[Draws]) -> Array:
        each = [fit.sampler.controls(d, u) for d, u in zip(draws, values, strict=True)]
        if not each[0]:
            return xp.broadcast_to(known, (draws[0].size, *known.shape[1:]))
        return xp.stack([sum(parts) for parts in zip(*each, strict=True)], axis=-1)

    cost = 1 + 8 * math.prod(fit.estimate.shape) // recipe.sample.n_rows
    return list(xp.unstack(recipe.map(batch, recipe.loop(cost)), axis=-1))


def monte_carlo_errors(fit: Fit, *, method: Method, levels: tuple[float, ...]) -> Array:
    """(2 + L, groups, K): of the standard error, the bias and each bound."""
    if fit.probabilities is not None:
        return fit.be.full((2 + len(levels), *fit.estimate.shape), 0.0)
    run = 1 if fit.recipe is None else fit.sampler.run_length(fit.recipe.sample)

    def errors(fit: Fit, *controls: Array) -> dict[str, Array]:
        noise = rule_for(fit, method).noise(level_array(fit, levels))
        return {"": _errors(fit, noise, controls, run)}

    return by_component(fit, method, errors, *_controls(fit))[""]


def _errors(fit: Fit, noise: Array, given: Sequence[Array], run: int) -> Array:
    be, xp, found = fit.be, fit.be.xp, fit.distribution
    finite, size = found.finite[:, None, ...], magnitude(be, found.std)

    def centred(x: Array) -> Array:
        x = xp.where(finite, x, 0.0)
        return xp.where(finite, x - xp.sum(x, axis=0) / found.count, 0.0)

    def without(x: Array, control: Array) -> Array:
        size = xp.sum(control * control, axis=0)
        return x - control * xp.sum(x * control, axis=0) / xp.where(size > 0, size, 1.0)

    moments = xp.stack([found.effect_on_std(), found.deviations], axis=1)
    terms = centred(xp.concat([moments, noise], axis=1) / size)
    controls = [xp.where(xp.isfinite(c), c, 0.0) for c in given]
    controls = [
        centred((c / magnitude(be, xp.max(xp.abs(c), axis=0)))[:, None, ...]) for c in controls
    ]
    while controls:
        first, *controls = controls
        terms, controls = without(terms, first), [without(c, first) for c in controls]
    if run > 1 and terms.shape[0] >= _LEAST_RUNS * run:  # only the runs are independent
        terms = xp.sum(xp.reshape(terms, (-1, run, *terms.shape[1:])), axis=1)
    return xp.sqrt(xp.sum(terms * terms, axis=0)) * size / found.count
