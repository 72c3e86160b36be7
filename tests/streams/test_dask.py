import os
import pickle

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import bootknife as bk
from support import close, normal, skewed

OPTIONS = {"n_resamples": 999, "rng": 1}
POISSON = OPTIONS | {"sampler": bk.Poisson()}
X, Y = normal(600, 2), skewed(600)
FRAME = pd.DataFrame(
    {
        "revenue": Y,
        "visits": 1 + X[:, 0] ** 2,
        "user": [f"u{i * 7 % 90}" for i in range(600)],
        "arm": np.arange(600) // 250,
    }
)


def same(found, data, statistic, **labels):
    expected = bk.bootstrap(data, statistic, sampler=found.sampler, **labels, **OPTIONS)
    close(found.replicates, expected.replicates, 1e-8)
    close(found.interval(), expected.interval(), 1e-6)
    assert (found.groups, found.names, found.n_omitted) == (
        expected.groups,
        expected.names,
        expected.n_omitted,
    )


@pytest.fixture
def client():
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            silence_logs=50,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.parametrize("chunks", [600, 37, ((0, 100, 0, 1, 499),)])
@pytest.mark.parametrize("sampler", [None, bk.Bayesian()])
def test_any_partitioning_gives_the_in_memory_answer(chunks, sampler):
    x, y = da.from_array(X, (250, 1)), da.from_array(Y, chunks)
    total = bk.bootstrap(y, "sum", sampler=sampler or bk.Poisson(), weights=1 + Y, **OPTIONS)
    same(total, Y, "sum", weights=1 + Y)
    same(
        bk.bootstrap(bk.paired(x, y), bk.stats.OLS(), sampler=sampler, **OPTIONS),
        bk.paired(X, Y),
        bk.stats.OLS(),
    )
    same(
        bk.bootstrap(bk.independent(y, x[:99, 0]), "difference", sampler=sampler, **OPTIONS),
        bk.independent(Y, X[:99, 0]),
        "difference",
    )


def test_clusters_and_groups_may_span_partitions():
    labels = {"clusters": "user", "by": "arm"}
    same(
        bk.bootstrap(dd.from_pandas(FRAME, npartitions=7), "ratio", **labels, **POISSON),
        FRAME,
        "ratio",
        **labels,
    )


def test_unknown_sizes_empty_partitions_and_nulls():
    frame = FRAME.assign(revenue=FRAME.revenue.where(FRAME.index != 580))
    lazy = dd.from_pandas(frame, npartitions=6)
    lazy, frame = lazy[lazy.arm != 1].revenue, frame[frame.arm != 1].revenue
    same(bk.bootstrap(lazy, "mean", nan_policy="omit", **OPTIONS), frame, "mean", nan_policy="omit")
    with pytest.raises(ValueError, match="nan_policy"):
        bk.bootstrap(lazy, "mean", **OPTIONS)
    y = da.from_array(Y, 100)
    same(bk.bootstrap(y[y > 1], "mean", **OPTIONS), Y[Y > 1], "mean")
    with pytest.raises(ValueError, match="data is empty"):
        bk.bootstrap(y[y < 0], "mean", **OPTIONS)


@pytest.mark.parametrize(("sampler", "passes"), [(None, 1), (bk.Poisson(), 2)])
def test_only_a_named_sampler_reads_the_data_again_for_the_default_interval(sampler, passes):
    reads = []

    def load(i):
        reads.append(i)
        return FRAME[100 * i : 100 * i + 100][["revenue"]]

    lazy = dd.from_delayed([dask.delayed(load)(i) for i in range(6)], meta=FRAME[["revenue"]][:0])
    result = bk.bootstrap(lazy, "mean", sampler=sampler, **OPTIONS)
    result.interval("percentile")
    assert len(reads) == 6
    result.interval(), result.summary()
    assert len(reads) == 6 * passes


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"statistic": "median", "sampler": bk.Poisson()}, "cannot be merged"),
        ({"sampler": bk.Ordinary()}, "Poisson"),
        ({"strata": Y > 1, "sampler": bk.Poisson()}, "strata cannot"),
    ],
)
def test_what_cannot_be_merged_is_refused(given, message):
    with pytest.raises(ValueError, match=message):
        bk.bootstrap(da.from_array(Y, 100), **{"statistic": "mean"} | given)


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_cluster_gives_the_same_answers_even_when_a_worker_dies(client, tmp_path):
    def fatal_once(marker):
        try:
            marker.touch(exist_ok=False)
        except FileExistsError:
            return
        os._exit(1)

    def load(partition, partition_info=None):
        if partition_info and partition_info["number"] == 5:
            fatal_once(tmp_path / "data")
        return partition

    lazy = dd.from_pandas(FRAME, npartitions=8)
    lazy, labels = lazy.map_partitions(load, meta=lazy._meta), {"clusters": "user", "by": "arm"}
    same(bk.bootstrap(lazy, "ratio", **labels, **POISSON), FRAME, "ratio", **labels)

    def slow(x, parent=os.getpid()):  # noqa: B008
        if os.getpid() != parent and x[0] > 3:
            fatal_once(tmp_path / "statistic")
        return x.std()

    found, expected = (
        bk.bootstrap(Y, slow, executor=e, **OPTIONS).replicates for e in (client, None)
    )
    assert np.array_equal(found, expected)
    assert (tmp_path / "data").exists() and (tmp_path / "statistic").exists()


def test_a_result_outlives_its_client_and_its_files(tmp_path):
    expected = bk.bootstrap(Y, "mean", sampler=bk.Poisson(), **OPTIONS).interval()
    pd.DataFrame({"y": Y}).to_parquet(tmp_path / "y.parquet")
    options = {"n_workers": 1, "host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with Client(processes=False, **options) as client:
        x, files = da.from_array(Y, 200), dd.read_parquet(tmp_path)["y"]
        *kept, lost = (
            bk.bootstrap(v, "mean", executor=client, **POISSON) for v in (x, x.persist(), files)
        )
    for result in kept:
        close(pickle.loads(pickle.dumps(result)).interval(), expected, 1e-6)
    (tmp_path / "y.parquet").unlink()
    with pytest.warns(bk.BootknifeWarning, match="could not be read again"):
        close(lost.interval(), expected, 0.02)


def test_what_a_worker_notices_reaches_the_caller():
    lazy = dd.from_pandas(FRAME, npartitions=3)
    with pytest.warns(bk.BootknifeWarning, match="crossed"):
        bk.bootstrap(lazy, "mean", clusters=["user", "arm"], **OPTIONS)
    users = lazy[["revenue", "user"]]
    with pytest.warns(bk.BootknifeWarning, match="share cluster labels"):
        bk.bootstrap(bk.independent(users, users), "difference", clusters="user", **OPTIONS)
