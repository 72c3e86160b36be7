"""Subclasses written for 0.1 keep working, and are warned of what they may not honour."""

from dataclasses import dataclass

import numpy as np
import pytest

import bootknife as bk
from support import boot, close, host, skewed

X, ROWS = skewed(30), np.arange(30)


@dataclass(frozen=True)
class Plain(bk.Sampler):
    def prepare(self, sample, part, key, n_resamples):
        return bk.Ordinary().prepare(sample, part, key, n_resamples)


@dataclass(frozen=True)
class Described(Plain):
    extends, cost, limitation = False, 3, "it is my own"

    @property
    def intervals(self):
        return ("expanded-percentile", "bca", "calibrated")

    def narrowness(self, n):
        return np.ones_like(n)


@dataclass(frozen=True)
class Wider(bk.Ordinary):
    def narrowness(self, n):
        return 4 * super().narrowness(n)


class Squares(bk.Estimator):
    cost, least, serial = 3, 16, True

    def values(self, draws):
        x = self.be.floats(self.part.arrays[0])
        return draws[0].sums((x * x)[None, :])[..., 0] / draws[0].totals()


@dataclass(frozen=True)
class MeanSquare(bk.Statistic):
    def bind(self, sample):
        return Squares(self, sample)


def test_a_sampler_that_says_nothing_gets_the_simple_intervals():
    result = boot(X, sampler=Plain())
    assert result.default_method == "percentile"
    assert result.interval() == boot(X, sampler=bk.Ordinary()).interval("percentile")
    with pytest.raises(ValueError, match="does not suit"):
        result.interval("bca")


def test_a_samplers_old_attributes_make_its_law():
    result, ordinary = (boot(X, "mean", 999, sampler=s) for s in (Described(), bk.Ordinary()))
    assert result.default_method == "expanded-percentile"
    assert result.resampled.influence().widening == 1
    for method in ("bca", "calibrated"):
        assert result.interval(method) == ordinary.interval(method)
    with pytest.raises(ValueError, match="it is my own"):
        result.interval("percentile")
    with pytest.raises(ValueError, match="none can be added"):
        result.extend(1)
    close(boot(X, sampler=Wider()).resampled.influence().widening, [[2 * np.sqrt(30 / 29)]])


def test_the_built_in_samplers_still_have_those_attributes():
    assert bk.Bayesian().intervals[0] == "expanded-percentile" and bk.Poisson().keyed
    assert bk.Exact().enumerates and bk.Wild().makes_data and not bk.Balanced().extends
    close(bk.Bayesian().narrowness(np.array([3.0, 5.0])), [2.0, 1.5])


def test_an_old_estimator_keeps_its_values_and_its_hints(xp):
    result = boot(xp.array(X), MeanSquare())
    close(result.replicates, host(boot(X**2).replicates))
    loop = result.resampled.recipe.loop()
    assert (loop.scratch, loop.min_batch, loop.workers) == (3, 16, 1)


@pytest.mark.parametrize(
    ("own", "feature"),
    [
        ({"sampler": Plain()}, "strata"),
        ({"sampler": Plain()}, "weights"),
        ({"statistic": MeanSquare()}, "weights"),
        ({"statistic": MeanSquare().then(np.sqrt)}, "weights"),
    ],
)
def test_what_was_not_said_to_be_honoured_draws_a_warning(own, feature):
    with pytest.warns(bk.BootknifeWarning, match=f"is given {feature}, but has not said"):
        boot(X, **own, **{feature: 1 + ROWS % 2})
