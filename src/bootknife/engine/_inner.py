"""The inner level of a double bootstrap.

An inner resample picks places in an outer one. A chunk of outer resamples shares one set of such
picks, so that a function of means costs one matrix product. Each outer resample holds its units in
a random order, so its inner resamples have the usual law, and are nearly independent of its
neighbours'. Chunks have a size that depends on the sample alone, and a key each, so the inner
draws too are the same on every backend.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

from bootknife_backends import Array, Loop

from ..draws._batch import Draws
from ..draws._key import Key
from ..draws._nested import Nested
from ..samplers._attributes import ListedLaw
from ..samplers._bootknife import Bootknife
from ..samplers._ordinary import Ordinary
from ._recipe import Recipe

_CHUNK, _CHUNK_UNITS = 100, 1 << 16


def require_inner(recipe: Recipe, method: str, instead: str) -> None:
    law = recipe.laws[0]
    listed = isinstance(law, ListedLaw) and "calibrated" in law.methods
    if (law.omitted is None and not listed) or any(design.tally for design in recipe.designs):
        raise ValueError(
            f"{method} resamples each resample, which needs Ordinary, Bootknife or a balanced "
            f"sampler on data that is not tallied; the sampler is {recipe.sampler}. {instead}."
        )


def over_chunks(recipe: Recipe, fn: Callable[[list[Draws], Key], Array], inner_total: int) -> Array:
    """Join fn(outer draws, their key) over all resamples."""
    key, loop = recipe.key, recipe.loop()
    units = sum(part.design.n for part in recipe.sample.parts)
    chunk = min(max(_CHUNK_UNITS // units, 1), _CHUNK)
    total = loop.count * inner_total
    loop = replace(
        loop, batch=chunk, total=total, slow=False, run=1, scratch_by_run=False, floats=0
    )
    return recipe.map(lambda outer: fn(list(outer), key.fold(outer[0].numbers[:1])), loop)


def over_inner(
    recipe: Recipe,
    outer: Sequence[Draws],
    key: Key,
    count: int,
    fn: Callable[[list[Draws], Key], Array],
    one_by_one: bool = False,
) -> Array:
    """fn(draws, a key) on `count` resamples of each outer one: (count, outer, ...).

    A third level needs `one_by_one`, which gives each inner resample a key of its own.
    """
    be, size, omitted = recipe.be, outer[0].size, recipe.laws[0].omitted
    sampler = recipe.sampler.inner() or (Bootknife(omitted) if omitted else Ordinary())
    for draws in outer:
        _ = draws.indices  # found once, and outside any traced loop
    keys = [key.for_sample(p) for p in range(len(outer))]

    def batch(c: Array) -> Array:
        draws: list[Draws] = [
            Nested(source, sampler.draw(source.design, own, c))
            for source, own in zip(outer, keys, strict=True)
        ]
        found = fn(draws, key.fold(c[:1], 1) if one_by_one else key)
        return be.xp.reshape(found, (c.shape[0], size, *found.shape[1:]))

    loop = recipe.loop()
    shared = loop.scratch == 1 and recipe.estimator.schedule.sums_only
    loop = Loop(
        count,
        loop.width * size,
        1 if shared else max(loop.scratch, 8),
        batch=1 if one_by_one else None,
        min_batch=16 if shared else 1,
        workers=loop.workers,
        slow=loop.slow and not one_by_one,
    )
    return be.map_batches(batch, loop)
