"""Prediction intervals for a linear model (Davison and Hinkley, 1997, algorithm 6.4)."""

from bootknife_backends import Array

from ..draws._multinomial import below
from ..engine._distribution import Distribution
from ..engine._fit import Fit
from ..samplers._residual import leverage_residuals
from ..stats._regression import Regression
from ._base import TOO_FEW


def prediction_bounds(fit: Fit, X: Array, *, levels: tuple[float, ...]) -> tuple[Array, Array]:
    """(L, rows of X) bounds from the errors x·(β* − β̂) − ε*, and the warnings."""
    be, xp, recipe = fit.be, fit.be.xp, fit.data("prediction_interval()")
    model = recipe.statistic
    if not isinstance(model, Regression) or not model.linear or recipe.sample.groups is not None:
        raise ValueError(
            f"prediction_interval() needs OLS without by, but the statistic is {recipe.statistic}. "
            "For the mean response of any model, use its then()."
        )
    part, intercept = recipe.sample.parts[0], model.has_intercept(recipe.sample)
    if part.weights is not None or part.design.tally is not None:
        raise ValueError("prediction_interval() needs errors of one law: no weights or tallies.")
    p = fit.estimate.shape[-1] - intercept
    if X.ndim < 2 and (p == 1 or tuple(X.shape) == (p,)):
        X = xp.reshape(X, (-1, p))
    if X.ndim != 2 or X.shape[1] != p:
        raise ValueError(f"X has shape {tuple(X.shape)}. Give {p} columns, without the intercept.")
    X = xp.concat([be.full((X.shape[0], 1), 1.0), X], axis=1) if intercept else X
    residuals, count = leverage_residuals(recipe.estimator), fit.replicates.shape[0]
    key, n = recipe.key.fold(be.arange(1), 2), be.full((1,), part.rows.total, be.index)
    new = be.take(residuals - xp.mean(residuals), below(key, be.arange(count), 1, n, True))
    errors = be.matmul(fit.replicates - fit.estimate, X.T) - new[..., None]
    found, level = Distribution(be, errors, fit.probabilities), 1 - be.asarray(levels, be.float)
    bounds = be.matmul(fit.estimate, X.T) - found.quantile(level[:, None, None])
    return bounds[:, 0, :], {TOO_FEW: found.needed(level[:, None, None])}
