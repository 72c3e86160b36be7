"""The drop-ins against SciPy itself."""

import inspect

import numpy as np
import pytest
from scipy import stats

from bootknife import compat
from support import close, host, normal, skewed

A, B = skewed(20), skewed(20, seed=1)


def gap(a, b, axis=-1):
    return a.mean(axis=axis) - b.mean(axis=axis)


def two_outputs(a, axis):
    return np.stack([a.mean(axis), a.std(axis)])


BOOTSTRAPS = [
    ((A,), np.mean, {}),
    ((A.astype(np.float32),), np.std, {"method": "basic", "alternative": "less"}),
    ((skewed(3, 15, 2),), np.var, {"axis": 1, "batch": 333, "alternative": "greater"}),
    ((A, B[:9]), gap, {"confidence_level": 0.8}),
    ((skewed(3, 20), B[:9]), gap, {"axis": -1, "method": "percentile"}),
    ((A, B), lambda a, b: np.corrcoef(a, b)[0, 1], {"paired": True}),
    ((skewed(12, 2),), lambda a: a.mean(), {"vectorized": False}),
    ((skewed(12, 3),), two_outputs, {}),
    ((A.tolist(),), lambda a: [a.mean(), a.std()], {"method": "percentile"}),
    (np.stack([A, B]), gap, {}),
    ((np.append(A, np.nan),), np.nanmean, {}),
]


@pytest.mark.parametrize("name", ["bootstrap", "permutation_test"])
def test_signatures_are_scipys(name):
    ours, theirs = (
        inspect.signature(getattr(m, name)).parameters.values() for m in (compat, stats)
    )
    assert [(p.name, p.kind, p.default) for p in ours] == [
        (p.name, p.kind, p.default) for p in theirs
    ]


@pytest.mark.parametrize(("data", "statistic", "options"), BOOTSTRAPS)
def test_bootstrap_matches_scipy(data, statistic, options):
    ours, theirs = (
        m.bootstrap(data, statistic, n_resamples=5000, rng=1, **options) for m in (compat, stats)
    )
    assert ours.bootstrap_distribution.shape == theirs.bootstrap_distribution.shape
    assert ours.bootstrap_distribution.dtype == theirs.bootstrap_distribution.dtype
    close(ours.standard_error, theirs.standard_error, 0.06)
    # On SciPy's own replicates, nothing may differ but rounding.
    again = compat.bootstrap(data, statistic, n_resamples=0, bootstrap_result=theirs, **options)
    close(again.confidence_interval, np.array(theirs.confidence_interval), 1e-5)
    assert type(again.confidence_interval.low) is type(theirs.confidence_interval.low)


def test_bootstrap_result_is_extended_and_old_seeds_work():
    first = compat.bootstrap((A,), np.mean, n_resamples=50, random_state=np.random.RandomState(1))
    second = compat.bootstrap((A,), np.mean, n_resamples=70, bootstrap_result=first, random_state=2)
    assert second.bootstrap_distribution.shape == (120,)
    close(second.bootstrap_distribution[:50], first.bootstrap_distribution)


@pytest.mark.filterwarnings("ignore:invalid value", "ignore:divide by zero")
@pytest.mark.parametrize(
    ("x", "statistic"),
    [
        (np.ones(9), np.mean),
        (np.append(A, np.nan), np.mean),
        (np.array([1, 2, 2, 2, 3]), np.median),
    ],
)
def test_degenerate_data_warns_and_gives_nan_as_scipy_does(x, statistic):
    for module in (stats, compat):
        with pytest.warns(stats.DegenerateDataWarning):
            assert np.isnan(
                module.bootstrap((x,), statistic, n_resamples=99, rng=1).confidence_interval
            ).all()


PERMUTATIONS = [
    ((A[:4], B[:5]), gap, {}),
    ((A[:3], B[:2], B[5:7]), lambda a, b, c: a.sum() - b.max() * c.min(), {"alternative": "less"}),
    ((skewed(4, 3), skewed(5, 1)), gap, {"batch": 7}),
    ((normal(8, 2),), np.mean, {"permutation_type": "samples"}),
    ((normal(6),), stats.skew, {"permutation_type": "samples", "n_resamples": np.inf}),
    ((A[:3], B[:3], B[3:6]), lambda a, b, c: a @ b - c[0], {"permutation_type": "samples"}),
    (
        (A[:4], B[:4]),
        lambda a, b: a @ b,
        {"permutation_type": "pairings", "alternative": "greater"},
    ),
]


@pytest.mark.parametrize(("data", "statistic", "options"), PERMUTATIONS)
def test_exact_permutation_tests_match_scipy(data, statistic, options):
    ours, theirs = (m.permutation_test(data, statistic, **options) for m in (compat, stats))
    close((ours.statistic, ours.pvalue), [theirs.statistic, theirs.pvalue])
    close(np.sort(ours.null_distribution, axis=0), np.sort(theirs.null_distribution, axis=0))


@pytest.mark.parametrize("kind", ["independent", "samples", "pairings"])
def test_random_permutation_tests_match_scipy(kind):
    def statistic(a, b, axis):
        return (a * a * b).sum(axis)

    ours, theirs = (
        m.permutation_test((A, B), statistic, permutation_type=kind, rng=1) for m in (compat, stats)
    )
    close(ours.pvalue, theirs.pvalue, 0, 0.04)
    assert stats.ks_2samp(ours.null_distribution, theirs.null_distribution).pvalue > 1e-3


SHARED = [
    {"vectorized": "yes"},
    {"axis": 1.5},
    {"axis": 2},
    {"n_resamples": -1},
    {"n_resamples": 0},
    {"n_resamples": 1.5},
    {"batch": 0},
    {"alternative": "up"},
    {"data": (A, B[:1])},
    {"data": (skewed(5, 2), skewed(5, 3))},
    {"rng": 1, "random_state": 1},
    {"rng": "x"},
    {"data": 1},
]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, options) for name in ("bootstrap", "permutation_test") for options in SHARED),
        *(
            ("bootstrap", o)
            for o in [
                {"method": "t"},
                {"paired": 2},
                {"bootstrap_result": 1},
                {"data": A},
                {"data": (A, B[1:]), "paired": True},
            ]
        ),
        *(
            ("permutation_test", o)
            for o in [
                {"permutation_type": "x"},
                {"data": (A,)},
                {"data": (A, B[1:]), "permutation_type": "samples"},
            ]
        ),
    ],
)
def test_errors_are_raised_in_scipys_cases(name, options):
    arguments = {"data": (A, B), "statistic": gap, "n_resamples": 9} | options
    with pytest.raises((ValueError, TypeError)) as theirs:
        getattr(stats, name)(**arguments)
    with pytest.raises(theirs.type):
        getattr(compat, name)(**arguments)


def test_other_libraries_get_their_own_arrays_back(xp):
    def ours(a, b, axis):
        return xp.module.mean(a, axis=axis) - xp.module.mean(b, axis=axis)

    data, options = (xp.array(A), xp.array(B)), {"n_resamples": 99, "rng": 1}
    close(
        compat.bootstrap(data, ours, **options).confidence_interval,
        host(compat.bootstrap((A, B), gap, **options).confidence_interval),
    )
    close(
        compat.permutation_test(data, ours, **options).pvalue,
        compat.permutation_test((A, B), gap, **options).pvalue,
    )
