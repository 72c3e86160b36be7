"""Bootstrap tests: resampling under the null hypothesis."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bootknife_backends import HOST, Array

from ..arrays._checks import ALTERNATIVES, choice, optional_number
from ..arrays._types import Data, PerRow, Seed
from ..design._sample import Part
from ..draws._batch import Draws
from ..draws._key import Key
from ..engine._layout import report
from ..engine._recipe import Recipe
from ..engine._replicates import Replicates
from ..engine._setup import Setup, run_options, set_up
from ..intervals._classic import classic_methods
from ..intervals._pivot import Pivot
from ..intervals._pvalue import null_value
from ..intervals._safer import safer_pvalues
from ..reading._labels import to_host
from ..results._test import TestResult, concluded
from ..samplers._base import Sampler, as_sampler, law_of
from ..samplers._residual import Wild
from ..samplers._rotated import Default, Rotated
from ..stats._regression import Regression, RegressionEstimator
from ..stats._resolve import StatisticLike, as_statistic
from ._bootstrap import run


@dataclass(frozen=True)
class _Restricted(Wild):
    """The wild bootstrap about the fit in which one coefficient has its null value."""

    coefficient: int = 0
    null: tuple[float, ...] = (0.0,)  # for each group
    exact: bool = False

    def multipliers(self, part: Part, key: Key, b: Array) -> Array:
        if not self.exact:
            return super().multipliers(part, key, b)
        return 1 - 2 * part.be.floats((b[:, None] >> part.be.arange(part.design.n)) & 1)

    def centre(self, fit: RegressionEstimator) -> Array:
        """On an orthonormal basis, the restricted fit is the nearest point of a hyperplane."""
        be, normal = fit.be, fit.basis.change[:, self.coefficient, :]
        gap = be.xp.sum(normal * fit.coefficients, axis=1) - be.asarray(self.null, be.float)
        nearest = fit.coefficients - normal * (gap / be.xp.sum(normal * normal, axis=1))[:, None]
        return fit.predictor(nearest[None, ...])[0, :]


def _unrotated(sampler: Sampler) -> Sampler:
    return sampler.of if isinstance(sampler, Rotated) else sampler


def _restricted_null(recipe: Recipe) -> Array:
    """null + se·t* for one coefficient: (B, groups)."""
    be, estimator, sampler = recipe.be, recipe.estimator, _unrotated(recipe.sampler)
    assert isinstance(sampler, _Restricted)
    j, null = sampler.coefficient, be.asarray(sampler.null, be.float)
    errors, schedule = estimator.error_function(len(estimator.names or ()))

    def batch(draws: Sequence[Draws]) -> Array:
        return (estimator.evaluate(draws)[..., j] - null) / errors(draws)[..., j]

    se = errors(estimator.observed())[0, :, j]
    return null + se * recipe.map(batch, recipe.loop(schedule | estimator.schedule))


def _shifted_null(replicates: Replicates, null: Array, *, studentize: bool) -> Array:
    if not studentize:
        return null + (replicates.values - replicates.centre)
    pivot = Pivot(replicates, None, None)
    return null + pivot.se * pivot.root(
        replicates.values, pivot.replicate_errors(2), replicates.centre
    )


def _narrowed(setup: Setup, coefficient: int | str | None) -> tuple[Setup, list[int]]:
    """The setup of the components under test, and their positions."""
    layout, be = setup.layout, setup.recipe.be
    size = int(np.prod(layout.shape))
    if coefficient is None:
        return setup, list(range(size))
    names = list(layout.names or ())
    if coefficient not in (names if isinstance(coefficient, str) else range(-size, size)):
        raise ValueError(f"coefficient={coefficient!r} is not among {names}, nor below {size}.")
    j = names.index(coefficient) if isinstance(coefficient, str) else int(coefficient) % size
    estimate = be.xp.reshape(setup.estimate.value, (-1, size))[:, j]
    layout = replace(layout, shape=(), names=tuple(names[j : j + 1]) or None)
    return setup._replace(layout=layout, estimate=replace(setup.estimate, value=estimate)), [j]


def _shifted_test(
    whole: Setup, setup: Setup, tested: list[int], null: Data, side: str
) -> TestResult:
    be, xp, replicates = whole.recipe.be, whole.recipe.be.xp, run(whole)
    studentize = setup.estimate.has_gradient and "studentized" in classic_methods(replicates.law)
    null = be.run(null_value, replicates) if null is None else setup.layout.folded(be, "null", null)
    found = be.run(_shifted_null, replicates, null, studentize=studentize)
    safer, notes = be.run(safer_pvalues, replicates, null, found, side=side, studentized=studentize)
    own = be.asarray(tested, be.index)
    report(be, {text: be.take(x, own, 1) for text, x in notes.items()}, setup.layout)
    safer, found = be.take(safer, own, 1), be.take(found, own, 2)
    result = concluded(setup, "Bootstrap test", side, False, setup.estimate.value, found)
    return replace(result, raw_pvalue=xp.where(xp.isnan(safer), result.raw_pvalue, safer))


def bootstrap_test(
    data: Data,
    statistic: StatisticLike,
    *,
    null: Data = None,
    alternative: str = "two-sided",
    coefficient: int | str | None = None,
    sampler: Sampler | None = None,
    n_resamples: int | None = None,
    rng: Seed = None,
    strata: PerRow = None,
    clusters: PerRow = None,
    weights: PerRow = None,
    by: PerRow = None,
    nan_policy: str = "raise",
    batch: int | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> TestResult:
    """Test whether the statistic's true value is `null`. Unequal variances are allowed for.

    Replicates are moved to the null value, and studentized where the statistic supplies standard
    errors. For means, that is resampling from data shifted to fit the null hypothesis. `OLS`
    uses the restricted wild bootstrap, by cluster if there are clusters, which is exact over the
    signs when there are no more sign patterns than `n_resamples`. The null distribution is on the
    statistic's own scale: null + se·t*.

    Shifted replicates cannot stand for the null hypothesis for rates and quantiles, in very small
    samples, under a large bias, or where many replicates tie. There the p-value is that of the
    default interval. Parameters not listed here are those of `bootstrap`.

    Parameters
    ----------
    null : float or array, optional
        The default is no effect: see `BootstrapResult.pvalue`.
    alternative : {"two-sided", "less", "greater"}
    coefficient : int or str, optional
        Test one component of the statistic. By default each is tested alone.
    sampler : Sampler, optional
        The default is ``Wild()`` for `OLS`, and otherwise that of `bootstrap`.

    Examples
    --------
    >>> import bootknife as bk
    >>> bool(bk.bootstrap_test(range(20), "mean", null=3, rng=1).pvalue < 0.01)
    True
    """
    statistic = as_statistic(statistic)
    alternative = choice("alternative", alternative, ALTERNATIVES)
    linear = isinstance(statistic, Regression) and statistic.linear
    sampler = as_sampler(sampler, Wild() if linear and strata is None else Default())
    if law_of(sampler).exact:
        raise ValueError(f"sampler {sampler} has resamples of unequal chance. Use result.pvalue().")
    whole = set_up(
        data,
        statistic,
        sampler,
        {"strata": strata, "clusters": clusters, "weights": weights, "by": by},
        rng=rng,
        n_resamples=optional_number("n_resamples", n_resamples),
        nan_policy=nan_policy,
        options=run_options(batch, workers, progress),
    )
    (setup, tested), recipe = _narrowed(whole, coefficient), whole.recipe
    be, xp = recipe.be, recipe.be.xp
    if not (linear and isinstance(wild := _unrotated(sampler), Wild)):
        return _shifted_test(whole, setup, tested, null, alternative)
    units = recipe.sample.parts[0].design.n
    exact = wild.distribution == "rademacher" and 2 ** min(units, 64) <= recipe.n_resamples
    recipe = replace(recipe, n_resamples=2**units if exact else recipe.n_resamples)
    values = setup.layout.folded(HOST, "null", 0.0 if null is None else to_host(null, "null"))
    samplers = (
        _Restricted(wild.distribution, j, tuple(value.tolist()), exact)
        for j, value in zip(tested, values.T, strict=True)
    )
    recipes = (replace(recipe, sampler=s if wild is sampler else Rotated(s)) for s in samplers)
    found = xp.stack([be.run(_restricted_null, each) for each in recipes], axis=-1)
    title = "Restricted wild bootstrap test"
    return concluded(setup, title, alternative, exact, setup.estimate.value, found)
