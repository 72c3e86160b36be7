"""The jackknife of Quenouille and Tukey."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from bootknife_backends import Array, Backend, pytree

from ._checks import tail_levels, warn
from .draws._batch import Draws
from .engine._fit import flagged
from .engine._influence import Influence, shape_of, standardised
from .engine._recipe import Recipe
from .engine._setup import set_up
from .results._base import Result
from .results._layout import Interval, Layout, Table, as_interval
from .samplers._ordinary import Ordinary
from .stats._base import Estimator, flat


def _by_swaps(estimator: Estimator, p: int, estimate: Array) -> Array:
    """The stratified jackknife for a function of rows, which cannot reweight a stratum.

    Replacing a unit by each other unit of its stratum has, on average, the same first-order
    effect, and 2(n − 1)/n times the second-order one.
    """
    be, xp, design = estimator.be, estimator.be.xp, estimator.sample.parts[p].design
    if design.tally is not None:
        raise ValueError("strata with tallied data need a statistic of weights. Use bk.weighted.")
    groups, strata, here = design.groups, design.strata, be.arange(design.n)
    size, shifts = strata.spread(strata.lengths()), strata.longest - 1

    def batch(j: Array) -> Array:
        rank = groups.spread(xp.minimum(j[:, None] // shifts, groups.lengths() - 1), 1)
        other = here - strata.ranks() + (strata.ranks() + 1 + j[:, None] % shifts) % size
        return estimator.with_part(
            p, Draws(design, indices=xp.where(groups.ranks() == rank, other, here))
        )

    passes, total = be.map_batches(batch, estimator.loop(groups.longest * shifts)), 0
    own = groups.spread(estimate)
    for shift in range(shifts):
        found = estimator.by_unit(p, passes, groups.ranks() * shifts + shift) - own
        total = total + xp.where((shift < size - 1)[:, None], found, 0.0)
    others = be.floats(xp.clip(size - 1, min=1))[:, None]
    linear = design.centred(total / others)
    return own + linear + (total / others - linear) * (others + 1) / (2 * others)


def _jackknife(recipe: Recipe, estimate: Array, status: Array) -> tuple[Array, ...]:
    be, sample, estimator = recipe.be, recipe.sample, recipe.estimator
    estimate, designs = flat(be, estimate, 1), [part.design for part in sample.parts]
    values, pseudovalues, influence, bias = [], [], [], 0
    for p, design in enumerate(designs):
        swaps = design.stratified and not estimator.takes_weights
        values.append(_by_swaps(estimator, p, estimate) if swaps else estimator.leave_one_out(p))
        n, own = design.by_stratum(design.observations)[:, None], design.groups.spread(estimate)
        change = values[-1] - own
        pseudovalues.append(own - (n - 1) * change)
        bias = bias + design.group_sum((n - 1) / n * change)
        influence.append(((n - 1) / n) ** 0.5 * design.centred(change))
    standard, error = standardised(designs, influence)
    shrink = [d.by_stratum(1 - 1 / d.observations)[:, None] for d in designs]
    squares = [d.stratum_sum(c * z * z) for d, c, z in zip(designs, shrink, standard, strict=True)]
    dof = shape_of(designs, recipe.sampler, Influence(None, squares, 0 * error)).dof
    summary = be.xp.stack([bias, error, dof])
    by_unit = be.xp.stack([sample.in_callers_order(x) for x in (values, pseudovalues)])
    estimate, by_unit, flags = flagged(be, estimate, by_unit, status)
    return estimate, by_unit, summary + 0 * estimate, flags


def _t_bounds(state: tuple[Array, Array], *, be: Backend, levels: tuple[float, ...]) -> Array:
    centre, summary = state
    t = be.t_quantile(be.asarray(levels, be.float)[:, None, None], summary[2, ...])
    return centre + t * summary[1, ...]


@pytree("raw_estimate", "by_unit", "summary_values", "status")
@dataclass(frozen=True, eq=False, repr=False)
class JackknifeResult(Result):
    """The statistic without each unit in turn, and the bias and standard error that follow.

    Examples
    --------
    >>> import bootknife as bk
    >>> bk.jackknife([1, 2, 6], "mean").pseudovalues
    array([1., 2., 6.])
    """

    be: Backend
    layout: Layout
    raw_estimate: Array
    by_unit: Array
    summary_values: Array
    status: Array

    def _core(self) -> Array:
        return self.raw_estimate

    @property
    def estimate(self) -> Any:
        """The statistic on the data."""
        return self._shaped(self.raw_estimate)

    @property
    def values(self) -> Any:
        """The statistic without each unit, along axis 0.

        Rows are in the caller's order, clusters in order of label, and samples one after another.
        With `by`, each is the statistic of the unit's own group.
        """
        return self.layout.by_unit(self.be, self.by_unit[..., 0, :, :])

    @property
    def pseudovalues(self) -> Any:
        """n·estimate − (n − 1)·values, with n the size of the unit's stratum."""
        return self.layout.by_unit(self.be, self.by_unit[..., 1, :, :])

    @property
    def bias(self) -> Any:
        return self._shaped(self.summary_values[..., 0, :, :])

    @property
    def corrected(self) -> Any:
        """The estimate less its bias."""
        return self.estimate - self.bias

    @property
    def standard_error(self) -> Any:
        return self._shaped(self.summary_values[..., 1, :, :])

    def interval(
        self, *, confidence_level: float = 0.95, alternative: str = "two-sided"
    ) -> Interval:
        """Tukey's interval: corrected ± t·SE, with Satterthwaite's degrees of freedom."""
        levels = tail_levels(confidence_level, alternative)
        state = self.raw_estimate - self.summary_values[..., 0, :, :], self.summary_values
        found = self._run(_t_bounds, state, be=self.be, levels=levels)
        each = [self._shaped(found[..., i, :, :]) for i in range(len(levels))]
        return as_interval(self.be, each, alternative)

    def _table(self) -> Table:
        figures = {
            "estimate": self.estimate,
            "standard_error": self.standard_error,
            "bias": self.bias,
        }
        heading = [
            f"Jackknife of {self.layout.title} on {self.layout.described()}",
            "95% t interval",
        ]
        return Table(self.layout, heading, self._host(**figures, **self.interval()._asdict()), [])

    def to_frame(self, *, library: str | None = None) -> Any:
        """The printed table in the data's DataFrame library, or in the `library` named."""
        return self._table().frame(library)


def jackknife(
    data: Any,
    statistic: Any,
    *,
    strata: Any = None,
    clusters: Any = None,
    weights: Any = None,
    by: Any = None,
    nan_policy: str = "raise",
) -> JackknifeResult:
    """Leave out each observation, or cluster, in turn. The parameters are those of `bootstrap`.

    With strata, the rest of a stratum takes over the weight of the unit left out. The jackknife's
    standard error does not suit a median or quantile: use `bootstrap` for those.

    It is O(n) for functions of means, and for OLS without strata or clusters. It is O(n log² n)
    at most for order statistics and the AUC. Otherwise it evaluates the statistic once for each
    unit, or for a function of rows with strata, once for each pair of units in a stratum.

    Examples
    --------
    >>> import bootknife as bk
    >>> round(float(bk.jackknife([1, 2, 6], "var").corrected), 9)  # the unbiased variance
    7.0
    """
    given = {"strata": strata, "clusters": clusters, "weights": weights, "by": by}
    setup = set_up(data, statistic, Ordinary(), given, nan_policy=nan_policy)
    be = setup.recipe.be
    found = be.run(_jackknife, setup.recipe, setup.start.estimate, setup.status)
    result = JackknifeResult(be, setup.layout, *found)
    if be.concrete(result.status) and int(result.status):
        lost = int(be.xp.count_nonzero(~be.xp.isfinite(result.values)))
        warn(
            f"{lost} of {np.prod(result.values.shape)} jackknife values are not finite, and so "
            "neither are the bias and standard error. Use more data, or bk.bootstrap."
            + setup.layout.where(be, ~be.xp.isfinite(found[2][1, ...]))
        )
    return result
