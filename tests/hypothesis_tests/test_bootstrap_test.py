import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import bootknife as bk
from support import close, host, normal, quiet


@pytest.mark.slow_on_jax
def test_a_mean_is_tested_on_data_shifted_to_the_null(xp):
    x = normal(12)
    drawn = (x - x.mean() + 0.4)[bk.draw_indices(12, 999, rng=1)]
    t = (drawn.mean(axis=1) - 0.4) / drawn.std(axis=1)
    found = bk.bootstrap_test(
        xp.array(x), "mean", null=0.4, alternative="less", n_resamples=999, rng=1
    )
    close(found.pvalue, (1 + np.sum(t <= (x.mean() - 0.4) / x.std())) / 1000)


def test_two_samples_of_unequal_variance_keep_the_size_as_shifted_replicates_do_not():
    data = bk.independent(3 * normal(2000 * 6), normal(2000 * 20, seed=1))
    by = np.arange(2000 * 6) // 6, np.arange(2000 * 20) // 20
    plain = bk.batched(lambda a, b: a.mean(1) - b.mean(1))
    with quiet():
        right, own = (
            bk.bootstrap_test(data, s, by=by, sampler=sampler, n_resamples=199, rng=1)
            for s, sampler in [("difference", None), (plain, bk.Ordinary())]
        )
    below = np.mean(own.null_distribution < own.statistic, axis=0)
    assert all(0.025 < np.mean(test.pvalue <= 0.05) < 0.075 for test in (right, own))
    assert np.mean(np.abs(below - 0.5) > 0.475) > 0.1


def clustered(count):
    firm = np.arange(8 * count) % count
    x = normal(firm.size) + normal(count, seed=1)[firm]
    y = 0.25 * x + normal(firm.size, seed=2) + normal(count, seed=3)[firm]
    return pd.DataFrame({"y": y, "x": x, "z": normal(firm.size, seed=4), "firm": firm})


@pytest.mark.filterwarnings("ignore")  # the peer's own
@pytest.mark.parametrize(("count", "law"), [(10, "rademacher"), (20, "rademacher"), (6, "webb")])
def test_wild_cluster_pvalues_match_wildboottest(count, law):
    from wildboottest.wildboottest import wildboottest

    frame = clustered(count)
    options = {
        "cluster": frame.firm,
        "weights_type": law,
        "seed": 1,
        "parallel": False,
        "show": False,
    }
    theirs = [
        wildboottest(smf.ols("y ~ x + z", frame), B=49_999, param=name, **options)["p-value"].iloc[
            0
        ]
        for name in "xz"
    ]
    data = bk.formula("y ~ x + z", frame)
    ours = bk.bootstrap_test(
        data, bk.stats.OLS(), clusters="firm", sampler=bk.Wild(law), n_resamples=49_999, rng=1
    )
    assert ours.exact == (count == 10)
    # We count the data's own signs as a tie, and the peer may not.
    close(ours.pvalue[1:], theirs, 0, 2.1 / 1024 if ours.exact else 0.012)
    assert not np.allclose(
        bk.bootstrap_test(data, bk.stats.OLS(), rng=1).pvalue[1:], theirs, 0, 0.012
    )


def test_one_coefficient_and_a_nonzero_null_on_every_backend(xp):
    frame = clustered(12)
    X, y, options = (
        frame[["x", "z"]].to_numpy(),
        frame.y.to_numpy(),
        {"clusters": frame.firm.to_numpy(), "n_resamples": 199, "rng": 1},
    )
    found = bk.bootstrap_test(
        bk.paired(xp.array(X), xp.array(y)), bk.stats.OLS(), coefficient=1, null=0.5, **options
    )
    expected = bk.bootstrap_test(
        bk.formula("I(y - 0.5 * x) ~ x + z", frame), bk.stats.OLS(), coefficient="x", **options
    )
    close(host(found.null_distribution) - 0.5, expected.null_distribution)
    close(found.pvalue, expected.pvalue)
