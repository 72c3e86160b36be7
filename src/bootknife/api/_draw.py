"""The resamples themselves, for use in your own loop."""

from dataclasses import replace

import numpy as np

from bootknife_backends import HOST, Array, Loop, Namespace, backend_for, backend_of, is_jax

from ..arrays._checks import optional_number, require_room, whole_number
from ..arrays._types import PerRow, Seed
from ..design._sample import Sample
from ..draws._key import Key, key_words
from ..reading._gather import ReadOptions
from ..reading._inputs import Independent
from ..reading._read import read_sample
from ..samplers._base import Sampler, as_sampler, law_of
from ..samplers._rotated import Default


def _drawn(
    sample: Sample, words: Array, *, sampler: Sampler, total: int, span: range, indices: bool
) -> list[Array]:
    be, plan = sample.be, sampler.plan(sample, Key(sample.be, words), total)

    def one(b: Array, p: int) -> Array:
        part, draws = sample.parts[p], plan(b)[p]
        if not indices:
            found = be.ints(draws.weights) if draws.whole else draws.weights
            return found if part.unit_order is None else be.take(found, part.unit_order, 1)
        if draws.slots is None:
            raise ValueError(
                f"sampler {sampler} draws no fixed number of whole rows here. Use draw_weights."
            )
        found = be.ints(draws.indices)
        if part.unit_order is None:
            return found
        found = be.take(be.invert(part.unit_order), found)
        return be.take(found, part.unit_order, 1) if draws.slots == part.rows else found

    loop = Loop(len(span), sample.n_rows, max(sampler.schedule.scratch, 8))
    return [
        be.map_batches(lambda b, p=p: one(b, p), loop, span.start)  # type: ignore[misc]
        for p in range(len(sample.parts))
    ]


def _draw(
    indices: bool,
    n: int | tuple[int, ...],
    n_resamples: int | None,
    sampler: Sampler | None,
    rng: Seed,
    strata: PerRow,
    xp: Namespace,
    device: object,
    only: int | None,
) -> Array:
    sampler = as_sampler(sampler, Default())
    law = law_of(sampler)
    if law.kind == "data" or getattr(sampler, "length", 1) is None:
        fix = "Use bk.bootstrap" if law.kind == "data" else "Give a length, as from bk.block_length"
        raise ValueError(f"sampler {sampler} needs the data itself. {fix}.")
    be = backend_for(xp, device) if xp is not None else backend_of(rng) if is_jax(rng) else HOST
    with be.scope():
        blanks = tuple(
            np.zeros(whole_number("n", k, 2), bool) for k in (n if type(n) is tuple else [n])
        )
        data = Independent(blanks) if type(n) is tuple else blanks[0]
        sample = read_sample(
            be, data, {"strata": strata}, ReadOptions(ids="chunks" in law.honours)
        ).sample
        sampler = sampler.chosen_for(sample)
        sampler.check(sample)
        total = sampler.count(sample, optional_number("n_resamples", n_resamples))
        span = range(total)
        if only is not None:
            span = span[whole_number("only", only, 0) :][:1]
            if not span:
                raise ValueError(
                    f"only={only} is not below n_resamples={total}. Resamples count from 0."
                )
        require_room(len(span), sample.n_rows, "units")
        sample = replace(sample, parts=tuple(part.with_arrays((), ()) for part in sample.parts))
        words = key_words(be, 0 if law.exact else rng, be.tracing())
        found = be.run(
            _drawn, sample, words, sampler=sampler, total=total, span=span, indices=indices
        )
        if device is not None and be.name == "jax":
            found = [be.xp.asarray(x, device=device) for x in found]
        return tuple(found) if type(n) is tuple else found[0]


def draw_weights(
    n: int | tuple[int, ...],
    n_resamples: int | None,
    *,
    sampler: Sampler | None = None,
    rng: Seed = None,
    strata: PerRow = None,
    xp: Namespace = None,
    device: object = None,
    only: int | None = None,
) -> Array:
    """The (B, n) weights that `bootstrap` uses with the same sampler and `rng`.

    Parameters
    ----------
    n : int or tuple of int
        The number of units. A tuple stands for independent samples, and gives a tuple.
    n_resamples, sampler, rng, strata
        As for `bootstrap`.
    xp, device : optional
        The array library and device of the result. The default is NumPy, or JAX for a JAX key.
    only : int, optional
        Draw just this resample, as an array of one row.

    Examples
    --------
    >>> import bootknife as bk
    >>> bk.draw_weights(5, 3, rng=1).sum(axis=1)
    array([5, 5, 5])
    """
    return _draw(False, n, n_resamples, sampler, rng, strata, xp, device, only)


def draw_indices(
    n: int | tuple[int, ...],
    n_resamples: int | None,
    *,
    sampler: Sampler | None = None,
    rng: Seed = None,
    strata: PerRow = None,
    xp: Namespace = None,
    device: object = None,
    only: int | None = None,
) -> Array:
    """The (B, n) rows that `bootstrap` gives a function, with the same sampler and `rng`.

    The parameters are those of `draw_weights`. With strata, each position draws from the stratum
    of the row at that position.

    Examples
    --------
    >>> import bootknife as bk
    >>> rows = bk.draw_indices(4, 100, strata=["a", "b", "a", "b"], rng=1)
    >>> sorted(set(rows[:, 1].tolist()))
    [1, 3]
    """
    return _draw(True, n, n_resamples, sampler, rng, strata, xp, device, only)
