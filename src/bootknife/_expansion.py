"""The quadratic expansion of a statistic in its weights: the infinitesimal jackknife."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from bootknife_backends import Array, Backend, pytree

from .engine._derivatives import at_weights, difference_step, quadratic, require_weights
from .engine._fit import flagged
from .engine._recipe import Recipe
from .engine._setup import set_up
from .results._base import Result
from .results._layout import Layout, Table
from .samplers._ordinary import Ordinary
from .stats._base import flat

_MOST_HESSIAN_UNITS = 2000


def _expand(recipe: Recipe, estimate: Array, status: Array) -> tuple[Array, ...]:
    be, sample = recipe.be, recipe.sample
    require_weights(recipe.estimator, "expansion()", smooth=True)
    first, _, variance, bias = quadratic(recipe.estimator)
    sizes = [part.design.by_stratum(part.design.observations)[:, None] for part in sample.parts]
    gradient = sample.in_callers_order([n * u for n, u in zip(sizes, first, strict=True)])
    estimate, gradient, status = flagged(be, flat(be, estimate, 1), gradient, status)
    return estimate, gradient, be.xp.stack([variance, bias]) + 0 * estimate, status


def _hessian(recipe: Recipe) -> Array:
    """V_ij is a quarter of the second derivative along i + j, less that along i − j."""
    be, xp, sample, estimator = recipe.be, recipe.be.xp, recipe.sample, recipe.estimator
    designs = [part.design for part in sample.parts]
    starts = np.cumsum([0, *(design.n for design in designs)]).tolist()
    units = sample.in_callers_order(
        [be.arange(d.n) + at for d, at in zip(designs, starts, strict=False)]
    )
    group = xp.concat([design.groups.owner() for design in designs])
    largest = max(design.observations.max() for design in designs)
    n, step = starts[-1], float(difference_step(largest) / largest / 2)

    def direction(unit: Array) -> list[Array]:
        found = []
        for design, at in zip(designs, starts, strict=False):
            own = be.floats(unit[:, None] == be.arange(design.n) + at)
            inside = design.strata.spread(design.strata.sum(own, 1), 1)
            found.append(
                own * design.by_stratum(design.observations) - inside * be.floats(design.observed())
            )
        return found

    def batch(pair: Array) -> Array:
        i, j = be.take(units, pair // n), be.take(units, pair % n)
        moves = list(zip(designs, direction(i), direction(j), strict=True))

        def second(sign: int) -> Array:
            def along(t: Array) -> Array:
                return at_weights(
                    estimator, [be.floats(d.observed()) + t * (a + sign * b) for d, a, b in moves]
                )

            return be.bend(along, be.full((), step))[1]

        found = (second(1) - second(-1)) / (4 * step**2)
        own = be.floats(be.take(group, i)[:, None] == be.arange(sample.n_groups))
        return xp.sum(found * own[..., None], axis=1)

    return xp.reshape(be.map_batches(batch, estimator.loop(n * n)), (n, n, -1))


@pytree("recipe", "raw_estimate", "raw_gradient", "moments", "status")
@dataclass(frozen=True, eq=False, repr=False)
class Expansion(Result):
    """The first two derivatives of a statistic at the data, along eᵢ − 1/n in each stratum.

    Examples
    --------
    >>> import bootknife as bk
    >>> bk.expansion([1, 2, 6], "mean").gradient.round(6)
    array([-2., -1.,  3.])
    """

    be: Backend
    layout: Layout
    recipe: Recipe
    raw_estimate: Array
    raw_gradient: Array
    moments: Array
    status: Array

    def _core(self) -> Array:
        return self.raw_estimate

    @property
    def estimate(self) -> Any:
        """The statistic on the data."""
        return self._shaped(self.raw_estimate)

    @property
    def gradient(self) -> Any:
        """The influence values U along axis 0, in the order of `JackknifeResult.values`."""
        return self.layout.by_unit(self.be, self.raw_gradient)

    @property
    def hessian(self) -> Any:
        """The second derivatives V along axes 0 and 1. Each reading evaluates all n² of them."""
        if (n := self.raw_gradient.shape[-2]) > _MOST_HESSIAN_UNITS:
            raise ValueError(
                f"hessian would take {n * n:,} evaluations for these {n:,} units, and its limit "
                f"is {_MOST_HESSIAN_UNITS:,} units. The variance and bias do not need it."
            )
        return self.layout.by_unit(self.be, self._run(_hessian, self.recipe))

    @property
    def variance(self) -> Any:
        """ΣU²/n², by stratum."""
        return self._shaped(self.moments[..., 0, :, :])

    @property
    def bias(self) -> Any:
        """tr(V)/(2n²), by stratum."""
        return self._shaped(self.moments[..., 1, :, :])

    def _table(self) -> Table:
        columns = self._host(
            estimate=self.estimate, standard_error=self.variance**0.5, bias=self.bias
        )
        heading = f"Expansion of {self.layout.title} on {self.layout.described()}"
        return Table(self.layout, [heading], columns, [])


def expansion(
    data: Any,
    statistic: Any,
    *,
    strata: Any = None,
    clusters: Any = None,
    weights: Any = None,
    by: Any = None,
    nan_policy: str = "raise",
) -> Expansion:
    """Approximate the bootstrap's variance and bias by derivatives, without resampling.

    The parameters are those of `bootstrap`. The statistic must be a smooth function of weights.
    JAX differentiates it automatically, and other libraries use central differences.

    Examples
    --------
    >>> import bootknife as bk
    >>> round(float(bk.expansion([0, 3, 6], "var").bias), 6)  # −variance/n
    -2.0
    """
    given = {"strata": strata, "clusters": clusters, "weights": weights, "by": by}
    setup = set_up(data, statistic, Ordinary(), given, nan_policy=nan_policy)
    recipe = setup.recipe
    found = recipe.be.run(_expand, recipe, setup.start.estimate, setup.status)
    return Expansion(recipe.be, setup.layout, recipe.pinned(), *found)
