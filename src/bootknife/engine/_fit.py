"""Replicates with their recipe: what every estimate and interval is computed from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bootknife_backends import Array, Backend, pytree

from .._checks import Status
from ..samplers._base import Sampler
from ._distribution import Distribution
from ._influence import Influence, Shape, influence, shape_of, variance_shares, weighted_by
from ._recipe import FieldsOnly, Recipe


@pytree("estimate", "replicates", "status", "words", "recipe", "probabilities")
@dataclass(frozen=True, eq=False)
class Fit(FieldsOnly):
    be: Backend
    sampler: Sampler
    estimate: Array  # (groups, K)
    replicates: Array  # (B, groups, K)
    status: Array
    words: Array
    recipe: Recipe | None = None  # None when the data has streamed past
    probabilities: Array | None = None
    known_shape: Callable[[], Shape] | None = None

    @cached_property
    def distribution(self) -> Distribution:
        return Distribution(self.be, self.replicates, self.probabilities)

    @cached_property
    def influence(self) -> Influence:
        return influence(self.data("Influence"))

    @cached_property
    def shape(self) -> Shape:
        if self.known_shape is not None:
            return self.known_shape()
        designs = [part.design for part in self.data("BCa").sample.parts]
        return shape_of(designs, self.sampler, self.influence)

    @cached_property
    def rules(self) -> dict[Any, Any]:
        """Interval methods that have been prepared, which for some is costly."""
        return {}

    def data(self, method: str) -> Recipe:
        if self.recipe is None:
            raise ValueError(
                f"{method} needs the data again, which a result from Dask or an Accumulator does "
                "not keep. Use the default interval, or run on data in memory."
            )
        return self.recipe

    def of_batch(self, values: Array, draws: Any) -> Array:
        """The rows of per-replicate `values` that belong to a batch."""
        return self.be.take(values, draws[0].numbers)

    def masses(self) -> Array:
        """Each replicate's share of the distribution: (B, groups, K)."""
        found = self.distribution
        mass = 1.0 if self.probabilities is None else self.probabilities[:, None, None]
        return self.be.floats(found.finite) * mass / found.total


def _rescaled(recipe: Recipe, estimate: Array, values: Array) -> Array:
    """Shrink the replicates of small resamples towards the estimate."""
    be, designs = recipe.be, [part.design for part in recipe.sample.parts]
    excess: list[Array] = [recipe.sampler.excess(design) for design in designs]
    if excess[0] is None:
        return values
    factors = np.unique(np.concatenate(excess))
    factor = float(factors[0])
    if factors.size > 1:
        factor = weighted_by(
            designs, variance_shares(be, designs, influence(recipe).variances), excess
        )
    return estimate + (values - estimate) / factor**0.5


def assemble(recipe: Recipe, estimate: Array, values: Array, status: Array) -> tuple[Array, ...]:
    """The arrays of a `Fit`, from the statistic's values on the resamples."""
    be, xp, sampler = recipe.be, recipe.be.xp, recipe.sampler
    estimate, probabilities = xp.reshape(estimate, values.shape[1:]), None
    values = _rescaled(recipe, estimate, values)
    if sampler.enumerates:
        probabilities = recipe.map(sampler.probabilities, recipe.loop())
        probabilities = probabilities / xp.sum(probabilities)
    if recipe.sample.groups is not None:
        for part in recipe.sample.parts:
            design = part.design
            several = np.maximum.reduceat(design.observations, design.nesting.bounds[:-1]) > 1
            if not several.all():
                values = xp.where(be.asarray(several)[:, None], values, xp.nan)
    return *flagged(be, estimate, values, status), probabilities


def flagged(be: Backend, estimate: Array, values: Array, status: Array) -> tuple[Array, ...]:
    """NaN if the status is bad, and the status with the flag for values that are not finite."""
    xp, status = be.xp, be.asarray(status, be.index)
    if not be.concrete(status):
        estimate, values = (xp.where(status == 0, x, xp.nan) for x in (estimate, values))
    lost = be.ints(~xp.all(xp.isfinite(values)) & (status == 0))
    return estimate, values, status | lost * int(Status.NONFINITE_REPLICATES)


def make_fit(recipe: Recipe, estimate: Array, values: Array, status: Array) -> Fit:
    estimate, values, status, chances = recipe.be.run(assemble, recipe, estimate, values, status)
    return Fit(recipe.be, recipe.sampler, estimate, values, status, recipe.words, recipe, chances)
