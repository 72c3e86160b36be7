import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bootknife as bk
from bootknife import stats as s
from support import close, host, normal, skewed

OPTIONS = {"n_resamples": 50, "rng": 1}
DRIFT = np.linspace(0, 50, 120)[:, None]
X = normal(120, 2) + DRIFT + 1e6
Y = skewed(120)
STATISTICS = [
    (s.Kurtosis(), lambda rows: X[rows]),
    (s.Sum(), lambda rows: Y[rows]),
    (s.Variance(1), lambda rows: Y[rows]),
    (s.Correlation(), lambda rows: X[rows]),
    (s.OLS(), lambda rows: bk.paired(X[rows], Y[rows])),
    (s.OLS(intercept=False), lambda rows: bk.paired(X[rows] - 1e6, Y[rows])),
    (s.F1("macro", [0, 1]), lambda rows: bk.paired(Y[rows] > 1, Y[rows] > 0.5)),
    (s.Difference(s.Ratio()), lambda rows: bk.independent(X[rows], 1 + X[rows] % 1)),
    (bk.from_means(np.log, np.exp), lambda rows: Y[rows]),
]


@given(
    case=st.sampled_from(STATISTICS),
    cuts=st.lists(st.integers(0, 120), max_size=4),
    sampler=st.sampled_from([bk.Poisson(), bk.Bayesian()]),
)
def test_any_cutting_gives_the_in_memory_replicates(case, cuts, sampler):
    statistic, take = case
    stream = bk.Accumulator(statistic, sampler=sampler, **OPTIONS)
    for rows in np.split(np.arange(120), sorted(cuts)):
        stream.update(take(rows))
    expected = bk.bootstrap(take(slice(None)), statistic, sampler=sampler, **OPTIONS)
    close(stream.result().replicates, expected.replicates, 1e-6, 1e-8)


@pytest.mark.slow_on_jax
def test_clusters_and_groups_may_span_chunks_on_every_backend(xp):
    labels = {"clusters": np.array([f"u{i % 31}" for i in range(120)]), "by": np.arange(120) // 50}
    stream = bk.Accumulator("std", sampler=bk.Poisson(), **OPTIONS)
    for rows in (slice(40), slice(40, 120)):
        stream.update(
            xp.array(Y[rows]),
            weights=xp.array(1 + Y[rows]),
            **{k: v[rows] for k, v in labels.items()},
        )
    expected = bk.bootstrap(Y, "std", sampler=bk.Poisson(), weights=1 + Y, **labels, **OPTIONS)
    close(stream.result().replicates, expected.replicates)
    close(
        stream.result().resampled.influence().degrees_of_freedom,
        expected.resampled.influence().degrees_of_freedom,
    )


def test_the_default_interval_agrees_within_monte_carlo_error():
    y = skewed(60) ** 2
    options = {"sampler": bk.Poisson(), "n_resamples": 50_000, "rng": 1}
    found = bk.Accumulator("mean", **options).update(y[:9]).update(y[9:]).result()
    expected = bk.bootstrap(y, "mean", **options)
    close(
        pickle.loads(pickle.dumps(found)).interval(),
        expected.interval(),
        0,
        0.1 * found.standard_error,
    )
    assert not np.allclose(found.interval("bc"), expected.interval(), 0, 0.1 * found.standard_error)


def test_merged_streams_equal_one_and_nulls_keep_their_positions():
    frame = pd.DataFrame({"y": np.where(np.arange(120) % 17, Y, np.nan), "g": np.arange(120) % 2})
    options = {"by": "g", "nan_policy": "omit", "sampler": bk.Poisson(), **OPTIONS}
    first, second = (
        bk.Accumulator("mean", start=at, **options).update(frame[at : at + 40]) for at in (0, 40)
    )
    result = first.merge(pickle.loads(pickle.dumps(second))).update(frame[80:]).result()
    close(result.replicates, bk.bootstrap(frame, "mean", **options).replicates)
    assert (result.n_omitted, result.names) == (8, ("y",))


def test_streams_that_would_share_draws_cannot_merge():
    def stream(rng=1, **labels):
        return bk.Accumulator("mean", n_resamples=20, rng=rng).update(Y, **labels)

    first, clustered = stream(), stream(clusters=np.arange(120))
    before = host(first.result().replicates)
    for a, b, message in [
        (first, stream(), "share draws.*start="),
        (first, first, "share draws"),
        (clustered, pickle.loads(pickle.dumps(clustered)), "share draws"),
        (clustered, stream(2, clusters=np.arange(120)), "same rng"),
        (first, bk.Accumulator("var", n_resamples=20, rng=2), "other has statistic"),
    ]:
        with pytest.raises(ValueError, match=message):
            a.merge(b)
    close(first.result().replicates, before)
    close(first.merge(stream(2)).result().estimate, Y.mean())


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (
            lambda: bk.Accumulator(s.Difference("median")),
            r"Median\(\) cannot be merged.*bk.tallied",
        ),
        (lambda: bk.Accumulator("mean", sampler=bk.Bootknife()), "Poisson"),
        (lambda: bk.Accumulator("mean").update([]).result(), "data is empty"),
        (lambda: bk.Accumulator("mean").update(X).update(Y), "differ in their columns"),
        (lambda: bk.Accumulator("mean").update(Y).update(Y, by=Y > 1), "every chunk the same"),
        (
            lambda: (
                bk.Accumulator("mean", sampler=bk.Poisson(), rng=1)
                .update(Y)
                .result()
                .interval("abc")
            ),
            "needs the data again",
        ),
    ],
)
def test_what_a_stream_cannot_do_is_explained(use, message):
    with pytest.raises(ValueError, match=message):
        use()
