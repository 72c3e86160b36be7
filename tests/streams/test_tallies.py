import numpy as np
import pytest
from scipy import stats

import bootknife as bk
from support import close, host

VALUES, COUNTS = np.array([0.0, 1, 2, 5, 9, 4]), np.array([14, 9, 0, 4, 1, 2])
ROWS = np.repeat(VALUES, COUNTS)


@pytest.mark.parametrize("sampler", [bk.Ordinary(), bk.Bootknife()], ids=repr)
@pytest.mark.parametrize("statistic", ["mean", "median", "std"])
def test_a_tally_stands_for_its_rows(sampler, statistic):
    found, expected = (
        bk.bootstrap(d, statistic, sampler=sampler, n_resamples=100_000, rng=1)
        for d in (bk.tallied(VALUES, COUNTS), ROWS)
    )
    close(found.estimate, expected.estimate)
    close(found.standard_error, expected.standard_error, 0.01)
    close(found.interval(), expected.interval(), 0, 0.1 * expected.standard_error)
    if statistic != "median":
        for name in ("acceleration", "degrees_of_freedom", "widening"):
            mine, theirs = (getattr(r.resampled.influence(), name) for r in (found, expected))
            close(mine, host(theirs))
        close(found.interval("abc"), expected.interval("abc"), 1e-5)
        close(
            bk.jackknife(bk.tallied(VALUES, COUNTS), statistic).interval(),
            bk.jackknife(ROWS, statistic).interval(),
        )


@pytest.mark.parametrize(("sampler", "ddof"), [(bk.Ordinary(), 0), (bk.Bootknife(), 1)])
def test_each_sampler_keeps_its_own_variance_by_stratum(sampler, ddof):
    data = bk.tallied([0, 1, 5, 7, 9], [3, 1, 1, 2, 1])
    result = bk.bootstrap(
        data, "mean", strata=[0, 0, 1, 1, 1], sampler=sampler, n_resamples=100_000, rng=1
    )
    assert result.standard_error**2 == pytest.approx(
        (np.var([0, 0, 0, 1], ddof=ddof) + np.var([5, 7, 7, 9], ddof=ddof)) / 16, rel=0.02
    )


@pytest.mark.slow_on_jax
def test_a_hundred_million_users_a_side_give_the_normal_interval(xp):
    n, values = 10**8, xp.array(np.array([0, 1]))
    data = bk.independent(*(bk.tallied(values, [n - k, k]) for k in (10_020_000, 10_000_000)))
    se = np.sqrt((0.1002 * 0.8998 + 0.09) / n)
    close(
        bk.bootstrap(data, "difference", rng=1).interval(),
        stats.norm.interval(0.95, 2e-4, se),
        0,
        0.1 * se,
    )


@pytest.mark.slow_on_jax
def test_tallied_pairs_are_the_same_on_every_backend(xp):
    found, expected = (
        bk.bootstrap(
            bk.tallied(bk.paired(array(VALUES), array(VALUES**2)), 9 * COUNTS),
            "correlation",
            n_resamples=99,
            rng=1,
        )
        for array in (xp.array, np.asarray)
    )
    close(found.replicates, expected.replicates)
