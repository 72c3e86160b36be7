"""Every estimator, sampler and interval under jit and vmap, with and without x64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import bootknife as bk
from bootknife import stats as s
from bootknife.intervals import METHODS
from support import close, normal, quiet

N = 12
DATA = np.exp(normal(2, N, 2, seed=1) / 2).astype(np.float32).astype(float)
LABEL = np.arange(N) % 2


def boot(x, rng, statistic="mean", **options):
    return bk.bootstrap(x, statistic, rng=rng, **{"n_resamples": 48} | options)


def pair(x):
    return bk.paired(x[:, 0], x[:, 1])


def halves(x):
    return bk.independent(x[:5, 0], x[5:, 1])


def with_sampler(sampler, data=lambda x: x[:, 0], statistic="mean", **options):
    def case(x, rng):
        result = boot(data(x), rng, statistic, sampler=sampler, **options)
        return result.standard_error, *result.interval(confidence_level=0.6)

    return case


def with_method(method):
    options = {"n_inner": 9} if method == "calibrated" else {}
    return lambda x, rng: boot(halves(x), rng, "ratio").interval(
        method, confidence_level=0.5, **options
    )


def each_statistic(data, *statistics):
    return lambda x, rng: [
        boot(data(x), rng, statistic, sampler=bk.Bayesian()).standard_error
        for statistic in statistics
    ]


def read(result, *names):
    return [getattr(result, name) for name in names]


def labelled(x, guess):
    return bk.paired(0 * x[:, 0] + LABEL, guess)


SAMPLERS = [
    *(bk.Ordinary(), bk.Ordinary(size=6), bk.Bootknife(), bk.Bootknife(2), bk.Subsample(6)),
    *(bk.Balanced(), bk.LocallyBalanced(), bk.BalancedDistance(), bk.Poisson(), bk.Bayesian()),
    *(bk.MovingBlock(), bk.CircularBlock(3), bk.Stationary(), bk.Smoothed()),
    *map(bk.Parametric, ["normal", "exponential", "lognormal", "gamma"]),
]
CASES = {
    **{repr(sampler): with_sampler(sampler) for sampler in SAMPLERS},
    **{repr(m): with_sampler(m, pair, s.OLS()) for m in (bk.Residual(), bk.Wild("webb"))},
    "Parametric(OLS)": with_sampler(bk.Parametric(s.OLS()), pair, s.OLS()),
    "Parametric(poisson)": with_sampler(bk.Parametric("poisson"), lambda x: (9 * x[:, 0]) // 1),
    "Parametric(bernoulli)": with_sampler(bk.Parametric("bernoulli"), lambda x: x[:, 0] > 1),
    "Exact": with_sampler(bk.Exact(), lambda x: x[:5, 0], n_resamples=None),
    "tallied": with_sampler(None, lambda x: bk.tallied(x[:, 0], LABEL + 1)),
    **{method: with_method(method) for method in METHODS},
    "moments": each_statistic(lambda x: x, s.Sum(), s.Std(), s.Skewness(), s.Kurtosis()),
    "order": each_statistic(lambda x: x, s.Quantile([0.2, 0.5]), s.TrimmedMean(0.2)),
    "two columns": each_statistic(pair, s.Covariance(), s.Correlation(), s.Spearman(), s.RMSE()),
    "curves": each_statistic(lambda x: labelled(x, x[:, 1]), s.RocAuc(), s.AveragePrecision()),
    "rates": each_statistic(
        lambda x: labelled(x, x[:, 1] > 0.9), s.Accuracy(), s.Recall(), s.F1("macro", [0, 1])
    ),
    "GLM": with_sampler(bk.Bayesian(), pair, s.GLM("gamma")),
    "callable": lambda x, rng: boot(x[:, 0], rng, lambda v: (v**2).mean()).interval(
        "studentized", n_inner=9, confidence_level=0.5
    ),
    "estimates": lambda x, rng: read(boot(x, rng, "var"), "bias", "corrected", "covariance"),
    "improved_bias": lambda x, rng: [boot(pair(x), rng, "ratio").improved_bias()],
    "iterated_bias": lambda x, rng: [boot(x, rng, "var").iterated_bias(5)],
    "pvalue": lambda x, rng: [boot(x, rng).pvalue(1.0)],
    "extend": lambda x, rng: [boot(x, rng).extend(5).replicates],
    "monte_carlo_error": lambda x, rng: boot(x, rng).monte_carlo_error(confidence_level=0.5),
    "jackknife_after": lambda x, rng: boot(x, rng).jackknife_after_bootstrap().without[:2],
    "prediction": lambda x, rng: boot(pair(x), rng, s.OLS()).prediction_interval([1.0]),
    "jackknife": lambda x, rng: bk.jackknife(pair(x), "ratio").interval(),
    "expansion": lambda x, rng: read(bk.expansion(pair(x), "ratio"), "bias", "variance", "hessian"),
    "block_length": lambda x, rng: bk.block_length(x),
    "draws": lambda x, rng: [f(N, 5, rng=rng) for f in (bk.draw_weights, bk.draw_indices)],
    "permutation_test": lambda x, rng: [
        bk.permutation_test(data, statistic, n_resamples=48, rng=rng).pvalue
        for data, statistic in [(halves(x), "ratio"), (x, "difference"), (x, "correlation")]
    ],
    "bootstrap_test": lambda x, rng: [
        bk.bootstrap_test(data, statistic, n_resamples=48, rng=rng).pvalue
        for data, statistic in [(halves(x), "difference"), (pair(x), s.OLS())]
    ],
}


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_jit_and_vmap_give_numpys_answers(name, x64):
    def case(x, rng):
        return list(CASES[name](x, rng))

    def transformed(data, keys):
        over_both = jax.vmap(jax.vmap(case, (None, 0)), (0, None))
        return case(data[0], keys[0]), over_both(data, keys)

    with jax.enable_x64(x64):
        keys = jax.vmap(jax.random.key)(jnp.array([1, 2]))
        single, table = jax.jit(transformed)(jnp.asarray(DATA), keys)
    tolerance = (1e-4, 1e-6) if x64 else (2e-3, 2e-4)
    for d, k in np.ndindex(2, 2):
        with quiet():
            expected = case(DATA[d], k + 1)
        for one, every, wanted in zip(single, table, expected, strict=True):
            close(every[d, k], wanted, *tolerance)
            close(one, np.asarray(every[0, 0]), *tolerance)


def stream(x, rng):
    return bk.Accumulator("mean", rng=1).update(x)


def drop_in(name, **options):
    return lambda x, rng: getattr(bk.compat, name)((x[:, 0],), jnp.mean, rng=1, **options)


HOST_SIDE = {
    "a SciPy model": lambda x, rng: boot(x[:, 0], rng, sampler=bk.Parametric(stats.norm)),
    "NumPy code": lambda x, rng: boot(x, rng, lambda v: np.asarray(v).max()),
    "rows of varying number": lambda x, rng: boot(x, rng, jnp.max, sampler=bk.Poisson()),
    "omit": lambda x, rng: boot(x, rng, nan_policy="omit"),
    "auto": lambda x, rng: boot(x, rng, n_resamples="auto"),
    "no rng": lambda x, rng: boot(x, None),
    "bare labels": lambda x, rng: boot(x, rng, strata=x[:, 0] > 1),
    "unlisted classes": lambda x, rng: boot(x.round(), rng, s.F1("macro")),
    "summary": lambda x, rng: boot(x, rng).summary(),
    "stream": stream,
    "compat.bootstrap": drop_in("bootstrap"),
    "compat.permutation_test": drop_in("permutation_test", permutation_type="samples"),
}


@pytest.mark.parametrize("name", HOST_SIDE)
def test_what_needs_the_host_fails_clearly_under_a_trace(name):
    with pytest.raises((TypeError, ValueError), match="trace") as caught:
        jax.jit(HOST_SIDE[name])(jnp.asarray(DATA[0]), jax.random.key(1))
    assert caught.type in (TypeError, ValueError)  # ours, not one from inside JAX
