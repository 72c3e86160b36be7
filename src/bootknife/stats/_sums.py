"""Statistics that are functions of means, and so cost one product of weights and features."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from bootknife_backends import Array, Backend

from ..arrays._segments import Segments
from ..design._sample import Part, Sample
from ..draws._batch import Draws
from ..draws._schedule import products_of
from ._base import Estimator, Statistic, flat, only_part
from ._centring import Centring, robust_centre

_STEP = 1e-4  # of a sum's own spread, for differences
FEW = 32  # components, up to which a matrix of derivatives is the quickest way to a gradient


class Moments(NamedTuple):
    """What a formula is computed from. All broadcast over the leading axes."""

    total: Array  # of the weights
    size: Array  # in observations
    means: Array  # (..., terms), of products of the columns (x − centre)/scale
    centre: Array  # (..., columns)
    scale: Array  # (..., columns)


def uncentred(be: Backend, offset: Array, centre: Array) -> Array:
    """centre + offset, without the rounding that is all that is left of a mean of zeros."""
    found = centre + offset
    residue = be.xp.abs(found) <= 64 * be.eps * be.xp.abs(centre)
    return be.xp.where(residue, found - be.stop_gradient(found), found)


class Formula(NamedTuple):
    """A statistic in terms of the means of products of centred and scaled columns."""

    terms: Sequence[tuple[int, ...]]  # the columns in each product; every factor is a term too
    combine: Callable[[Moments], Array]
    located: bool = False  # `combine` leaves out the centre, which is still to be added
    names: tuple[str, ...] | None = None

    def varying(self, sums: Array, about: Centring) -> Array:
        """The value less any constant. `sums` holds the total weight and then each term's sum."""
        total = sums[..., 0]
        means = sums[..., 1:] / total[..., None]
        return self.combine(Moments(total, total / about.unit, means, about.centre, about.scale))

    def value(self, be: Backend, sums: Array, about: Centring) -> Array:
        found, centre = self.varying(sums, about), about.centre
        if not self.located:
            return found
        shape = (*centre.shape[:-1], *found.shape[sums.ndim - 1 :])
        return uncentred(be, found, be.xp.reshape(centre, shape))

    def jacobian(self, be: Backend, sums: Array, about: Centring, spread: Array) -> Array:
        """The derivative in each sum: (batch, groups, sums) gives (batch, groups, sums, K)."""
        xp = be.xp
        step = be.stop_gradient(_STEP * xp.where(spread > 0, spread, spread[:, :1]))
        eye = xp.eye(sums.shape[-1], dtype=be.float, device=be.device)[:, None, None, :]
        slopes = be.slope(
            lambda s: flat(be, self.varying(s, about), 3), sums[None, ...], eye * step
        )
        return xp.permute_dims(slopes, (1, 2, 0, 3)) / step[..., None]

    def slopes(self, be: Backend, sums: Array, about: Centring, moves: Array) -> Array:
        """The derivative along each of (a, b, sums) moves, with no matrix: (a, b, K)."""
        step = 10 * _STEP
        return be.slope(lambda s: flat(be, self.varying(s, about)), sums, step * moves) / step


def singles(count: int) -> list[tuple[int, ...]]:
    return [(i,) for i in range(count)]


def unit_features(part: Part, formula: Formula, columns: Array, about: Centring) -> Array:
    """Each unit's sum of each term: (terms, units)."""
    z = (columns - part.rows.spread(about.centre.T, 1)) / part.rows.spread(about.scale.T, 1)
    if part.weights is not None:  # a group of a chunk may have no weight at all, and no centre
        z = part.be.xp.where(part.rows.spread(part.rows.sum(part.weights)) > 0, z, 0.0)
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
    by_column = False  # it has a component for each column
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
    has_gradient = quick_jackknife = True

    def __init__(self, statistic: SumStatistic, sample: Sample) -> None:
        super().__init__(statistic, sample)
        part = only_part(statistic, sample)
        columns, self.formula = statistic.formula(sample)
        self.about = Centring.of(part, *robust_centre(part, columns))
        self.features = unit_features(part, self.formula, columns, self.about)
        self.uniform = part.weights is None and not part.clustered
        if not self.uniform:
            self.features = self.be.xp.concat([unit_mass(part), self.features])
        self.wide = statistic.by_column and columns.shape[0] > FEW
        self.names, self.remedy = self.formula.names, statistic.remedy
        self.extensive = statistic.extensive
        self.schedule = products_of(self.features.shape[0], part.design)

    def _sums(self, draws: Draws) -> Array:
        xp, sums = self.be.xp, draws.sums(self.features)
        if self.uniform:
            total = xp.broadcast_to(draws.totals(), sums.shape[:-1])
            sums = xp.concat([total[..., None], sums], axis=-1)
        if self.extensive and draws.inflation is not None:
            sums = sums * draws.inflation[..., None]
        return sums

    def values(self, draws: Sequence[Draws]) -> Array:
        return self.formula.value(self.be, self._sums(draws[0]), self.about)

    def _by_unit(self) -> tuple[Array, Centring]:
        """Each unit's (units, sums) share of the sums, and its group's centring."""
        features = [unit_mass(self.part)] * self.uniform + [self.features]
        return self.be.xp.concat(features).T, Centring(
            *map(self.part.design.groups.spread, self.about)
        )

    def gradient(self, draws: Sequence[Draws]) -> list[Array]:
        be, xp, groups, features = self.be, self.be.xp, self.part.design.groups, self.features
        sums = self._sums(draws[0])
        if self.wide:
            moves, about = self._by_unit()
            return [self.formula.slopes(be, groups.spread(sums, 1), about, moves[None, ...])]
        spread = groups.norm(be.stop_gradient(features), 1)
        if self.uniform:
            spread = xp.concat([be.floats(groups.lengths())[None, :] ** 0.5, spread])
        jacobian = self.formula.jacobian(be, sums, self.about, spread.T)
        if not self.uniform:
            return [linear_part(groups, jacobian, features)]
        by_mass = groups.spread(jacobian[:, :, 0, :], 1)
        return [linear_part(groups, jacobian[:, :, 1:, :], features) + by_mass]

    def moved(self, p: int, own: Array, rest: Array) -> Array:
        design, (features, about) = self.part.design, self._by_unit()
        strata = design.stratum_sum(features)
        change = own[:, None] * features + rest[:, None] * design.strata.spread(strata)
        sums = design.groups.spread(design.nesting.sum(strata)) + change
        return flat(self.be, self.formula.value(self.be, sums, about), 1)
