"""A sampler of your own, which honours strata and gets BCa."""

from dataclasses import dataclass

import bootknife as bk
from bootknife.extend import Draws, Law, Sampler, Segments


@dataclass(frozen=True)
class OneFewer(Sampler):
    """Rao and Wu's bootstrap: n − 1 draws from each stratum of n, with weights scaled up."""

    def prepare(self, sample, part, key, n_resamples):
        be, design, strata = part.be, part.design, part.design.strata
        slots = Segments(be, strata.sizes - 1)  # the draws of each stratum
        first, size = slots.spread(strata.starts()), slots.spread(be.floats(strata.lengths()))
        scale = design.by_stratum(strata.sizes / (strata.sizes - 1))

        def draw(b):
            units = first + be.ints(key.uniform(b, slots.total) * size)
            counts = Draws(design, indices=units).weights
            return Draws(design, weights=be.floats(counts) * scale)

        return draw

    def law(self, design):
        return Law(
            kind="counts",
            honours=frozenset({"strata", "clusters", "weights"}),
            variance_ratio=1.0,  # its variance of a mean is s²/n
            third_cumulant=1.0,  # as for any draws with replacement
        )


if __name__ == "__main__":
    heights = [151, 154, 149, 160, 156, 178, 183, 175, 190, 181]
    print(bk.bootstrap(heights, "mean", strata=[0] * 5 + [1] * 5, sampler=OneFewer(), rng=1))
