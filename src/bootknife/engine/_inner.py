"""The inner level of a double bootstrap.

An inner resample picks places in an outer one. A chunk of outer resamples shares one set of such
picks, so that a function of means costs one matrix product. Each outer resample holds its units in
a random order, so its inner resamples have the usual law, and are nearly independent of its
neighbours'. Chunks have a size that depends on the sample alone, and a key each, so the inner
draws too are the same on every backend.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

from bootknife_backends import Array

from ..draws._batch import Draws
from ..draws._key import Key
from ..draws._nested import Nested
from ._recipe import Recipe

_CHUNK, _CHUNK_UNITS = 100, 1 << 16


def require_inner(recipe: Recipe, method: str, instead: str) -> None:
    if "calibrated" not in recipe.sampler.intervals or any(
        part.design.tally for part in recipe.sample.parts
    ):
        raise ValueError(
            f"{method} resamples each resample, which needs Ordinary, Bootknife or a balanced "
            f"sampler on data that is not tallied; the sampler is {recipe.sampler}. {instead}."
        )


def over_chunks(recipe: Recipe, fn: Callable[[list[Draws], Key], Array], inner_total: int) -> Array:
    """Join fn(outer draws, their key) over all resamples."""
    key, loop = recipe.key, recipe.loop()
    units = sum(part.design.n for part in recipe.sample.parts)
    chunk = min(max(_CHUNK_UNITS // units, 1), _CHUNK)
    loop = replace(loop, batch=chunk, total=loop.count * inner_total, paced=False)
    return recipe.map(lambda outer: fn(outer, key.fold(outer[0].numbers[:1])), loop)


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
    be, size, sampler = recipe.be, outer[0].size, recipe.sampler.inner()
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
    shared = loop.cost == 1 and recipe.estimator.sums_only
    loop = replace(
        loop,
        count=count,
        width=loop.width * size,
        cost=1 if shared else max(loop.cost, 8),
        batch=1 if one_by_one else None,
        least=16 if shared else 1,
        most=None,
        total=None,
        paced=loop.paced and not one_by_one,
    )
    return be.map_batches(batch, loop)
