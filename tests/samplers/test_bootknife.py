import numpy as np
import pytest
from scipy import stats

import bootknife as bk
from bootknife.arrays._segments import Segments
from bootknife.draws._key import Key, key_words
from bootknife.draws._permutations import omissions
from bootknife_backends import HOST
from support import normal, skewed

B = 200_000


def omitted(sizes, count, seed=1):
    return omissions(Key(HOST, key_words(HOST, seed)), np.arange(count), Segments(HOST, sizes))


@pytest.mark.parametrize(("sampler", "unbiased"), [(bk.Bootknife(), True), (bk.Ordinary(), False)])
def test_only_the_bootknife_passes_both_unbiasedness_checks(sampler, unbiased):
    x = skewed(8)
    mean, variance = (
        bk.bootstrap(x, s, sampler=sampler, n_resamples=B, rng=1) for s in ("mean", "var")
    )
    target = x.var(ddof=1) / 8
    assert (mean.standard_error**2 == pytest.approx(target, rel=0.02)) == unbiased
    assert (variance.bias == pytest.approx(-target, rel=0.04)) == unbiased


@pytest.mark.parametrize("n", [2, 7, 16, 100, 1023])
def test_each_unit_is_omitted_equally_often(n):
    found = omitted([n], 3 * n + n // 2)[:, 0]
    assert sorted(found[n : 2 * n]) == list(range(n))
    assert set(np.bincount(found)) == {3, 4}


@pytest.mark.parametrize("n", [3, 4, 5, 15, 16, 127])
def test_the_first_omission_is_uniform_and_the_remainder_is_scattered(n):
    runs = omitted([n] * 4000, n)
    assert stats.chisquare(np.bincount(runs[0])).pvalue > 1e-3
    # The mean of a random half has the variance of sampling without replacement.
    m = n // 2
    for values in (np.arange(n), np.arange(n) % 2):
        expected = values.var(ddof=1) / m * (1 - m / n)
        assert values[runs[:m]].mean(axis=0).var() == pytest.approx(expected, rel=0.1)


def test_equal_strata_omit_independently():
    x, strata = np.tile([0.0, 1.0], 10), np.repeat(np.arange(10), 2)
    result = bk.bootstrap(x, "mean", strata=strata, n_resamples=B, rng=1)
    # One fixed order would omit the same value everywhere, for a variance ten times this.
    assert result.standard_error**2 == pytest.approx(0.25 / 10, rel=0.02)


def test_independent_samples_give_welchs_variance():
    a, b = normal(4), normal(4, seed=1) * 3
    result = bk.bootstrap(bk.independent(a, b), bk.stats.Difference(), n_resamples=B, rng=1)
    assert result.standard_error**2 == pytest.approx((a.var(ddof=1) + b.var(ddof=1)) / 4, rel=0.02)


def test_clusters_are_the_units():
    means = normal(6)
    x, clusters = np.repeat(means, 5), np.repeat(list("fedcba"), 5)
    result = bk.bootstrap(x, "mean", clusters=clusters, n_resamples=B, rng=1)
    assert result.standard_error**2 == pytest.approx(means.var(ddof=1) / 6, rel=0.02)
    assert result.resampled.influence().degrees_of_freedom == pytest.approx(5)


def test_omitting_p_units_widens_the_variance_as_derived():
    x = skewed(9)
    result = bk.bootstrap(x, "mean", sampler=bk.Bootknife(3), n_resamples=B, rng=1)
    assert result.standard_error**2 == pytest.approx(x.var(ddof=1) / 9 * 8 / 6, rel=0.02)
    assert ((bk.draw_weights(9, 500, sampler=bk.Bootknife(3), rng=1) == 0).sum(axis=1) >= 3).all()


def test_a_stratum_of_one_is_reported_and_stays_in_every_resample():
    with pytest.warns(bk.BootknifeWarning, match="1 of 2 have a single observation"):
        weights = bk.draw_weights(4, 50, strata=[0, 1, 0, 0], rng=1)
    assert (weights[:, 1] == 1).all()
