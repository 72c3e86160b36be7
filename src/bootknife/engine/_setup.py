"""From a caller's arguments to a checked `Recipe`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from bootknife_backends import Array, Backend, register_pytrees

from ..arrays._checks import Status, choice, optional_number, require, require_room, warn
from ..design._sample import Part, Sample
from ..draws._key import key_words
from ..reading._part import Reading
from ..reading._read import NAN_POLICIES, Loaded, find_backend, read_sample
from ..samplers._base import Sampler
from ..samplers._blocks import Blocks
from ..samplers._ordinary import Ordinary
from ..stats._base import Statistic, flat
from ..stats._pinned import arrays_read
from ..stats._resolve import as_statistic
from ..stats._returned import MIXED
from ._layout import Layout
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


def prepared(statistic: Statistic, parts: Sequence[Part]) -> tuple[Part, ...]:
    if statistic.form == "numbers":
        parts = [part.without_idle_values() for part in parts]
    if statistic.takes_labels:
        parts = [
            replace(part, sources=tuple(replace(s, discrete=True) for s in part.sources))
            for part in parts
        ]
    return tuple(parts)


def load(
    be: Backend, data: Any, statistic: Statistic, given: dict[str, Any], how: Reading
) -> tuple[Loaded, Statistic]:
    loaded = read_sample(be, data, given, how)
    sample = Sample(
        prepared(statistic, loaded.sample.parts), loaded.sample.groups, model=statistic.model
    )
    statistic, status = statistic.resolve(sample)
    return loaded._replace(sample=sample, status=loaded.status | status), statistic


def _shared_by(sampler: Sampler, sample: Sample) -> Sample:
    if all(part.shared is None or sampler.shares(part.shared.complete) for part in sample.parts):
        return sample
    warn(
        f"Groups of by share clusters, but sampler {sampler} draws each of these groups alone. "
        "Each one's own figures hold, but a comparison of their replicates does not. Use the "
        "default sampler."
    )
    return replace(sample, parts=tuple(replace(part, shared=None) for part in sample.parts))


def _block_lengths(recipe: Recipe) -> list[Array]:
    return recipe.sampler.block_lengths(recipe.estimator)  # type: ignore[attr-defined]


def _probe(recipe: Recipe) -> tuple[Start, Array]:
    return start(recipe), replicates(recipe, 0, count=1)


def _try_user_code(recipe: Recipe) -> Array:
    """On ordinary resamples, which every statistic that sees a batch can take."""
    plan = Ordinary().plan(recipe.sample, recipe.key, 3)
    return recipe.be.asarray(recipe.estimator.check(plan))


def _is_foreign(value: Any) -> bool:
    """Whether a statistic or sampler is, or holds, a subclass of the user's."""
    ours = type(value).__module__.startswith("bootknife.")
    return not ours or (hasattr(value, "of") and _is_foreign(value.of))


def _compilable(
    build: Callable[[Backend], tuple[Recipe, Loaded]], be: Backend
) -> tuple[Recipe, Loaded]:
    """The recipe with the present version of the user's code, or one that is not compiled."""
    recipe, loaded = build(be)
    statistic, sampler = recipe.statistic, recipe.sampler
    if not be.compiles or not any(x.user_code or _is_foreign(x) for x in (statistic, sampler)):
        return recipe, loaded
    be.notice(arrays_read((statistic, sampler)))
    if (version := be.fingerprint(_probe, recipe)) is not None:
        return replace(recipe, version=version), loaded
    if recipe.sample.traced or not be.concrete(recipe.words):
        raise TypeError(
            f"statistic {statistic} with sampler {sampler} needs values on the host, so it "
            "cannot be traced. That is so for NumPy or SciPy code, and for a function of rows "
            "whose resamples vary in size (Poisson, clusters, tallies). Write it in jax.numpy "
            "with bk.weighted or bk.from_means, or call it outside jit, vmap and grad."
        )
    return build(be.eager())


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
    frames: str | None = None,
    together: bool = False,
) -> Setup:
    """`frames` is the form in which a plain function gets them: see `read_column`."""
    register_pytrees()
    statistic = as_statistic(statistic)
    frames = frames or ("rebuilt" if sampler.makes_data else "frame")
    reading = Reading(
        frames if statistic.form == "frame" else statistic.form,
        choice("nan_policy", nan_policy, policies),
        ids=sampler.keyed,
        varies=not sampler.permutes,
        rows=statistic.takes_rows and not sampler.makes_data,
        together=together and not sampler.keyed,
    )
    be = find_backend(data, given, rng)

    def build(be: Backend) -> tuple[Recipe, Loaded]:
        loaded, resolved = load(be, data, statistic, given, reading)
        sample = loaded.sample
        count = sampler.count(sample, n_resamples)
        loaded = loaded._replace(status=loaded.status | sampler.check(sample))
        words = key_words(be, 0 if sampler.enumerates else rng, sample.traced)
        return Recipe(_shared_by(sampler, sample), words, resolved, sampler, count, how), loaded

    recipe, loaded = _compilable(build, be)
    be, sample = recipe.be, recipe.sample
    if isinstance(sampler, Blocks) and sampler.length is None:
        lengths = zip(sample.parts, be.run(_block_lengths, recipe), strict=True)
        parts = tuple(replace(part, block_length=length) for part, length in lengths)
        recipe = replace(recipe, sample=replace(sample, parts=parts))
    found, status = be.run(start, recipe), loaded.status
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
    if nan_policy != "propagate":
        status = status | check_estimate(be, found.estimate, layout)
        if statistic.user_code:
            status = status | require(
                be, ~be.run(_try_user_code, recipe), Status.MIXED_RESAMPLES, MIXED
            )
    return Setup(recipe, found, status, layout, loaded.strata)


def check_estimate(be: Backend, estimate: Array, layout: Layout) -> Array:
    xp = be.xp
    finite = xp.isfinite(flat(be, estimate, 1))
    message = (
        f"statistic {layout.title} is not finite on the data itself. Look for a constant column, "
        "a zero divisor, a missing class or a perfectly separated fit."
    )
    status = require(be, xp.any(finite), Status.UNDEFINED_ESTIMATE, message)
    if be.concrete(finite) and not xp.all(finite):
        warn(message + layout.where(be, ~finite))
    return status
