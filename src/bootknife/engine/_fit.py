"""Replicates with their recipe: what every estimate and interval is computed from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bootknife_backends import HOST, Array, Backend, pytree

from ..arrays._checks import Status
from ..samplers._base import Sampler
from ..stats._base import flat
from ._distribution import Distribution, grain_of
from ._influence import Influence, Shape, influence, shape_of, variance_shares, weighted_by
from ._model_centre import model_centre
from ._recipe import FieldsOnly, Recipe, replicates

CHANGED = (
    "statistic has changed since the call: it no longer gives the estimate on the data. Something "
    "that it reads has been modified. Run it again, or ask for an interval that needs only the "
    'replicates, such as "percentile".'
)
_RANGES = {"logit": (0.0, 1.0), "fisher": (-1.0, 1.0), "log": (0.0, None)}


@pytree(
    "estimate", "replicates", "status", "words", "recipe", "probabilities", "model_bias", "null"
)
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
    model_bias: Array | None = None  # of the statistic, under a parametric model
    null: Array | None = None  # the value of no effect, where there is no recipe to give it

    @cached_property
    def grain(self) -> Array:
        return 0.0 if self.recipe is None else grain_of(self.recipe.sample)

    @cached_property
    def distribution(self) -> Distribution:
        return Distribution(self.be, self.replicates, self.probabilities, self.grain)

    @cached_property
    def centre(self) -> Array:
        """The statistic's true value in the population that the resamples come from."""
        if self.model_bias is None:
            return self.estimate
        return model_centre(self.distribution, self.estimate, self.model_bias)

    @cached_property
    def influence(self) -> Influence:
        return influence(self.data("BCa"), tuple(self.estimate.shape))

    @cached_property
    def shape(self) -> Shape:
        if self.known_shape is not None or self.recipe is None:
            return self.known_shape()  # type: ignore[misc]
        designs = [part.design for part in self.recipe.sample.parts]
        return shape_of(designs, self.sampler, self.influence)

    @cached_property
    def rules(self) -> dict[Any, Any]:
        """Interval methods that have been prepared, which for some is costly."""
        return {}

    @cached_property
    def changes(self) -> list[Array]:
        """Whether the user's function has changed, where a trace has kept `data` from raising."""
        return []

    @cached_property
    def apart(self) -> Fit:
        """With groups that share clusters drawn each alone, as inner resamples and tilts need.

        The law of each group's replicates is the same.
        """
        if self.recipe is None or not any(part.shared for part in self.recipe.sample.parts):
            return self
        recipe = self.data("This method").apart()
        values = replicates(recipe, 0, count=recipe.n_resamples)
        return make_fit(recipe, self.estimate, values, self.status * 0)

    def data(self, method: str) -> Recipe:
        """The recipe, for a method that evaluates the statistic again."""
        if self.recipe is None:
            raise ValueError(
                f"{method} needs the data again, which a result from Dask or an Accumulator does "
                "not keep. Use the default interval, or run on data in memory."
            )
        if self.recipe.statistic.user_code:
            changed = self._changed(self.recipe)
            if not self.be.concrete(changed):
                self.changes.append(changed)
            elif changed:
                raise ValueError(CHANGED)
        return self.recipe

    def _changed(self, recipe: Recipe) -> Array:
        be, xp = self.be, self.be.xp

        def now() -> Array:
            return flat(be, be.eager().run(recipe.estimator.estimate), 1)

        first = now()
        if first.shape != self.estimate.shape:
            return be.asarray(True)
        margin = 1e3 * be.eps * xp.abs(self.estimate) + be.eps**0.35 * self.distribution.std
        changed = xp.any(xp.abs(first - self.estimate) > margin)
        if be.concrete(changed) and not changed:
            return changed
        return changed & xp.all((now() == first) | xp.isnan(first))  # a random one is not judged

    def of_batch(self, values: Array, draws: Any) -> Array:
        """The rows of per-replicate `values` that belong to a batch."""
        return self.be.take(values, draws[0].numbers)

    def masses(self, ranked: bool = False) -> Array:
        """Each replicate's share of the finite ones, or of the `ranked`: (B, groups, K)."""
        found = self.distribution
        mass = 1.0 if self.probabilities is None else self.probabilities[:, None, None]
        if ranked:
            return self.be.floats(found.ranked) * mass / found.ranked_total
        return self.be.floats(found.finite) * mass / found.total

    def in_blocks(self, fn: Callable[..., dict[str, Array]], *arrays: Array) -> dict[str, Array]:
        """fn(fit, *arrays), a few components at a time, so that its temporaries stay small.

        All its arrays end in (groups, K). It may read the replicates and `shape`, but not `data`.
        """
        be, xp, (count, groups, size) = self.be, self.be.xp, self.replicates.shape
        step = max((1 << (17 if be == HOST else 23)) // count, 1)
        if be.compiles or step >= groups * size:
            return fn(self, *arrays)

        def block(first: int) -> dict[str, Array]:
            def cut(x: Array) -> Array:
                cells = xp.reshape(x, (*x.shape[:-2], groups * size, 1))
                return be.contiguous(cells[..., first : min(first + step, groups * size), :])

            part = replace(
                self,
                estimate=cut(self.estimate),
                replicates=cut(self.replicates),
                recipe=None,
                known_shape=lambda: Shape(*map(cut, self.shape)),
                model_bias=None if self.model_bias is None else cut(self.model_bias),
            )
            vars(part)["grain"] = self.grain
            found = fn(part, *map(cut, arrays))
            vars(part).clear()  # it and its rules refer to each other, and would outlive the block
            return found

        blocks = list(map(block, range(0, groups * size, step)))
        joined = {name: xp.concat([each[name] for each in blocks], axis=-2) for name in blocks[0]}
        return {name: xp.reshape(x, (*x.shape[:-2], groups, size)) for name, x in joined.items()}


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
            designs,
            variance_shares(be, designs, influence(recipe, tuple(estimate.shape)).variances),
            excess,
        )
    found = estimate + (values - estimate) / factor**0.5
    # Resamples of more than half the sample are widened, which can take them out of range.
    return be.xp.clip(found, *_RANGES.get(recipe.statistic.scale or "", (None, None)))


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
