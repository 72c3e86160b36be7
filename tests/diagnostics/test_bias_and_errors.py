import numpy as np
import pytest

import bootknife as bk
from support import PATCH, close, host, normal, quiet, skewed


def test_improved_bias_is_the_formula_and_beats_the_classic_estimate(xp):
    y, z = PATCH
    result = bk.bootstrap(bk.paired(xp.array(y), xp.array(z)), "ratio", n_resamples=96, rng=1)
    weights = bk.draw_weights(8, 96, rng=1)
    close(
        result.improved_bias(),
        np.mean(weights @ y / (weights @ z)) - np.sum(weights @ y) / np.sum(weights @ z),
    )


def test_mean_squared_errors_of_the_bias_match_bettonvils_comparison():
    data, by = bk.paired(*(np.tile(c, 1500) for c in PATCH)), np.arange(12_000) // 8
    samplers = bk.Ordinary(), bk.Balanced(), bk.LocallyBalanced(), bk.BalancedDistance()
    results = [
        bk.bootstrap(data, "ratio", sampler=s, by=by, n_resamples=96, rng=1) for s in samplers
    ]
    estimates = [results[0].bias, results[0].improved_bias(), *(r.bias for r in results[1:])]
    errors = [np.mean((e - 0.00776050566) ** 2) for e in estimates]
    close(errors, [1.1e-4, 3.8e-6, 3.0e-6, 3.8e-6, 2.1e-6], 0.2, 0)


def test_iterated_bias_has_the_closed_form_for_a_variance():
    x = normal(4)
    result = bk.bootstrap(x, "var", sampler=bk.Balanced(), n_resamples=100_000, rng=1)
    assert result.iterated_bias() == pytest.approx(-x.var() * (1 / 4 + 1 / 16), rel=0.04)
    assert result.bias == pytest.approx(-x.var() / 4, rel=0.04)


@pytest.mark.parametrize(
    "use",
    [lambda r: r.improved_bias(), lambda r: r.interval("tilting"), lambda r: r.interval("abc")],
)
def test_methods_of_weights_refuse_a_function_of_rows_by_name(use):
    def first_row(x):
        return x[0]

    with pytest.raises(ValueError, match=r"first_row\(\) takes rows.*bk.weighted"):
        use(bk.bootstrap(normal(9), first_row, n_resamples=9, rng=1))


def over_seeds(sampler, method, count=1500, **options):
    """The spread of four figures over 200 seeds, and the mean of their reported errors."""
    x, figures, errors = skewed(30, 2) + 0.5, [], []
    for seed in range(200):
        result = bk.bootstrap(x, "ratio", sampler=sampler, n_resamples=count, rng=seed)
        with quiet():
            figures.append(
                [result.standard_error, result.bias, *result.interval(method, **options)]
            )
        errors.append(result.monte_carlo_error(method, **options))
    return (
        np.std(figures, axis=0),
        np.mean(errors, axis=0),
        np.mean(figures, axis=0)[0] / count**0.5,
    )


@pytest.mark.parametrize(
    "sampler",
    [bk.Ordinary(), bk.Bootknife(), bk.Balanced(), bk.LocallyBalanced(), bk.BalancedDistance()],
    ids=repr,
)
def test_monte_carlo_error_matches_the_spread_over_seeds(sampler):
    spread, reported, naive = over_seeds(sampler, None)
    close(reported, spread, 0.25, 0)
    assert (naive > 2 * spread[1]) == isinstance(sampler, bk.Balanced)


@pytest.mark.parametrize("method", ["normal", "basic", "studentized", "tilting", "calibrated"])
def test_monte_carlo_error_serves_every_method(method):
    options = {"n_inner": 199, "confidence_level": 0.7} if method == "calibrated" else {}
    spread, reported, _ = over_seeds(bk.Bootknife(), method, 600, **options)
    close(reported, spread, 0.25, 0)


def test_jackknife_after_bootstrap_matches_bootstrapping_without_each_row():
    x = skewed(12)
    after = bk.bootstrap(
        x, "mean", sampler=bk.Ordinary(), n_resamples=200_000, rng=1
    ).jackknife_after_bootstrap()
    rest = [np.delete(x, i) for i in range(12)]
    errors = np.array([r.std() / 12**0.5 for r in rest])
    rng = np.random.default_rng(0)
    ends = np.array(
        [np.quantile(rng.choice(r, (100_000, 12)).mean(axis=1), [0.025, 0.975]) for r in rest]
    )
    close(after.influence, x - x.mean())
    close(after.without.standard_error, errors, 0.02)
    close((after.without.low, after.without.high), ends.T, 0.03)
    close(
        (after.error.standard_error, after.error.low, after.error.high),
        11**0.5 * np.std([errors, *ends.T], axis=1),
        0.06,
    )


def test_jackknife_after_bootstrap_takes_out_the_monte_carlo_spread():
    after = bk.bootstrap(normal(100), "mean", rng=1).jackknife_after_bootstrap()
    # A mean has no bias on any data, so all the spread of its estimates is Monte Carlo noise.
    assert after.error.bias < 0.5 * 99**0.5 * after.without.bias.std()
    with pytest.warns(bk.BootknifeWarning, match="n_resamples=5000 or more"):
        bk.bootstrap(normal(100), "mean", n_resamples=999, rng=1).jackknife_after_bootstrap()


@pytest.mark.slow_on_jax
def test_diagnostics_are_the_same_on_every_backend(xp):
    found, labels = (
        [],
        {
            "by": np.arange(36) % 2,
            "strata": np.arange(36) // 18,
            "clusters": np.arange(36) // 4 + np.arange(36) // 18,
        },
    )
    for array in (xp.array, np.asarray):
        result = bk.bootstrap(
            array(skewed(36, 2)), "std", sampler=bk.Balanced(), n_resamples=400, rng=1, **labels
        )
        after = result.jackknife_after_bootstrap()
        figures = *result.monte_carlo_error("percentile"), *after.error, result.iterated_bias(3)
        found.append(np.append(host((*figures, result.pvalue(0.8, "bc"))), host(after.influence)))
    close(*found, 1e-6)
