"""Statistics that are functions of means, and so cost one product of weights and features."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from bootknife_backends import Array, Backend

from ..data._sample import Part, Sample
from ..data._segments import Segments
from ..draws._batch import Draws
from ._base import Estimator, Statistic, flat, only_part

_STEP = 1e-4  # of a sum's own spread, for differences


class Moments(NamedTuple):
    """What a formula is computed from. All broadcast over the leading axes."""

    total: Array  # of the weights
    size: Array  # in observations
    means: Array  # (..., terms)
    centre: Array  # (..., columns)


class Formula(NamedTuple):
    """A statistic in terms of the means of products of centred columns."""

    terms: Sequence[tuple[int, ...]]  # the columns in each product; every factor is a term too
    combine: Callable[[Moments], Array]
    located: bool = False  # `combine` leaves out the centre, which is still to be added
    names: tuple[str, ...] | None = None

    def moments(self, sums: Array, centre: Array, unit: Array) -> Moments:
        """`sums` holds the total weight and then each term's sum."""
        total = sums[..., 0]
        return Moments(total, total / unit, sums[..., 1:] / total[..., None], centre)

    def value(self, be: Backend, sums: Array, centre: Array, unit: Array) -> Array:
        found = self.combine(self.moments(sums, centre, unit))
        if not self.located:
            return found
        return found + be.xp.reshape(centre, (*centre.shape[:-1], *found.shape[sums.ndim - 1 :]))

    def jacobian(
        self, be: Backend, sums: Array, centre: Array, unit: Array, spread: Array
    ) -> Array:
        """The derivative in each sum: (batch, groups, sums) gives (batch, groups, sums, K)."""
        xp = be.xp
        step = be.stop_gradient(_STEP * xp.where(spread > 0, spread, 1.0))
        eye = xp.eye(sums.shape[-1], dtype=be.float, device=be.device)[:, None, None, :]

        def combine(s: Array) -> Array:
            return flat(be, self.combine(self.moments(s, centre, unit)), 3)

        slopes = be.slope(combine, sums[None, ...], eye * step)
        return xp.permute_dims(slopes, (1, 2, 0, 3)) / step[..., None]


def singles(count: int) -> list[tuple[int, ...]]:
    return [(i,) for i in range(count)]


def robust_centre(part: Part, columns: Array) -> Array:
    """Each group's mean without its far values: (groups, columns).

    Powers about it keep their digits, even in a resample that lacks an outlier.
    """
    be, xp, rows = part.be, part.be.xp, part.rows
    columns = be.stop_gradient(columns)
    mean = rows.mean(columns, 1)
    z = columns - rows.spread(mean, 1)
    size = xp.abs(z)
    near = size <= 1.5 * rows.spread(rows.mean(size, 1), 1)
    return (mean + rows.sum(xp.where(near, z, 0.0), 1) / rows.sum(be.floats(near), 1)).T


def unit_features(part: Part, formula: Formula, columns: Array, centre: Array) -> Array:
    """Each unit's sum of each term: (terms, units)."""
    z = columns - part.rows.spread(centre.T, 1)
    if len(formula.terms) > z.shape[0]:
        products = (math.prod(z[j : j + 1, :] for j in term) for term in formula.terms)
        z = part.be.concat_rows(products, len(formula.terms))
    return part.be.contiguous(part.unit_sums(z, 1))


def unit_mass(part: Part) -> Array:
    """Each unit's weight: (1, units)."""
    return part.unit_sums(part.be.full((1, part.rows.total), 1.0), 1)


def linear_part(groups: Segments, jacobian: Array, features: Array) -> Array:
    """Σ jacobian·feature for each unit: (batch, units, K)."""
    xp, (batch, count, k, size) = groups.be.xp, jacobian.shape
    coefficients = xp.reshape(xp.permute_dims(jacobian, (0, 3, 1, 2)), (batch * size, count, k))
    found = xp.reshape(groups.combinations(coefficients, features), (batch, size, -1))
    return xp.permute_dims(found, (0, 2, 1))


class SumStatistic(Statistic):
    """A statistic with a `Formula`. Such a statistic can also be merged across partitions."""

    extensive = False
    remedy = Estimator.remedy

    def formula(self, sample: Sample) -> tuple[Array, Formula]:
        """The (columns, rows) to centre, and what to compute from them."""
        raise NotImplementedError

    def check_chunk(self, sample: Sample) -> None:
        """As `resolve`, for one piece of the data."""
        self.resolve(sample)

    def bind(self, sample: Sample) -> Estimator:
        return SumEstimator(self, sample)


class SumEstimator(Estimator):
    has_gradient = quick_jackknife = sums_only = True

    def __init__(self, statistic: SumStatistic, sample: Sample) -> None:
        super().__init__(statistic, sample)
        part = only_part(statistic, sample)
        columns, self.formula = statistic.formula(sample)
        self.centre, self.unit = robust_centre(part, columns), part.one_observation()
        self.features = unit_features(part, self.formula, columns, self.centre)
        self.uniform = part.weights is None and not part.clustered
        if not self.uniform:
            self.features = self.be.xp.concat([unit_mass(part), self.features])
        self.names, self.remedy = self.formula.names, statistic.remedy
        self.extensive, k = statistic.extensive, self.features.shape[0]
        self.cost, self.least = 1 + k * part.rows.count // part.design.n, min(4 * k, 64)

    def _sums(self, draws: Draws) -> Array:
        xp, sums = self.be.xp, draws.sums(self.features)
        if self.uniform:
            total = xp.broadcast_to(draws.totals(), sums.shape[:-1])
            sums = xp.concat([total[..., None], sums], axis=-1)
        if self.extensive and draws.inflation is not None:
            sums = sums * draws.inflation[:, None]
        return sums

    def values(self, draws: Sequence[Draws]) -> Array:
        return self.formula.value(self.be, self._sums(draws[0]), self.centre, self.unit)

    def gradient(self, draws: Sequence[Draws]) -> list[Array]:
        be, xp, groups, features = self.be, self.be.xp, self.part.design.groups, self.features
        squares = groups.sum(be.stop_gradient(features) ** 2, 1)
        if self.uniform:
            squares = xp.concat([be.floats(groups.lengths())[None, :], squares])
        sums = self._sums(draws[0])
        jacobian = self.formula.jacobian(be, sums, self.centre, self.unit, xp.sqrt(squares).T)
        if not self.uniform:
            return [linear_part(groups, jacobian, features)]
        by_mass = groups.spread(jacobian[:, :, 0, :], 1)
        return [linear_part(groups, jacobian[:, :, 1:, :], features) + by_mass]

    def moved(self, p: int, own: Array, rest: Array) -> Array:
        design, features = self.part.design, self.features
        features = (
            self.be.xp.concat([unit_mass(self.part), features]) if self.uniform else features
        ).T
        strata, spread = design.stratum_sum(features), design.groups.spread
        change = own[:, None] * features + rest[:, None] * design.strata.spread(strata)
        sums = spread(design.nesting.sum(strata)) + change
        found = self.formula.value(self.be, sums, spread(self.centre), spread(self.unit))
        return flat(self.be, found, 1)
