import numpy as np
import pytest
from scipy import stats

import bootknife as bk
from support import close, host, normal, quiet

A, B, C = normal(6).round(1), normal(6, seed=1).round(1) + 0.5, normal(3, seed=2)


def gap(a, b):
    return a.mean() - b.mean()


def pearson(a, b):
    return np.corrcoef(a, b)[0, 1]


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
def test_exact_pvalues_match_scipy(xp, alternative):
    a, b = xp.array(A), xp.array(B)
    cases = [
        (bk.independent(a, b[:4]), "difference", (A, B[:4]), gap, "independent"),
        (
            bk.paired(a, b),
            bk.stats.Difference("median"),
            (A, B),
            lambda a, b: np.median(a) - np.median(b),
            "samples",
        ),
        (b, "mean", (B,), np.mean, "samples"),
        (bk.paired(a, b), "correlation", (A,), lambda a: pearson(a, B), "pairings"),
    ]
    for data, statistic, theirs, peer, kind in cases:
        expected = stats.permutation_test(
            theirs, peer, permutation_type=kind, alternative=alternative
        )
        found = bk.permutation_test(data, statistic, alternative=alternative, rng=1)
        assert found.exact
        close(np.sort(host(found.null_distribution)), np.sort(expected.null_distribution))
        close((found.statistic, found.pvalue), [expected.statistic, expected.pvalue])


def test_functions_three_samples_and_one_array_of_pairs_match_scipy():
    def spread(a, b, c):
        return np.var([a.mean(), b.mean(), c.mean()])

    samples = A[:3], B[:2], C
    close(
        bk.permutation_test(bk.independent(*samples), spread).pvalue,
        stats.permutation_test(samples, spread).pvalue,
    )
    pair = np.column_stack([A, B])
    assert (
        bk.permutation_test(bk.paired(A, B), pearson, kind="association").pvalue
        == bk.permutation_test(pair, "correlation").pvalue
    )
    assert (
        bk.permutation_test(bk.paired(A, B), gap).pvalue
        == bk.permutation_test(pair, "difference").pvalue
    )


def test_strata_of_two_are_sign_flips():
    data, labels = bk.independent(A, B[::-1]), list("abcdef")
    within = bk.permutation_test(data, "difference", strata=(labels, labels[::-1]))
    assert within.n_resamples == 64 and within.pvalue == bk.permutation_test(A - B, "mean").pvalue
    strata = bk.permutation_test(bk.paired(A, B), "correlation", strata=[0, 0, 1, 1, 1, 1])
    assert strata.n_resamples == 2 * 24


@pytest.mark.parametrize("make", [bk.independent, bk.paired])
def test_monte_carlo_tests_approach_the_exact_ones_on_every_backend(xp, make):
    a, b = (normal(8 if make is bk.independent else 14, seed=s) + 0.3 * s for s in (0, 1))
    exact = bk.permutation_test(make(a, b), "difference", n_resamples=20_000)
    found = bk.permutation_test(make(xp.array(a), xp.array(b)), "difference", rng=1)
    assert exact.exact and not found.exact
    close(found.pvalue, exact.pvalue, 0, 0.025)
    close(found.null_distribution, bk.permutation_test(make(a, b), gap, rng=1).null_distribution)


def test_a_monte_carlo_pvalue_is_never_zero():
    data = bk.independent(normal(30), 99 + normal(30))
    assert (
        bk.permutation_test(data, "difference", alternative="less", n_resamples=99, rng=1).pvalue
        == 0.01
    )


def test_ties_allow_for_rounding():
    a, b = np.array([1, 2, 3, 6, 4]), np.array([3, 1, 5, 7])
    whole, tenths = (
        bk.permutation_test(bk.independent(a * c, b * c), "difference") for c in (1, 0.1)
    )
    assert whole.pvalue == tenths.pvalue


def test_permuting_within_strata_keeps_the_size_under_confounding():
    first, second, rejected = np.arange(20) < 16, np.arange(20) < 4, []
    for seed in range(300):
        data = bk.independent(
            normal(20, seed=seed) + 3 * first, normal(20, seed=seed + 999) + 3 * second
        )
        with quiet():
            rejected.append(
                [
                    bk.permutation_test(
                        data, "difference", strata=s, n_resamples=199, rng=seed
                    ).pvalue
                    <= 0.05
                    for s in [(first, second), None]
                ]
            )
    right, wrong = np.mean(rejected, axis=0)
    assert 0.02 < right < 0.085 < 0.5 < wrong
