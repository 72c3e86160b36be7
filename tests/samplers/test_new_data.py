"""Smoothed and parametric bootstraps."""

import numpy as np
import pytest
from scipy import stats

import bootknife as bk
from support import close, normal, skewed

B = 100_000


def new_rows(x, sampler, count=2000, **options):
    return bk.bootstrap(
        x, bk.batched(lambda v: v), sampler=sampler, n_resamples=count, rng=1, **options
    ).replicates


def test_smoothing_makes_the_covariance_of_means_unbiased_even_when_singular():
    x = normal(6, 2) @ np.array([[1, 2, 3], [0, 1, 1.0]])
    smooth, plain = (
        bk.bootstrap(x, "mean", sampler=s, n_resamples=B, rng=1)
        for s in (bk.Smoothed(), bk.Ordinary())
    )
    close(smooth.covariance, np.cov(x.T) / 6, rtol=0.02)
    assert not np.allclose(plain.covariance, np.cov(x.T) / 6, rtol=0.1)
    close(smooth.replicates @ [1, 1, -1], np.zeros(B), atol=1e-7)


def test_smoothing_is_by_stratum_and_takes_a_bandwidth():
    a, b = normal(5), 100 + 4 * normal(5, seed=1)
    x, strata = np.append(a, b), np.arange(10) // 5
    result = bk.bootstrap(x, "mean", sampler=bk.Smoothed(), strata=strata, n_resamples=B, rng=1)
    assert result.standard_error**2 == pytest.approx((a.var(ddof=1) + b.var(ddof=1)) / 20, rel=0.02)
    assert new_rows(np.zeros((5, 2)), bk.Smoothed([1, 3])).std(axis=(0, 1)) == pytest.approx(
        [1, 3], rel=0.03
    )


@pytest.mark.parametrize(
    ("data", "statistic"),
    [
        ([True, False, True], "mean"),
        (bk.paired([0, 1, 1, 0], [0.1, 0.5, 0.3, 0.4]), bk.stats.RocAuc()),
    ],
)
def test_smoothing_labels_is_refused(data, statistic):
    with pytest.raises(ValueError, match="labels or booleans"):
        bk.bootstrap(data, statistic, sampler=bk.Smoothed(), rng=1)


def test_continuous_families_draw_from_their_fitted_law():
    x = skewed(20) + 1
    laws = {
        "normal": stats.norm(x.mean(), x.std(ddof=1)),
        "exponential": stats.expon(scale=x.mean()),
        "lognormal": stats.lognorm(np.log(x).std(ddof=1), scale=stats.gmean(x)),
        "gamma": stats.gamma(*stats.gamma.fit(x, floc=0)),
    }
    for family in laws:
        drawn = new_rows(x, bk.Parametric(family)).ravel()
        for name, law in laws.items():
            assert (stats.kstest(drawn, law.cdf).pvalue > 1e-3) == (name == family)


@pytest.mark.parametrize(
    ("family", "variance"), [("poisson", [0.25, 0.75]), ("bernoulli", [3 / 16] * 2)]
)
def test_discrete_families_are_fitted_in_each_stratum(family, variance):
    drawn = new_rows([0, 1] * 3 + [1, 0], bk.Parametric(family), 20_000, strata=[0, 1] * 4)
    close(drawn.reshape(-1, 2).mean(axis=0), [0.25, 0.75], rtol=0.03)
    close(drawn.reshape(-1, 2).var(axis=0), variance, rtol=0.03)


def test_the_multivariate_normal_keeps_the_covariance():
    x = normal(9, 2) @ np.array([[1, 0.8], [0, 0.5]])
    close(
        np.cov(new_rows(x, bk.Parametric("multivariate normal"), 9000).reshape(-1, 2).T),
        np.cov(x.T),
        rtol=0.03,
    )


@pytest.mark.parametrize(
    "sampler",
    [
        bk.Smoothed(),
        *map(bk.Parametric, ["normal", "exponential", "lognormal", "gamma", "poisson", stats.norm]),
    ],
    ids=repr,
)
@pytest.mark.slow_on_jax
def test_new_data_is_the_same_on_every_backend(xp, sampler):
    x, options = (
        np.array([1.0, 30, 2, 45, 4, 20]),
        {"strata": [0, 1] * 3, "n_resamples": 20, "rng": 1},
    )
    found, expected = (
        bk.bootstrap(v, "median", sampler=sampler, **options) for v in (xp.array(x), x)
    )
    close(found.replicates, expected.replicates)


def test_scipy_distributions_and_simulators_serve_as_models():
    x = skewed(20)
    models = [
        (stats.expon(scale=2), stats.expon(scale=2)),
        (stats.Normal(mu=1, sigma=2), stats.norm(1, 2)),
        (stats.laplace, stats.laplace(*stats.laplace.fit(x))),
        (lambda rng, v: rng.uniform(0, v.max(), v.shape), stats.uniform(0, x.max())),
    ]
    for model, law in models:
        drawn = new_rows(x, bk.Parametric(model), 500).ravel()
        assert (
            stats.kstest(drawn, law.cdf).pvalue > 1e-3 > stats.kstest(drawn * 1.2, law.cdf).pvalue
        )


def test_the_default_interval_of_a_normal_model_is_students():
    x = normal(6)
    result = bk.bootstrap(x, "mean", sampler=bk.Parametric("normal"), n_resamples=B, rng=1)
    student = stats.t.interval(0.95, 5, x.mean(), stats.sem(x))
    close(result.interval(), student, 0, 0.05 * stats.sem(x))
    assert "studentized" in result.summary()
    assert not np.allclose(result.interval("percentile"), student, 0, 0.3 * stats.sem(x))


@pytest.mark.parametrize(
    ("model", "x"),
    [
        ("exponential", [-1, 2]),
        ("gamma", [0, 2]),
        ("lognormal", [0, 2]),
        ("poisson", [0.5, 2]),
        ("bernoulli", [0, 2]),
        (stats.expon(), [-1, 2]),
    ],
)
def test_data_outside_the_support_is_refused(model, x):
    with pytest.raises(ValueError, match=r"data must hold|outside the support"):
        bk.bootstrap(x, "mean", sampler=bk.Parametric(model), rng=1)
