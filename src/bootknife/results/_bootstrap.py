"""The result of `bootstrap`."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

from bootknife_backends import Array, Backend, pytree

from .. import intervals
from .._checks import (
    ALTERNATIVES,
    choice,
    require_room,
    tail_levels,
    warn,
    whole_number,
    within_limit,
)
from ..data._columns import read_column
from ..diagnostics._bias import improved_bias, iterated_bias
from ..diagnostics._jackknife_after import jackknife_after
from ..diagnostics._monte_carlo import MonteCarloError, monte_carlo_errors
from ..draws._key import seed_of
from ..engine._fit import Fit, make_fit
from ..engine._spans import run_resamples
from ..intervals._prediction import prediction_bounds
from ..samplers._base import Sampler
from ._base import Result
from ._jackknife_after import JackknifeAfterBootstrap
from ._layout import Interval, Layout, Table, as_interval, report


def _standard_error(fit: Fit) -> Array:
    return fit.distribution.std


def _bias(fit: Fit) -> Array:
    return fit.distribution.mean_less(fit.estimate)


def _covariance(fit: Fit) -> Array:
    xp, found = fit.be.xp, fit.distribution
    mass = fit.masses()
    if fit.probabilities is None:
        mass = mass * found.count / (found.count - 1)
    scaled = xp.permute_dims(found.deviations * xp.sqrt(mass), (1, 0, 2))
    return fit.be.matmul(xp.matrix_transpose(scaled), scaled)


def nonfinite_message(count: int, total: int, remedy: str) -> str:
    return (
        f"{count:,} of {total:,} replicates are not finite. Every estimate uses the others, and "
        f"so may be biased. {remedy}."
    )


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
        """The mean of the replicates, less the estimate."""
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
        count = int(be.xp.max(be.asarray(self.n_nonfinite)))
        return [nonfinite_message(count, self.n_resamples, self.remedy)]

    def _warned(self) -> BootstrapResult:
        for message in self._nonfinite():
            warn(message)
        return self

    def _method(self, method: str | None, options: dict[str, Any]) -> intervals.Method:
        name = self.default_method if method is None else method
        return intervals.checked_method(name, options, self.sampler)

    def _bounds(
        self, method: intervals.Method, level: float, side: str
    ) -> tuple[Interval, list[str]]:
        levels = tail_levels(level, side)
        found, notes = self._run(intervals.bounds, self.fit, method=method, levels=levels)
        each = [self._shaped(found[..., i, :, :]) for i in range(len(levels))]
        return as_interval(self.be, each, side), report(self.be, notes)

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
        null: Any = 0.0,
        method: str | None = None,
        *,
        alternative: str = "two-sided",
        **options: Any,
    ) -> Any:
        """One minus the highest confidence level at which `interval` excludes `null`.

        A tail's p-value is never below 1/(B + 1).
        """
        side, null = (
            choice("alternative", alternative, ALTERNATIVES),
            self.layout.folded(self.be, "null", null),
        )
        how = self._method(method, options)
        return self._shaped(
            self._run(intervals.pvalue, self.fit, null, method=how, alternative=side)
        )

    def prediction_interval(
        self, X: Any, *, confidence_level: float = 0.95, alternative: str = "two-sided"
    ) -> Interval:
        """For `OLS`: an interval for a new response at each row of `X`, if errors share one law.

        `X` has the columns of the sample's X, without the intercept.
        """
        be, levels = self.be, tail_levels(confidence_level, alternative)
        column = read_column(be, [X] if isinstance(X, int | float) else X, "X", "numbers")
        X, names = be.asarray(column.values, be.float), column.source.names
        own = self.fit.data("prediction_interval()").sample.parts[0].sources[0].names
        if names and own and X.ndim == 2 and names != own:
            if not set(own) <= set(names):
                raise ValueError(f"X has the columns {list(names)}. Give it {list(own)}.")
            X = be.take(X, be.asarray([names.index(name) for name in own], be.index), 1)
        found, notes = self._run(prediction_bounds, self.fit, X, levels=levels)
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
        levels, how = tail_levels(confidence_level, alternative), self._method(method, options)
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
        return replace(
            self, fit=replace(more, replicates=joined, status=more.status | self.fit.status)
        )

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
        noise = self.monte_carlo_error(
            method, confidence_level=confidence_level, alternative=alternative, **options
        )
        columns = self._host(
            estimate=self.estimate,
            standard_error=self.standard_error,
            bias=self.bias,
            low=low,
            high=high,
            mc_error=self.be.xp.maximum(noise.low, noise.high),
        )
        seed = "" if self.sampler.enumerates else f", seed {self.seed}"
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
        from .. import _plots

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
