"""Studentized, tilting and calibrated intervals, against direct computations."""

import numpy as np
import pytest
from scipy import optimize, stats

import bootknife as bk
from bootknife.engine._inner import over_chunks, over_inner
from support import close, host, normal, skewed

X = skewed(15)


def test_the_studentized_interval_is_the_textbook_formula():
    drawn = X[bk.draw_indices(15, 999, rng=1)]
    t = (drawn.mean(axis=1) - X.mean()) / drawn.std(axis=1)
    expected = X.mean() - X.std() * np.quantile(t, [0.975, 0.025], method="weibull")
    close(bk.bootstrap(X, "mean", n_resamples=999, rng=1).interval("studentized"), expected, 1e-7)
    opaque = bk.bootstrap(X, lambda x: x.mean(), n_resamples=999, rng=1)
    close(opaque.interval("studentized", standard_error=stats.sem), expected)
    close(opaque.interval("studentized", n_inner=200), expected, 0.06)
    assert not np.allclose(opaque.interval("basic"), expected, 0.06)


def test_natural_scales_keep_endpoints_in_range():
    x = normal(8)
    pair = bk.bootstrap(
        bk.paired(x, x + normal(8, seed=3)), "correlation", sampler=bk.Smoothed(), rng=1
    )
    assert (
        np.abs(pair.interval("studentized")).max()
        < 1
        < np.abs(pair.interval("studentized", transform=None)).max()
    )
    variance = bk.bootstrap(skewed(12, seed=4) ** 2, "var", rng=1)
    assert (
        variance.interval("studentized").low
        > 0
        > variance.interval("studentized", transform=None).low
    )
    close(
        variance.interval("studentized", transform=(np.log, np.exp)),
        variance.interval("studentized"),
        1e-2,
    )


def test_a_median_is_studentized_without_help():
    x = normal(3000 * 31)
    low, high = bk.bootstrap(
        x, "median", by=np.arange(x.size) // 31, n_resamples=199, rng=1
    ).interval("studentized")
    assert 0.89 < np.mean((low < 0) & (high > 0)) < 0.97


def test_zero_standard_errors_warn_and_stay_finite():
    x = np.array([0] * 8 + [1, 1])
    zeros = (bk.draw_weights(10, 999, rng=1) @ x == 0).sum()
    with pytest.warns(bk.BootknifeWarning, match=f"{zeros} resamples have a standard error of 0"):
        low, high = bk.bootstrap(x, "mean", n_resamples=999, rng=1).interval("studentized")
    assert -1 < low < 0.2 < high < 1


@pytest.mark.parametrize("family", ["exponential", "ml"])
@pytest.mark.parametrize("knife", [False, True])
def test_tilting_matches_direct_simulation_from_the_tilted_law(family, knife):
    x, rng, count = normal(8), np.random.default_rng(0), 200_000
    u, sampler = x - x.mean(), bk.Bootknife() if knife else bk.Ordinary()

    def tilted(tau):
        p = np.exp(tau * u) if family == "exponential" else 1 / (1 - tau * u)
        return p / p.sum()

    def tail(p, upper, omit):
        chances = p * (1 - omit * np.eye(8))[np.arange(count) % 8]
        means = rng.multinomial(8, chances / chances.sum(axis=1, keepdims=True)) @ x / 8
        return np.mean(np.where(np.isclose(means, x.mean()), 0.5, (means < x.mean()) == upper))

    result = bk.bootstrap(x, "mean", sampler=sampler, n_resamples=50_000, rng=1)
    reach = (-20, 20) if family == "exponential" else (0.9999 / u.min(), 0.9999 / u.max())
    for end, upper in zip(
        result.interval("tilting", family=family, confidence_level=0.9), (False, True), strict=True
    ):
        p = tilted(optimize.brentq(lambda tau, end=end: tilted(tau) @ x - end, *reach))
        assert tail(p, upper, knife) == pytest.approx(0.05, abs=0.002)
        assert tail(p, upper, not knife) != pytest.approx(0.05, abs=0.002)


def test_tilting_without_a_root_warns_and_stays_within_the_data():
    with pytest.warns(bk.BootknifeWarning, match="No tilt"):
        low, high = bk.bootstrap([1, 1, 1, 2], "mean", rng=1).interval(
            "tilting", confidence_level=1 - 1e-15
        )
    assert 1 <= low < high <= 2


def test_a_tilted_variance_that_turns_back_stops_at_its_peak():
    x = np.array([-1, -0.6, -0.3, 0, 0.2, 0.5, 0.9, 4])
    with pytest.warns(bk.BootknifeWarning, match="No tilt"):
        high = bk.bootstrap(x, "var", rng=1).interval("tilting", confidence_level=0.999).high
    u = (x - x.mean()) ** 2
    peak = max(np.cov(x, aweights=np.exp(t * u), bias=True) for t in np.linspace(0, 1, 500))
    assert high == pytest.approx(peak, rel=0.02)


def inner_rows(result, count):
    """(B, count, n) rows of the inner resamples."""
    recipe = result.resampled.recipe

    def rows(outer, key):
        return over_inner(recipe, outer, key, count, lambda draws, _: draws[0].indices).swapaxes(
            0, 1
        )

    return over_chunks(recipe, rows, count)


def test_inner_resamples_come_from_their_own_outer_resample_and_stratum():
    strata = np.arange(3000) // 1500
    inner = inner_rows(bk.bootstrap(normal(3000), "mean", strata=strata, n_resamples=7, rng=1), 3)
    for outer, rows in zip(bk.draw_indices(3000, 7, strata=strata, rng=1), inner, strict=True):
        assert np.isin(rows, outer).all() and (strata[rows] == strata).all()


@pytest.mark.parametrize("root", ["percentile", "basic", "studentized"])
def test_calibration_is_the_textbook_double_bootstrap(root):
    x = normal(30)
    result = bk.bootstrap(x, "mean", sampler=bk.Ordinary(), n_resamples=599, rng=1)
    outer, inner = (
        x[bk.draw_indices(30, 599, sampler=bk.Ordinary(), rng=1)],
        x[inner_rows(result, 99)],
    )
    size = (lambda v: v.std(axis=-1)) if root == "studentized" else (lambda v: 1)
    own = (outer.mean(-1) - x.mean()) / size(outer)
    theirs = (inner.mean(-1) - outer.mean(-1)[:, None]) / size(inner)
    u = np.mean(theirs < (-own if root == "percentile" else own)[:, None], axis=1)
    q = np.quantile(own, np.quantile(u, [0.1, 0.9], method="weibull"), method="weibull")
    expected = x.mean() + q if root == "percentile" else x.mean() - size(x) * q[::-1]
    close(
        result.interval("calibrated", root=root, n_inner=99, confidence_level=0.8), expected, 1e-6
    )


def test_prepivoting_brings_the_basic_interval_nearer_to_students():
    x = stats.norm.ppf((np.arange(12) + 0.5) / 12)
    result = bk.bootstrap(x, "mean", sampler=bk.Ordinary(), n_resamples=7999, rng=1)
    student = 2 * stats.t.ppf(0.9, 11) * stats.sem(x)
    plain = np.ptp(result.interval("basic", confidence_level=0.8))
    for depth in (1, 2):
        found = np.ptp(
            result.interval("calibrated", root="basic", depth=depth, confidence_level=0.8)
        )
        assert abs(found / student - 1) < 0.07 < 1 - plain / student


@pytest.mark.slow_on_jax
def test_depth_two_is_the_same_on_every_backend(xp):
    options = {"n_inner": 9, "depth": 2, "confidence_level": 0.3}
    found, expected = (
        bk.bootstrap(x, "mean", n_resamples=99, rng=1).interval("calibrated", **options)
        for x in (xp.array(X), X)
    )
    close(found, host(expected))


def test_a_calibrated_level_beyond_the_replicates_warns():
    result = bk.bootstrap(X[:5] ** 3, "mean", n_resamples=199, rng=1)
    with pytest.warns(bk.BootknifeWarning, match="calibrated level lies beyond"):
        assert result.interval("calibrated", n_inner=49).high == result.replicates.max()


@pytest.mark.parametrize("sampler", [bk.Bootknife(), bk.Balanced(), bk.LocallyBalanced()], ids=repr)
def test_sharing_inner_draws_leaves_their_errors_independent(sampler):
    result = bk.bootstrap(X, "mean", sampler=sampler, n_resamples=3000, rng=1)
    errors = X[inner_rows(result, 5)].mean(axis=(1, 2)) - result.replicates

    def clustering(errors):
        """The variance of the chunks' means, over what independence would give."""
        return 100 * np.mean(errors.reshape(30, 100).mean(axis=1) ** 2) / errors.var()

    assert clustering(errors) < 1.8
    # Sorted outer resamples would all get the same error from the same picks.
    picks = np.random.default_rng(0).integers(15, size=(30, 1, 75))
    ordered = np.sort(X[bk.draw_indices(15, 3000, sampler=sampler, rng=1)]).reshape(30, 100, 15)
    assert (
        clustering(np.take_along_axis(ordered, picks, 2).mean(axis=2) - ordered.mean(axis=2)) > 20
    )
