"""The level at which an expanded interval reads one sample's replicates, under each sampler."""

import math

import numpy as np
import pytest
from scipy import stats

import bootknife as bk
from support import boot, close, skewed

N, B = 6, 6000
X = skewed(N)
# Each sampler's variance of a mean over s²/n, worked out by hand.
RATIOS = {
    bk.Ordinary(): 5 / 6,
    bk.Balanced(): 5 / 6,
    bk.LocallyBalanced(): 5 / 6,
    bk.BalancedDistance(): 5 / 6,
    bk.Exact(): 5 / 6,
    bk.Poisson(): 5 / 6,  # to first order
    bk.Bootknife(): 1,
    bk.Bootknife(omit=2): 5 / 4,
    bk.Bayesian(): 5 / 7,
    bk.Smoothed(): 1,
    bk.Ordinary(size=4): 5 / 6,
    bk.Subsample(3): 1,
}
pytestmark = pytest.mark.filterwarnings("ignore:.* replicates are not finite")


def run(sampler):
    return boot(X, "mean", None if sampler == bk.Exact() else B, sampler=sampler)


def quantiles(result, levels):
    values = result.replicates
    if result.probabilities is not None:
        return np.quantile(values, levels, weights=result.probabilities, method="inverted_cdf")
    return np.nanquantile(values, levels, method="weibull")  # order statistic (B + 1)·level


def scores(sampler):
    return stats.t.ppf([0.1, 0.9], N - 1) / math.sqrt(RATIOS[sampler])


@pytest.mark.parametrize("sampler", RATIOS, ids=str)
def test_the_expanded_percentile_level_is_that_of_students_interval(sampler):
    result = run(sampler)
    assert result.resampled.influence().degrees_of_freedom == pytest.approx(N - 1, rel=1e-12)
    assert result.resampled.influence().widening ** -2 == pytest.approx(RATIOS[sampler], rel=1e-12)
    expected = quantiles(result, stats.norm.cdf(scores(sampler)))
    close(result.interval("expanded-percentile", confidence_level=0.8), expected)


@pytest.mark.parametrize("sampler", [s for s in RATIOS if "bca" in s.intervals], ids=str)
def test_the_expanded_bca_level_has_students_t_for_z(sampler):
    result, u = run(sampler), X - X.mean()
    known = ~np.isnan(result.replicates)
    gaps = np.round(result.replicates[known] - X.mean(), 12)
    z0 = stats.norm.ppf(np.average((1 - np.sign(gaps)) / 2, weights=result.probabilities))
    a, w = (u**3).sum() / 6 / (u**2).sum() ** 1.5, z0 + scores(sampler)
    expected = quantiles(result, stats.norm.cdf(z0 + w / (1 - a * w)))
    close(result.interval("expanded-bca", confidence_level=0.8), expected, 1e-7)


@pytest.mark.parametrize("sampler", [s for s in RATIOS if s != bk.Poisson()], ids=str)
def test_those_ratios_are_what_the_samplers_give(sampler):
    result = boot(X, "mean", None if sampler == bk.Exact() else 60_000, sampler=sampler)
    assert result.standard_error**2 / (X.var(ddof=1) / N) == pytest.approx(RATIOS[sampler], 0.025)
