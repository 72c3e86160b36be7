"""From a caller's arguments to a checked `Recipe`."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

from bootknife_backends import Array, Backend, register_pytrees

from .._checks import Status, choice, optional_number, require, require_room, warn
from ..data._part import Reading
from ..data._read import NAN_POLICIES, Loaded, find_backend, read_sample
from ..data._sample import Sample
from ..draws._key import key_words
from ..results._layout import Layout
from ..samplers._base import Sampler
from ..stats._base import Statistic, flat
from ..stats._resolve import as_statistic
from ._recipe import Recipe, Running, Start, replicates, start


class Setup(NamedTuple):
    recipe: Recipe
    start: Start
    status: Array
    layout: Layout
    strata: list[list[Any] | None]


def running(batch: Any, workers: Any, progress: Any) -> Running:
    if progress not in (None, True, False):
        raise TypeError(f"progress={progress!r} must be True, False or None.")
    return Running(optional_number("batch", batch), optional_number("workers", workers), progress)


def load(
    be: Backend, data: Any, statistic: Statistic, given: dict[str, Any], how: Reading
) -> tuple[Loaded, Statistic]:
    loaded = read_sample(be, data, given, how)
    parts = loaded.sample.parts
    if statistic.takes_labels:
        parts = tuple(
            replace(part, sources=tuple(replace(s, discrete=True) for s in part.sources))
            for part in parts
        )
    sample = Sample(parts, loaded.sample.groups, loaded.sample.intercept, statistic.model)
    statistic, status = statistic.resolve(sample)
    return loaded._replace(sample=sample, status=loaded.status | status), statistic


def _probe(recipe: Recipe) -> tuple[Start, Array]:
    return start(recipe), replicates(recipe, 0, count=1)


def set_up(
    data: Any,
    statistic: Any,
    sampler: Sampler,
    given: dict[str, Any],
    *,
    rng: Any = 0,
    n_resamples: int | None = None,
    nan_policy: str = "raise",
    how: Running = Running(),  # noqa: B008 (it is frozen)
    policies: tuple[str, ...] = NAN_POLICIES,
) -> Setup:
    register_pytrees()
    statistic = as_statistic(statistic)
    moves_values = sampler.makes_data or sampler.permutes
    form = "rebuilt" if moves_values and statistic.form == "frame" else statistic.form
    reading = Reading(
        form, choice("nan_policy", nan_policy, policies), sampler.keyed, not sampler.permutes
    )
    be = find_backend(data, given, rng)

    def build(be: Backend) -> tuple[Recipe, Loaded]:
        loaded, resolved = load(be, data, statistic, given, reading)
        sample = loaded.sample
        count = sampler.count(sample, n_resamples)
        loaded = loaded._replace(status=loaded.status | sampler.check(sample))
        words = key_words(be, 0 if sampler.enumerates else rng, sample.traced)
        return Recipe(sample, words, resolved, sampler, count, how), loaded

    recipe, loaded = build(be)
    if (statistic.user_code or sampler.user_code) and not be.can_trace(_probe, recipe):
        if recipe.sample.traced or not be.concrete(recipe.words):
            raise TypeError(
                f"statistic {statistic} with sampler {sampler} needs values on the host, so it "
                "cannot be traced. That is so for NumPy or SciPy code, and for a function of rows "
                "whose resamples vary in size (Poisson, clusters, tallies). Write it in jax.numpy "
                "with bk.weighted or bk.from_means, or call it outside jit, vmap and grad."
            )
        recipe, loaded = build(be.eager())
    be, sample = recipe.be, recipe.sample
    found, status = be.run(start, recipe), loaded.status
    if nan_policy != "propagate":
        status = status | check_estimate(be, found.estimate, statistic)
    require_room(recipe.n_resamples, math.prod(found.estimate.shape), "values")
    layout = Layout(
        str(statistic),
        tuple(found.estimate.shape[1:]),
        found.names,
        sample.groups,
        tuple(int(part.design.observations.sum()) for part in sample.parts),
        "clusters" if any(part.clustered for part in sample.parts) else "observations",
        loaded.n_omitted,
        loaded.library,
    )
    return Setup(recipe, found, status, layout, loaded.strata)


def check_estimate(be: Backend, estimate: Array, statistic: Statistic) -> Array:
    xp = be.xp
    finite = xp.isfinite(flat(be, estimate, 1))
    message = (
        f"statistic {statistic} is not finite on the data itself. Look for a constant column, "
        "a zero divisor, a missing class or a perfectly separated fit."
    )
    status = require(be, xp.any(finite), Status.UNDEFINED_ESTIMATE, message)
    if be.concrete(finite) and not xp.all(finite):
        warn(f"{message} That is so for {int(xp.count_nonzero(~finite))} of its values.")
    return status
