"""The result of `bootstrap`."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from bootknife_backends import Array, Backend, pytree

from ..arrays._checks import (
    ALTERNATIVES,
    choice,
    require_room,
    tail_levels,
    warn,
    whole_number,
    within_limit,
)
from ..draws._key import seed_of
from ..engine._fit import CHANGED, Fit, make_fit
from ..engine._layout import Layout, report
from ..engine._spans import run_resamples
from ..intervals._bias import improved_bias, iterated_bias
from ..intervals._jackknife_after import jackknife_after
from ..intervals._methods import Method, bounds, checked_method, pvalue
from ..intervals._monte_carlo import MonteCarloError, monte_carlo_errors
from ..intervals._prediction import new_rows, prediction_bounds
from ..samplers._base import Sampler
from ..samplers._blocks import Blocks
from . import _plots
from ._base import Result
from ._interval import Interval, as_interval
from ._jackknife_after import JackknifeAfterBootstrap
from ._table import Table

_UNDEFINED = "not finite. Every estimate uses the others, and so may be biased. "
_INFINITE = (
    "not finite, but infinite. Intervals that rank the replicates count them. The standard error, "
    'the bias and method="normal" use the others, and so understate the spread'
)


def _standard_error(fit: Fit) -> Array:
    return fit.in_blocks(lambda some: {"": some.distribution.std})[""]


def _bias(fit: Fit) -> Array:
    return fit.in_blocks(lambda some: {"": some.distribution.mean_less(some.centre)})[""]


def _with_changes(
    fit: Fit, *arrays: Array, method_: Any, **options: Any
) -> tuple[Any, list[Array]]:
    return method_(fit, *arrays, **options), fit.changes


def _covariance(fit: Fit) -> Array:
    xp, found = fit.be.xp, fit.distribution
    mass = fit.masses()
    if fit.probabilities is None:
        mass = mass * found.count / (found.count - 1)
    scaled = xp.permute_dims(found.deviations * xp.sqrt(mass), (1, 0, 2))
    return fit.be.matmul(xp.matrix_transpose(scaled), scaled)


@pytree("fit")
@dataclass(frozen=True, eq=False, repr=False)
class BootstrapResult(Result):
    """Replicates of a statistic, and the estimates and intervals that follow from them.

    Every value is an array of the data's library, shaped as the statistic, after a first axis for
    the groups of `by`. The result pickles, is a JAX pytree, and holds its own copy of the data.

    Examples
    --------
    >>> import bootknife as bk
    >>> result = bk.bootstrap([3, 5, 7, 18, 43, 85, 91, 98, 100, 130], "mean", rng=1)
    >>> low, high = result.interval()
    >>> bool(low < result.estimate < high)
    True
    """

    fit: Fit
    layout: Layout
    default_method: str  # what `interval` uses unless told otherwise
    remedy: str

    @property
    def be(self) -> Backend:  # type: ignore[override]
        return self.fit.be

    def _core(self) -> Array:
        return self.fit.estimate

    def _run(self, fn: Callable[..., Any], state: Any, *arrays: Array, **options: Any) -> Any:
        """Compiled code cannot raise on finding that the user's function has changed, so we do."""
        be, recipe = self.be, self.fit.recipe
        if not (be.compiles and recipe and recipe.statistic.user_code):
            return super()._run(fn, state, *arrays, **options)
        found, changes = super()._run(_with_changes, state, *arrays, method_=fn, **options)
        if any(be.concrete(changed) and be.xp.any(changed) for changed in changes):
            be.forget()
            raise ValueError(CHANGED)
        return found

    @property
    def estimate(self) -> Any:
        """The statistic on the data."""
        return self._shaped(self.be.copy(self.fit.estimate))

    @property
    def replicates(self) -> Any:
        """The statistic on each resample, along axis 0, whether finite or not."""
        return self._shaped(self.be.copy(self.fit.replicates))

    @property
    def probabilities(self) -> Any:
        """Each replicate's probability under `Exact`, and otherwise None."""
        return self.fit.probabilities

    @property
    def standard_error(self) -> Any:
        """The standard deviation of the replicates."""
        return self._shaped(self.be.copy(self._run(_standard_error, self.fit)))

    @property
    def bias(self) -> Any:
        """The mean of the replicates, less the estimate, or a `Parametric` model's true value."""
        return self._shaped(self._run(_bias, self.fit))

    @property
    def corrected(self) -> Any:
        """The estimate less its bias."""
        return self.estimate - self.bias

    @property
    def covariance(self) -> Any:
        """The covariance of the statistic's components, with the statistic's axes twice."""
        found, shape = self._run(_covariance, self.fit), self.layout.shape
        found = self.be.xp.reshape(found, (*found.shape[:-2], -1))
        return replace(self.layout, shape=shape * 2).shaped(self.be, found)

    @property
    def seed(self) -> Any:
        """Pass it as `rng` to get the same resamples again."""
        return seed_of(self.be, self.fit.words)

    @property
    def sampler(self) -> Sampler:
        return self.fit.sampler

    @property
    def block_length(self) -> Any:
        """The length that a block sampler used, or a tuple of them for independent samples."""
        sampler, recipe = self.sampler, self.fit.recipe
        if not isinstance(sampler, Blocks) or recipe is None:
            return None
        found = tuple(
            self.be.eager().run(sampler.length_for, part)[()] for part in recipe.sample.parts
        )
        return found if len(found) > 1 else found[0]

    @property
    def n_resamples(self) -> int:
        return int(self.fit.replicates.shape[-3])

    @property
    def n_nonfinite(self) -> Any:
        """How many replicates of each component are not finite."""
        xp = self.be.xp
        return self._shaped(xp.count_nonzero(~xp.isfinite(self.fit.replicates), axis=-3))

    @property
    def status(self) -> Any:
        """`Status` flags, as an integer array: 0 if all is well."""
        return self.fit.status

    def _nonfinite(self) -> list[str]:
        be = self.be
        if not be.concrete(self.fit.status) or int(self.fit.status) == 0:
            return []
        causes = {be.xp.isnan: _UNDEFINED + self.remedy, be.xp.isinf: _INFINITE}
        counts = {
            text: be.xp.count_nonzero(test(self.fit.replicates), axis=-3)
            for test, text in causes.items()
        }
        return [
            f"{most:,} of {self.n_resamples:,} replicates are {text}."
            + self.layout.where(be, count > 0)
            for text, count in counts.items()
            if (most := int(be.xp.max(count)))
        ]

    def _warned(self) -> BootstrapResult:
        for message in self._nonfinite():
            warn(message)
        return self

    def _method(self, method: str | None, options: dict[str, Any]) -> Method:
        name = self.default_method if method is None else method
        return checked_method(name, options, self.sampler)

    def _bounds(self, method: Method, level: float, side: str) -> tuple[Interval, list[str]]:
        levels = tail_levels(level, side)
        found, notes = self._run(bounds, self.fit, method=method, levels=levels)
        each = [self._shaped(found[..., i, :, :]) for i in range(len(levels))]
        return as_interval(self.be, each, side), report(self.be, notes, self.layout)

    def interval(
        self,
        method: str | None = None,
        *,
        confidence_level: float = 0.95,
        alternative: str = "two-sided",
        **options: Any,
    ) -> Interval:
        """A confidence interval.

        Parameters
        ----------
        method : str, optional
            "normal", "percentile", "basic", "bc", "bca", "expanded-percentile", "expanded-bca",
            "studentized", "tilting", "abc" or "calibrated". The default is "expanded-bca" where
            that suits the sampler; `default_method` names it.
        confidence_level : float
        alternative : {"two-sided", "less", "greater"}
            "less" gives an upper bound, and "greater" a lower one.
        **options
            For "normal": ``center`` ("corrected", "estimate" or "bootstrap").
            For "studentized": ``standard_error`` (a statistic in any form), ``transform``
            ("auto", None, "log", "fisher", "logit", or an increasing function and its inverse)
            and ``n_inner``. For "tilting": ``family`` ("exponential" or "ml").
            For "calibrated": ``root`` ("percentile", "basic" or "studentized"), ``n_inner`` and
            ``depth``, with ``standard_error`` and ``transform`` for the studentized root.
        """
        return self._bounds(self._method(method, options), confidence_level, alternative)[0]

    def pvalue(
        self,
        null: Any = None,
        method: str | None = None,
        *,
        alternative: str = "two-sided",
        **options: Any,
    ) -> Any:
        """One minus the highest confidence level at which `interval` excludes `null`.

        The default `null` is no effect: 1 for a `Ratio`, 0.5 for `RocAuc`, ``fn`` of those after
        ``then(fn)``, and otherwise 0. A tail's p-value is never below 1/(B + 1).
        """
        side = choice("alternative", alternative, ALTERNATIVES)
        null = None if null is None else self.layout.folded(self.be, "null", null)
        how = self._method(method, options)
        return self._shaped(self._run(pvalue, self.fit, null, method=how, alternative=side))

    def prediction_interval(
        self,
        X: Any,
        *,
        offset: Any = None,
        confidence_level: float = 0.95,
        alternative: str = "two-sided",
    ) -> Interval:
        """For `OLS`: an interval for a new response at each row of `X`, if errors share one law.

        Parameters
        ----------
        X
            New rows. A DataFrame, dict or single Series is read by name, and goes through the
            sample's formula, if it has one. An array has the columns of the sample's X, after any
            transforms and without the intercept.
        offset : float or array, optional
            That of the new rows. It is needed if the fit has one, unless `X` holds its column.
        confidence_level, alternative
            As for `interval`.
        """
        be, levels = self.be, tail_levels(confidence_level, alternative)
        X, offset = new_rows(self.fit.data("prediction_interval()"), X, offset)
        found, notes = self._run(prediction_bounds, self.fit, X, offset, levels=levels)
        report(be, notes)
        return as_interval(be, [found[..., i, :] for i in range(len(levels))], alternative)

    def improved_bias(self) -> Any:
        """The mean of the replicates, less the statistic at the mean of their weights.

        It has far less Monte Carlo error than `bias`. The statistic must take weights.
        """
        return self._shaped(self._run(improved_bias, self.fit))

    def iterated_bias(self, n_inner: int = 50) -> Any:
        """The bias to second order, from `n_inner` resamples of each resample."""
        return self._shaped(
            self._run(iterated_bias, self.fit, n_inner=whole_number("n_inner", n_inner))
        )

    def monte_carlo_error(
        self,
        method: str | None = None,
        *,
        confidence_level: float = 0.95,
        alternative: str = "two-sided",
        **options: Any,
    ) -> MonteCarloError:
        """How much the standard error, the bias and the endpoints would move with another seed."""
        return self._noise(self._method(method, options), confidence_level, alternative)

    def _noise(self, how: Method, level: float, alternative: str) -> MonteCarloError:
        levels = tail_levels(level, alternative)
        found = self._run(monte_carlo_errors, self.fit, method=how, levels=levels)
        each = [self._shaped(found[..., i, :, :]) for i in range(2 + len(levels))]
        if len(levels) == 1:
            each.insert(2 if alternative.lower() == "less" else 3, 0 * each[2])
        return MonteCarloError(*each)

    def jackknife_after_bootstrap(
        self, *, confidence_level: float = 0.95
    ) -> JackknifeAfterBootstrap:
        """Each observation's influence, and the sampling error of the bootstrap's own figures."""
        levels = tail_levels(confidence_level, "two-sided")
        influence, figures, errors, notes = self._run(jackknife_after, self.fit, levels=levels)
        report(self.be, notes)
        return JackknifeAfterBootstrap(self.be, self.layout, influence, figures, errors)

    def _extended(self, n_resamples: int, executor: Any) -> BootstrapResult:
        old, xp = self.fit.data("extend()"), self.be.xp
        if not self.sampler.extends:
            raise ValueError(
                f"sampler {self.sampler} plans all its resamples together, so none can be added. "
                "Run it again with a larger n_resamples, or use bk.Bootknife()."
            )
        total = within_limit("n_resamples", old.n_resamples + n_resamples)
        total = self.sampler.count(old.sample, total)
        require_room(total, math.prod(self.fit.estimate.shape), "values")
        recipe = replace(old, n_resamples=total)
        values = run_resamples(recipe, old.n_resamples, executor)
        more = make_fit(recipe, self.fit.estimate, values, self.fit.status * 0)
        joined = xp.concat([self.fit.replicates, more.replicates])
        status = more.status | self.fit.status
        return replace(self, fit=replace(self.fit, replicates=joined, status=status, recipe=recipe))

    def extend(self, n_resamples: int, *, executor: Any = None) -> BootstrapResult:
        """A result with `n_resamples` more resamples, as if they had been asked for at first."""
        return self._extended(whole_number("n_resamples", n_resamples), executor)._warned()

    def _table(
        self,
        method: str | None = None,
        confidence_level: float = 0.95,
        alternative: str = "two-sided",
        **options: Any,
    ) -> Table:
        how, layout = self._method(method, options), self.layout
        self._host()
        (low, high), notes = self._bounds(how, confidence_level, alternative)
        noise = self._noise(how, confidence_level, alternative)
        columns = self._host(
            estimate=self.estimate,
            standard_error=self.standard_error,
            bias=self.bias,
            low=low,
            high=high,
            mc_error=self.be.xp.maximum(noise.low, noise.high),
        )
        seed = "" if self.sampler.enumerates else f", seed {self.seed}"
        if (length := self.block_length) is not None and self.sampler.length is None:  # type: ignore[attr-defined]
            each = length if isinstance(length, tuple) else [length]
            seed = f", block length {' and '.join(f'{float(x):.3g}' for x in each)}{seed}"
        heading = [
            f"Bootstrap of {layout.title} on {layout.described()}",
            f"{self.n_resamples:,} resamples by {self.sampler}{seed}",
            f"{100 * confidence_level:g}% {how[0]} interval; mc error is its Monte Carlo error",
        ]
        return Table(layout, heading, columns, [f"Warning: {m}" for m in self._nonfinite() + notes])

    def summary(self, method: str | None = None, **options: Any) -> str:
        """The estimates, an `interval` with these options and its Monte Carlo error, as text."""
        return self._table(method, **options).text()

    def to_frame(
        self, method: str | None = None, *, library: str | None = None, **options: Any
    ) -> Any:
        """The summary's table in the data's DataFrame library, or in the `library` named."""
        return self._table(method, **options).frame(library)

    def plot(
        self,
        ax: Any = None,
        *,
        kind: str | None = None,
        index: int = 0,
        method: str | None = None,
        confidence_level: float = 0.95,
        **options: Any,
    ) -> Any:
        """Draw on a Matplotlib ``Axes``, and return it.

        Parameters
        ----------
        ax : Axes, optional
        kind : {"distribution", "qq", "forest"}, optional
            The default is "forest" for several values, and "distribution" for one.
        index : int
            For "distribution" and "qq": which row of `to_frame` to draw.
        method, confidence_level, **options
            As for `interval`.
        """
        several = len(self.layout.row_names()) > 1
        kind = choice(
            "kind", kind or ("distribution", "forest")[several], ("distribution", "qq", "forest")
        )
        fit, how = (
            self.fit,
            self._method(method, {k: v for k, v in options.items() if k != "alternative"}),
        )
        data = self._host(replicates=fit.replicates, masses=fit.masses(), estimate=fit.estimate)
        if kind == "qq":
            return _plots.normal_quantiles(
                ax, self.layout, index, data["replicates"], data["masses"]
            )
        low, high = self.interval(method, confidence_level=confidence_level, **options)
        ends, label = (
            self._host(low=low, high=high),
            f"{100 * confidence_level:g}% {how[0]} interval",
        )
        if kind == "forest":
            return _plots.forest(ax, self.layout, data["estimate"], label, **ends)
        return _plots.distribution(ax, self.layout, index, label, **data, **ends)
