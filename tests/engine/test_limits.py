"""A job beyond the stated limits is refused before any work is done."""

import math

import numpy as np
import pytest

import bootknife as bk
from support import normal

X = normal(30)
RESULT = bk.bootstrap(X, "mean", n_resamples=9, rng=1)


def gap(a, b):
    return a.mean() - b.mean()


TOO_LARGE = {
    "n_resamples=1,000,000,000,000,000 is above": lambda: bk.bootstrap(X, "mean", n_resamples=1e15),
    "limit of 100,000,000": lambda: bk.Accumulator("mean", n_resamples=10**400),
    "n_resamples=100,000,009 is above": lambda: RESULT.extend(10**8),
    "n_resamples=2,000,000,000": lambda: bk.compat.bootstrap((X,), np.mean, n_resamples=2 * 10**9),
    "1,000 values each would take 75 GiB": lambda: bk.bootstrap(
        normal(5, 1000), "mean", n_resamples=10**7
    ),
    "1,001 sums each": lambda: bk.Accumulator(
        "mean", sampler=bk.Poisson(), n_resamples=10**7
    ).update(normal(5, 1000)),
    "1,000,000 units each": lambda: bk.draw_weights(10**6, 10**6),
    "n_inner=10,000,000 is above": lambda: RESULT.interval("calibrated", n_inner=10**7),
    "n_inner=2,000,000 is above": lambda: RESULT.iterated_bias(2 * 10**6),
    "n_inner=20,000 at depth=2": lambda: RESULT.interval("calibrated", n_inner=20_000, depth=2),
    "every arrangement of 28 rows": lambda: bk.permutation_test(
        bk.independent(X[:14], X[16:]), "difference", n_resamples=10**8
    ),
    "n_resamples=155,117,520": lambda: bk.compat.permutation_test(
        (X[:15], X[15:]), gap, n_resamples=math.inf
    ),
}


@pytest.mark.parametrize("message", TOO_LARGE)
def test_a_job_beyond_a_limit_is_refused_at_once(message):
    with pytest.raises(ValueError, match=message):
        TOO_LARGE[message]()
