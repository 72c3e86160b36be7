"""Whoever needs only W @ features or Wᵀ @ values never forms W."""

from dataclasses import dataclass, field, replace

import numpy as np
import pytest

import bootknife as bk
from bootknife import stats as s
from bootknife.extend import Draws
from support import boot, close, host, normal, quiet, skewed

N, RUN, B = 3000, 150, 600  # one run has more draws than a batch of weights may
X, Y = skewed(2, N)


class Operator(Draws):
    def __init__(self, inner, products):
        super().__init__(inner.design, slots=inner.slots)
        self.inner, self.products = inner, products

    size = property(lambda self: self.inner.size)

    @property
    def weights(self):
        raise AssertionError("the weights were formed")

    indices = weights

    def sums(self, features):
        self.products.append(self.size)
        return self.inner.sums(features)

    def unit_totals(self, values):
        self.products.append(self.size)
        return self.inner.unit_totals(values)


@dataclass(frozen=True, eq=False)
class Hidden(bk.Sampler):
    of: bk.Sampler
    products: list = field(default_factory=list)

    def prepare(self, *arguments):
        draw = self.of.prepare(*arguments)
        return lambda b: Operator(draw(b), self.products)

    def law(self, design):
        return replace(self.of.law(design), run=RUN)


@pytest.mark.parametrize("inner", [bk.Ordinary(), bk.Poisson()], ids=str)
@pytest.mark.parametrize(
    "options", [{}, {"weights": 1 + Y, "by": np.arange(N) % 2}], ids=["plain", "design"]
)
@pytest.mark.parametrize(
    ("data", "statistic"),
    [(X, s.Mean()), (bk.paired(X, Y), s.Ratio()), (bk.paired(normal(N, 2), X), s.OLS())],
    ids=["mean", "ratio", "OLS"],
)
def test_each_pass_takes_at_most_one_product_for_each_run(data, statistic, options, inner):
    sampler = Hidden(inner)
    result, plain = (boot(data, statistic, B, sampler=x, **options) for x in (sampler, inner))
    passes = 1
    for more, ask in [
        (0, lambda r: r.replicates),
        (0, lambda r: r.interval()),
        (1, lambda r: r.interval("studentized")),
        (1, lambda r: r.improved_bias()),
    ]:
        close(ask(result), host(ask(plain)))
        passes += more
        assert sum(sampler.products) == passes * B  # each resample is in one product a pass
        assert all(size % RUN == 0 for size in sampler.products)


def test_a_statistic_that_needs_the_weights_is_seen_to_form_them():
    with pytest.raises(AssertionError, match="were formed"):
        boot(X, "median", B, sampler=Hidden(bk.Ordinary()))


PAIRS = {
    "mean": (X[:40], s.Mean()),
    "kurtosis": (X[:40], s.Kurtosis()),
    "an outlier": (np.append(X[:39], 1e8), s.Mean()),
    "a close pair": (bk.paired(X[:40], X[:40] + 1e-7 * Y[:40]), s.Difference()),
    "two samples": (bk.independent(normal(40, 2), normal(30, 2, seed=1)), s.Ratio("std")),
    "sum": (X[:40] + 5, s.Sum()),
    "OLS": (bk.paired(normal(40, 2), 1e-200 * X[:40]), s.OLS()),
}


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("name", PAIRS)
def test_standard_errors_from_sums_equal_those_from_the_weights(name, clustered):
    options = {"clusters": np.arange(40) ** 2 % 31} if clustered and name != "two samples" else {}
    with quiet():
        replicates = boot(*PAIRS[name], 50, **options).resampled
    estimator = replicates.recipe.estimator
    from_sums, schedule = estimator.error_function(replicates.estimate.shape[-1])
    assert schedule.sums_only
    close(replicates.redraw(from_sums), replicates.redraw(estimator.standard_errors), 1e-4, 0)
