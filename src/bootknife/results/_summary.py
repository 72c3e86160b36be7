"""What a bootstrap's summary says in words."""

from bootknife_backends import Array

from ..draws._key import seed_of
from ..engine._layout import Layout
from ..engine._replicates import Replicates
from ..samplers._blocks import Blocks

_UNDEFINED = "not finite. Every estimate uses the others, and so may be biased. "
_INFINITE = (
    "not finite, but infinite. Intervals that rank the replicates count them. The standard error, "
    'the bias and method="normal" use the others, and so understate the spread'
)


def nonfinite_warnings(replicates: Replicates, layout: Layout, remedy: str) -> list[str]:
    be, values, found = replicates.be, replicates.values, []
    if not be.concrete(replicates.status) or int(replicates.status) == 0:
        return []
    for test, text in ((be.xp.isnan, _UNDEFINED + remedy), (be.xp.isinf, _INFINITE)):
        count = be.xp.count_nonzero(test(values), axis=-3)
        if most := int(be.xp.max(count)):
            where = layout.where(be, count > 0)
            found.append(f"{most:,} of {values.shape[-3]:,} replicates are {text}.{where}")
    return found


def block_lengths(replicates: Replicates) -> list[Array]:
    sampler, recipe = replicates.sampler, replicates.recipe
    if not isinstance(sampler, Blocks) or recipe is None:
        return []
    return [replicates.be.eager().run(sampler.length_for, part)[()] for part in recipe.sample.parts]


def heading(replicates: Replicates, layout: Layout, interval: str) -> list[str]:
    drawn = f"{replicates.values.shape[0]:,} resamples by {replicates.sampler}"
    if getattr(replicates.sampler, "length", 0) is None and (lengths := block_lengths(replicates)):
        drawn += f", block length {' and '.join(f'{float(x):.3g}' for x in lengths)}"
    if not replicates.law.exact:
        drawn += f", seed {seed_of(replicates.be, replicates.key)}"
    title = f"Bootstrap of {layout.title} on {layout.described()}"
    return [title, drawn, f"{interval}; mc error is its Monte Carlo error"]
