"""A statistic, with the moments by which covariates can be regressed out of it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from bootknife_backends import Array

from ..arrays._segments import magnitude
from ..design._need import Need
from ..design._sample import Sample
from ..draws._batch import Draws
from ..draws._schedule import products_of
from ._base import Estimator, Statistic, flat, one_array, only_part


class _Estimator(Estimator):
    """The statistic's influence values stand for its response, so any with a derivative serves."""

    def __init__(self, statistic: WithCovariates, sample: Sample) -> None:
        super().__init__(statistic, sample)
        be, xp, part = self.be, self.be.xp, only_part(statistic, sample)
        self.child = child = statistic.of.bind(sample)
        if not child.has_gradient:
            raise ValueError(
                f"covariates need the derivatives of {statistic.of}, which a function of rows or "
                "weights lacks. Use built-in statistics, or bk.from_means."
            )
        self.smooth, self.has_gradient, self.remedy = child.smooth, True, child.remedy
        view, rows = statistic.need.view(part), be.full((1, part.rows.total), 1.0)
        x, known = (
            one_array(statistic, view),
            rows if view.present is None else be.floats(view.present)[None, :],
        )
        x = (
            x - xp.sum(x * known, axis=1, keepdims=True) / xp.sum(known)
        ) * known  # a gap is the mean
        x = x / magnitude(be, xp.mean(xp.abs(x), axis=1, keepdims=True))
        bare = replace(part, weights=None)
        count = bare.unit_sums(rows, 1)
        self.x, self.mass = (
            bare.unit_sums(x, 1) / count,
            part.with_plain_weights().unit_sums(rows, 1) / count,
        )
        u = child.gradient(child.observed())[0][0, ...].T
        self.count, self.size = x.shape[0], u.shape[0]
        both = xp.concat([self.mass * self.x, u])
        products = xp.reshape(self.x[:, None, :] * both, (-1, part.design.n))
        self.features = xp.concat([self.mass, both, products])
        self.schedule = child.schedule | products_of(self.features.shape[0], part.design)

    def estimate(self) -> Array:
        size = math.prod(self.child.estimate().shape[1:])
        own = self.child.names or tuple(f"[{k}]" for k in range(size))
        self.names = own + ("",) * (self.count * (1 + self.count + size))
        return super().estimate()

    def values(self, draws: Sequence[Draws]) -> Array:
        """The statistic, the covariates' means, their covariance, and theirs with the statistic."""
        be, xp, c, sums = self.be, self.be.xp, self.count, draws[0].sums(self.features)
        total, first = sums[..., :1], sums[..., 1 : 1 + c + self.size]
        means = first[..., :c] / total
        second = xp.reshape(sums[..., 1 + c + self.size :], (*sums.shape[:2], c, -1))
        second = second - means[..., None] * first[..., None, :]
        moments = flat(be, second[..., :c]) / total, flat(be, second[..., c:])
        return xp.concat([flat(be, self.child.values(draws)), means, *moments], axis=-1)

    def gradient(self, draws: Sequence[Draws]) -> list[Array]:
        """That of the covariances is left out: it only multiplies chance imbalances."""
        be, groups, own = self.be, self.part.design.groups, self.child.gradient(draws)[0]
        sums = groups.spread(draws[0].sums(self.features[: 1 + self.count, :]), 1)
        slopes = self.mass.T * (self.x.T - sums[..., 1:] / sums[..., :1]) / sums[..., :1]
        rest = be.full((*own.shape[:2], self.count * (self.count + self.size)), 0.0)
        return [be.xp.concat([own, slopes, rest], axis=-1)]


@dataclass(frozen=True)
class WithCovariates(Statistic):
    of: Statistic
    need: Need

    form = "any"
    needs = property(lambda self: tuple(dict.fromkeys([*self.of.needs, self.need])))
    user_code = property(lambda self: self.of.user_code)

    def __repr__(self) -> str:
        return f"{self.of}, adjusted for {', '.join(map(str, self.need.names))}"

    def resolve(self, sample: Sample) -> tuple[Statistic, Array]:
        of, status = self.of.resolve(sample)
        return replace(self, of=of), status

    def bind(self, sample: Sample) -> Estimator:
        return _Estimator(self, sample)
