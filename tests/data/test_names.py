"""Columns, keys and returned labels are matched by name, and an index travels with its rows."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import bootknife as bk
from bootknife import stats as s
from support import boot, close, normal, quiet, stream

A = {"height": 170 + normal(20), "weight": 70 + 9 * normal(20, seed=1)}
B = {"height": 165 + normal(20, seed=2), "weight": 60 + 9 * normal(20, seed=3)}
SWAPPED = dict(reversed(B.items()))
GAP = [A[name].mean() - B[name].mean() for name in A]
every_library = pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, pa.table])


@every_library
@pytest.mark.parametrize("join", [bk.independent, bk.paired])
def test_samples_with_columns_in_another_order_are_matched(kind, join):
    data, same = join(kind(A), kind(SWAPPED)), join(kind(A), kind(B))
    for call in (boot, bk.jackknife, bk.expansion):
        close(call(data, "difference").estimate, GAP)
    for test in (bk.permutation_test, bk.bootstrap_test):
        found, expected = (test(d, "difference", n_resamples=50, rng=1) for d in (data, same))
        close(found.null_distribution, expected.null_distribution)
    close(stream("difference", data).estimate, GAP)


@pytest.mark.slow_on_jax
def test_dict_keys_in_another_order_are_matched(xp):
    a, b = ({name: xp.array(x) for name, x in d.items()} for d in (A, SWAPPED))
    first, second = (np.polyfit(d["height"], d["weight"], 1)[::-1] for d in (A, B))
    close(boot(bk.independent(a, b), s.Difference(s.OLS())).estimate, first - second)
    close(stream(s.OLS(), a, b).estimate, stream(s.OLS(), A, B).estimate)


@pytest.mark.parametrize("statistic", ["mean", "ratio", bk.from_means(lambda x: x, np.exp2)])
def test_chunks_with_columns_in_another_order_are_matched(statistic):
    found, expected = (stream(statistic, pd.DataFrame(A), pd.DataFrame(b)) for b in (SWAPPED, B))
    close(found.replicates, expected.replicates)


def test_other_names_are_refused():
    a, b = pd.DataFrame(A), pd.DataFrame(B).rename(columns={"weight": "age"})
    merged = [
        bk.Accumulator("ratio", rng=i).update(pd.DataFrame(x)) for i, x in enumerate([A, SWAPPED])
    ]
    for call in (
        lambda: boot(bk.independent(a, b), "difference"),
        lambda: boot(bk.paired(a, b), s.Ratio("median")),
        lambda: boot(
            bk.independent(bk.paired(a, a.height), bk.paired(b, b.age)), s.Difference(s.OLS())
        ),
        lambda: bk.permutation_test(bk.independent(a, b), lambda a, b: a.size - b.size),
        lambda: stream("correlation", a, b),
        lambda: merged[0].merge(merged[1]),
    ):
        with pytest.raises(ValueError, match=r"differ in their columns.*weight"):
            call()


def test_columns_with_roles_and_single_columns_may_have_their_own_names():
    frame = pd.DataFrame({"y": A["height"] > 170, "old": A["weight"], "new": B["weight"]})
    models = bk.paired(frame[["y", "old"]], frame[["y", "new"]])
    expected = boot(bk.paired((frame.y, frame.old), (frame.y, frame.new)), s.Difference(s.RocAuc()))
    close(boot(models, s.Difference(s.RocAuc())).replicates, expected.replicates)
    close(boot(bk.paired(frame[["old"]], frame[["new"]]), "difference").estimate, GAP[1:])


def test_a_tuple_has_a_name_for_each_sample_and_a_list_is_for_all():
    frame = pd.DataFrame({"x": [1.0, 3, 5, 7], "p": [3.0, 1, 0, 0], "q": [0.0, 0, 1, 3]})
    close(
        boot(
            bk.independent(frame, frame), "ratio", weights=("p", "q"), sampler=bk.Bayesian()
        ).estimate,
        [1.5 / 6.5],
    )
    frame = pd.DataFrame({"x": normal(8), "p": [0, 1] * 4, "q": [0] * 4 + [1] * 4})
    assert len(boot(bk.independent(frame, frame), "difference", by=["p", "q"]).groups) == 4


@pytest.mark.parametrize("values", [list("xyz"), [2, 0, 1]], ids=["text", "small numbers"])
def test_a_returned_series_is_matched_by_its_labels(values):
    votes, by = pd.Series(values * 20), np.arange(60) // 30

    def shares(v):
        return v.value_counts(normalize=True)

    found = boot(votes, shares, by=by)
    order = [values[list(map(str, values)).index(name)] for name in found.names]
    close(found.replicates, boot(votes, lambda v: shares(v)[order].to_numpy(), by=by).replicates)
    other = pd.Series(values * 15 + values[2:] * 15)
    gap = boot(bk.independent(votes, other), s.Difference(shares))
    close(gap.estimate, (shares(votes) - shares(other))[order].to_numpy())


def test_a_returned_frame_is_matched_on_both_axes():
    frame = pd.DataFrame({"a": list("pq") * 30, "b": list("uuv") * 20})

    def table(f):
        return f.value_counts().unstack(sort=False)

    expected = boot(frame, lambda f: table(f).reindex_like(table(frame)).to_numpy(), 30)
    close(boot(frame, table, 30).replicates, expected.replicates)


def test_other_returned_labels_are_refused():
    with pytest.raises(ValueError, match=r"labels that differ.*'rare'.*reindex"):
        boot(pd.Series(["rare", *"ab" * 10]), lambda v: v.value_counts())


@pytest.mark.parametrize("index", [None, pd.date_range("2024", periods=20), list("ab") * 10])
def test_returned_labels_of_rows_go_by_position(index):
    x = pd.Series(A["weight"], index)
    expected = boot(A["weight"], lambda v: np.sort(v)[::-1][:3]).replicates
    close(boot(x, lambda v: v.nlargest(3)).replicates, expected)


INDEXES = {
    "text": pd.Index(list("ab") * 10),
    "named": pd.Index(np.arange(20) % 2, name="arm"),
    "dates": pd.DatetimeIndex(["2024-01-01", "2025-01-01"] * 10),
    "levels": pd.MultiIndex.from_arrays([np.arange(20) % 2, np.arange(20)]),
}


@pytest.mark.parametrize("name", INDEXES)
@pytest.mark.parametrize("options", [{}, {"by": np.arange(20) > 7}, {"sampler": bk.Smoothed(0.0)}])
def test_an_index_with_a_meaning_travels_with_its_rows(name, options):
    x = pd.Series(np.arange(20) % 2 * 5.0, INDEXES[name])

    def impurity(v):
        return v.groupby(level=0).std(ddof=0).max() + v.index.get_level_values(0).nunique()

    assert set(boot(x, impurity, 9, **options).replicates.ravel()) <= {1, 2}
    close(bk.jackknife(x, impurity).values, np.full(20, 2.0))


def test_row_numbers_are_reset():
    x = pd.Series(A["weight"], np.arange(20)[::-1] * 3)
    close(boot(x, lambda v: v.index.max(), 9).replicates, np.full(9, 19.0))


def test_paired_series_are_not_matched_again_by_their_index():
    days = pd.date_range("2024", periods=20)
    a, b = pd.Series(A["weight"], days), pd.Series(B["weight"], days)
    expected = boot(bk.paired(A["weight"], B["weight"]), "correlation").replicates
    for other in (b, b.reset_index(drop=True)):
        close(boot(bk.paired(a, other), pd.Series.corr).replicates, expected)
    tests = [
        bk.permutation_test(bk.paired(a, b), f, kind="association", n_resamples=99, rng=1)
        for f in (pd.Series.corr, "correlation")
    ]
    close(tests[0].null_distribution, tests[1].null_distribution)
    with pytest.warns(bk.BootknifeWarning, match="different indexes"):
        boot(bk.paired(a, b[::-1]), "correlation")


@every_library
@pytest.mark.parametrize("join", [bk.independent, bk.paired])
def test_a_permuted_frame_keeps_its_types(kind, join):
    def make(columns, city):
        return kind(
            {
                "x": columns["weight"],
                "ok": columns["height"] % 1 < 0.8,
                "city": [city] * 20,
                "id": 2**60 + np.arange(20),
            }
        )

    def gap(*frames):
        means = []
        for frame in frames:
            x, ok, city, ids = (np.asarray(frame[c]) for c in ("x", "ok", "city", "id"))
            assert ok.dtype == bool and ids.dtype == np.int64 and isinstance(city[0], str)
            means.append(x[ok].mean())
        return means[0] - means[1]

    def on_arrays(a, b):
        return a[a[:, 1] > 0, 0].mean() - b[b[:, 1] > 0, 0].mean()

    arrays = (np.column_stack([d["weight"], d["height"] % 1 < 0.8]) for d in (A, B))
    found = bk.permutation_test(join(make(A, "Oslo"), make(B, "Rome")), gap, n_resamples=30, rng=1)
    expected = bk.permutation_test(join(*arrays), on_arrays, n_resamples=30, rng=1)
    close(found.null_distribution, expected.null_distribution)


@pytest.mark.parametrize("kind", [pd.Series, pl.Series, pa.array])
def test_series_are_permuted_flipped_and_mixed_with_arrays(kind):
    a, b = np.arange(8) - 2, np.arange(6)

    def gap(*samples):
        return np.subtract.reduce([np.mean(np.asarray(x)) for x in samples])

    for found, expected in [
        (kind(a), a),
        (bk.independent(kind(a), kind(b)), bk.independent(a, b)),
        (bk.independent(kind(a), b), bk.independent(a, b)),
    ]:
        close(*(bk.permutation_test(d, gap).null_distribution for d in (found, expected)))


def test_categories_and_the_index_survive_a_permutation():
    a, b = (pd.Series(list(v), list(v), "category") for v in ("xxyy", "yzz"))

    def check(a, b):
        assert a.dtype.name == b.dtype.name == "category" and list(a.index) == list(a)
        return (a == "x").mean()

    close(bk.permutation_test(bk.independent(a, b), check, alternative="greater").pvalue, 10 / 35)


@pytest.mark.parametrize("call", [boot, lambda data, statistic: stream(statistic, data)])
def test_names_follow_a_function_of_each_component_alone(call):
    frame = pd.DataFrame(A)
    for fn in (np.log, lambda m: m * [1, 100]):
        assert call(frame, s.Mean().then(fn).then(np.sqrt)).names == tuple(A)
    for fn in (np.sort, lambda m: m[..., ::-1], lambda m: m[..., 0]):
        assert call(frame, s.Mean().then(fn)).names is None


def test_a_null_and_standard_errors_with_labels_are_matched():
    result = boot(pd.DataFrame(A))
    close(result.pvalue(pd.Series({"weight": 70, "height": 170})), result.pvalue([170, 70]))
    result = boot(pd.DataFrame(A), lambda f: f.mean(), 39)
    with quiet():
        found, expected = (
            result.interval("studentized", standard_error=fn)
            for fn in (lambda f: f.sem()[::-1], lambda f: f.sem().to_numpy())
        )
    close(found, np.array(expected))
