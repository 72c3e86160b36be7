"""Data in pieces, by hashed buckets."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bootknife as bk
from bootknife import stats as s
from bootknife.streams import _brackets
from support import boot, close, normal, peak_bytes, quiet, skewed, stream

N = 6000
USER = np.random.default_rng(0).integers(1500, size=N)
EVENTS = pd.DataFrame(
    {"user": USER, "arm": np.array(["a", "b"])[USER % 2], "shop": USER % 3, "day": np.arange(N) % 2}
)
EVENTS["time"] = skewed(N) + skewed(1500, seed=1)[USER] + 3 * EVENTS.shop
EVENTS["hit"] = normal(N) + normal(1500, seed=2)[USER] > 1
METRICS = {"rate": s.Mean().on("hit"), "total": s.Sum().on("time"), "sd": s.Std().on("time")}
RANKED = METRICS | {"q": s.Quantile([0.5, 0.9]).on("time")}
DESIGNS = [
    {},
    {"clusters": "user", "by": "arm"},
    {"strata": "shop"},
    {"clusters": "user", "strata": "shop", "by": "day"},
]


def pieces(count, frame=EVENTS):
    return dd.from_pandas(frame, npartitions=count)


@pytest.mark.parametrize("design", DESIGNS, ids=str)
def test_small_data_gives_the_answers_in_memory(design):
    found, expected = boot(pieces(3), RANKED, **design), boot(EVENTS, RANKED, **design)
    close(found.replicates, expected.replicates)
    close(found.interval(), expected.interval(), 2e-3)


@pytest.mark.parametrize("design", DESIGNS, ids=str)
def test_buckets_give_the_errors_in_memory_however_the_data_is_cut(design):
    found, other = (boot(pieces(count), RANKED, 999, buckets=300, **design) for count in (1, 4))
    expected = boot(EVENTS, RANKED, 999, **design)
    close(found.replicates, other.replicates)
    close(found.estimate, expected.estimate)
    close(found.standard_error, expected.standard_error, 0.2)
    assert found.resampled.designs[0].strata.longest <= 300


@pytest.mark.parametrize("statistic", ["mean", "sum"])
@pytest.mark.parametrize(
    "x",
    [np.sort(normal(1 << 18)), np.arange(1 << 18) % 64 + 1e3, skewed(1 << 18) ** 3],
    ids=["sorted", "periodic", "heavy"],
)
def test_order_does_not_change_the_standard_error(x, statistic):
    """For the periodic data, dealing in turn or unequal buckets would be far off."""
    found = boot(iter(np.split(x, 4)), statistic, 3999)
    close(found.standard_error, x.std() * x.size ** (0.5 if statistic == "sum" else -0.5), 0.04)


@given(st.permutations(range(4)), st.sampled_from([8, 50, None]), st.sampled_from([None, "user"]))
def test_the_order_of_merging_changes_nothing(order, buckets, clusters):
    rows, options = (
        EVENTS[:120].assign(user=USER[:120] % 40),
        {"buckets": buckets, "clusters": clusters, "n_resamples": 20, "rng": 1},
    )
    each = [
        bk.Accumulator(METRICS, start=30 * i, **options).update(rows[30 * i :][:30]) for i in order
    ]
    merged = each[0].merge(each[1]).merge(pickle.loads(pickle.dumps(each[2].merge(each[3]))))
    close(merged.result().replicates, stream(METRICS, rows, **options).replicates)


def test_brackets_widen_until_they_hold_every_resample(monkeypatch):
    monkeypatch.setattr(_brackets, "_POINTS", 1024)
    rows = np.arange(200_000)
    frame = pd.DataFrame(
        {"user": rows // 400, "x": (normal(500)[rows // 400] + 0.1 * normal(rows.size)).round(3)}
    )
    passes, enough = [], _brackets._Search.enough
    monkeypatch.setattr(
        _brackets._Search, "enough", lambda *a: passes.append(enough(*a)) or passes[-1]
    )
    found, expected = (
        boot(data, s.Quantile(0.7).on("x"), clusters="user") for data in (pieces(3, frame), frame)
    )
    close(found.replicates, expected.replicates)
    assert (
        passes[0] is False and found.resampled.recipe.statistic.kept[0].entry.size < rows.size / 2
    )


def test_a_quantile_keeps_few_rows_and_is_exact():
    x = skewed(400_000)
    found = boot(pl.LazyFrame({"x": x}), s.Quantile([0, 0.9]), 999, buckets=1000)
    assert found.names == ("q=0 x", "q=0.9 x") and np.array_equal(
        found.estimate[:, 0], np.quantile(x, [0, 0.9])
    )
    close(found.standard_error[1, 0], 3 / x.size**0.5, 0.15)
    assert found.resampled.recipe.statistic.kept[0].entry.size < 20_000


@pytest.mark.parametrize(
    "source",
    [
        lambda f: pieces(3, f),
        lambda f: pl.from_pandas(f).lazy(),
        lambda f: ds.dataset(pa.Table.from_pandas(f).to_batches(700)),
        lambda f: (f[i : i + 700] for i in range(0, N, 700)),
    ],
)
def test_an_experiment_is_read_from_any_source(source):
    metrics, options = (
        METRICS | {"rpu": s.Mean().on("time").per("user")},
        {"arm": "arm", "control": "a", "n_resamples": 99, "rng": 1},
    )
    found = bk.compare(source(EVENTS.sort_values("user")), metrics, **options)
    close(found.interval(), bk.compare(EVENTS, metrics, **options).interval(), 2e-3)


def test_a_result_keeps_its_buckets(xp):
    x = skewed(300)
    result = pickle.loads(
        pickle.dumps(stream("mean", xp.array(x[:99]), xp.array(x[99:]), n_resamples=99, buckets=64))
    ).extend(100)
    close(result.replicates, stream("mean", x, buckets=64).replicates)
    for method in ("studentized", "tilting", "abc"):
        close(result.interval(method), boot(x).interval(), 0.15)


def test_a_rate_of_rows_has_its_exact_interval():
    x = np.arange(5000) < 3
    close(stream("mean", x[:9], x[9:], buckets=100).interval(), boot(x).interval())


@pytest.mark.parametrize("clusters", [None, "user"])
def test_a_default_stream_merges_with_one_that_has_weights(clusters):
    def merged(sampler, **options):
        options |= {"clusters": clusters, "n_resamples": 499, "rng": 1}
        new = bk.Accumulator(METRICS["sd"], sampler=sampler, start=1000, **options).update(
            EVENTS[1000:]
        )
        options.pop("buckets", None)
        return new.merge(
            bk.Accumulator(METRICS["sd"], sampler=bk.Poisson(), **options).update(EVENTS[:1000])
        ).result()

    expected = merged(bk.Poisson())
    close(merged(None).replicates, expected.replicates)
    with pytest.warns(bk.BootknifeWarning, match="counts as two") if clusters else quiet():
        close(merged(None, buckets=500).standard_error, expected.standard_error, 0.2)


def test_memory_is_bounded_by_rows_and_by_groups():
    chunks = (normal(100_000, seed=i) for i in range(40))
    assert peak_bytes(lambda: boot(chunks)) < 24e6
    wide = bk.Accumulator("mean", rng=1).update(normal(70_000, 3), by=np.arange(70_000) % 100)
    assert wide._state.sums[0].count == 8192


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: boot(iter([EVENTS]), RANKED), "can be read twice"),
        (lambda: boot(pieces(2), METRICS, strata="day", clusters="user"), "more than one stratum"),
        (
            lambda: stream(s.Mean().on("time").per("user"), EVENTS[:3000], EVENTS[3000:]),
            "rows in several chunks",
        ),
        (lambda: boot(EVENTS, METRICS, buckets=100), "buckets is for Dask"),
        (lambda: boot(iter([EVENTS]), METRICS, by=USER), "by must name columns"),
        (lambda: boot(pieces(2), s.Mean().on("times")), "'times' is not a column"),
        (lambda: boot(iter([])), "data is empty"),
        (
            lambda: bk.Accumulator("mean", buckets=9).merge(bk.Accumulator("mean")),
            "number of buckets",
        ),
    ],
)
def test_what_cannot_work_is_refused_by_name(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
