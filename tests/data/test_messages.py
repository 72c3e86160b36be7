"""Unusual containers work or get our own error, and a message names what it is about."""

import ml_dtypes
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

import bootknife as bk
from support import boot, close, normal, stream

M = normal(12, 2)
X = M[:, 0]
FRAME = pd.DataFrame({"x": X, "arm": list("ab") * 6})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": pl.DataFrame({"e": M.tolist()})}, "column 'e' of data holds nested"),
        ({"data": pl.DataFrame({"e": [{"a": 1}] * 12})}, "column 'e' of data holds nested"),
        ({"data": pa.table({"e": M.tolist()})}, "column 'e' of data holds nested"),
        ({"data": pd.DataFrame({"e": list(M)})}, "column 'e' of data holds nested"),
        ({"data": sparse.csr_matrix(M)}, "data is a sparse matrix"),
        ({"data": bk.paired(sparse.coo_array(M), X)}, "array 1 of data is a sparse matrix"),
        ({"data": FRAME.groupby("arm")}, "data is a groupby.*by="),
        ({"data": FRAME.groupby("arm").x}, "data is a groupby.*by="),
        ({"data": pl.DataFrame(FRAME).group_by("arm")}, "data is a groupby"),
        ({"by": FRAME.groupby("arm")}, "by is a groupby"),
        ({"by": pd.Series([[1], [2]] * 6)}, "by holds lists"),
        ({"by": pl.Series([[1], [2]] * 6)}, "by holds lists"),
        (
            {"data": FRAME.assign(y=[np.nan, *X[1:]]), "by": "arm"},
            "data, in column 'y', has missing",
        ),
        ({"data": FRAME.assign(y=[None, *"a" * 11]), "statistic": len}, "in column 'y'"),
        ({"data": {"x": X, "y": X * np.nan}}, r"data\['y'\] has missing"),
        ({"data": FRAME.assign(w=np.nan), "weights": "w", "by": "arm"}, "weights, in column 'w',"),
        (
            {"data": FRAME.assign(site=[None, *"a" * 11]), "by": ["arm", "site"]},
            "by, in column 'site',",
        ),
        ({"by": FRAME.arm, "weights": [0, 1] * 6}, "all 0 in group 'a'"),
    ],
    ids=lambda x: x[:30] if isinstance(x, str) else "",
)
def test_the_error_is_ours_and_names_the_place(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bk.bootstrap(**{"data": X, "statistic": "mean", "rng": 1} | options)


def test_columns_of_fixed_size_arrays_are_matrices():
    expected = boot(M).replicates
    for data in (
        pl.Series("e", M),
        pl.DataFrame({"e": M}),
        pa.FixedSizeListArray.from_arrays(M.ravel(), 2),
    ):
        close(boot(data).replicates, expected)
    assert boot(pl.DataFrame({"e": M, "x": X})).names == ("e[0]", "e[1]", "x")


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize("nested", [list(M), M.tolist(), [{"a": 1, "b": 2}] * 12])
def test_a_function_gets_nested_columns_as_they_are(kind, nested):
    frame = kind({"x": X, "nested": nested})
    found = boot(frame, lambda f: np.mean(np.asarray(f["x"])), 9, clusters=np.arange(12) // 2)
    close(found.replicates, boot(X, "mean", 9, clusters=np.arange(12) // 2).replicates)


def test_several_levels_of_index_or_heading_are_labels():
    index = pd.MultiIndex.from_arrays([FRAME.arm, np.arange(12) // 6])
    expected = pd.Series(X, index).groupby(level=[0, 1]).mean()
    found = boot(X, by=index)
    close(found.estimate, expected.to_numpy())
    assert found.groups == tuple(expected.index)
    headed = pd.DataFrame({("a", "x"): X, ("a", "arm"): FRAME.arm})
    close(boot(headed, by=("a", "arm")).replicates, boot(FRAME, by="arm").replicates)


def test_bfloat16_is_read_as_its_values():
    x = X.astype(ml_dtypes.bfloat16)
    close(boot(x).replicates, boot(x.astype(float)).replicates)


def test_a_warning_names_the_groups_and_components():
    frame = pd.DataFrame(
        {"x": normal(41), "y": normal(41, seed=1), "city": ["Oslo"] * 38 + ["Rome"] * 3}
    )
    with pytest.warns(bk.BootknifeWarning, match=r"not finite.*concerns 'Rome, x', 'Rome, y'"):
        boot(frame, "skewness", by="city")
    result = boot(frame, "mean", 999, by="city")
    with pytest.warns(
        bk.BootknifeWarning, match=r"beyond the most extreme.*concerns 'Rome, x', 'Rome, y'\.$"
    ):
        result.interval("expanded-percentile")
    with pytest.warns(bk.BootknifeWarning, match=r"concerns 'y'\.$"):
        bk.jackknife(frame[["x"]].assign(y=1.0), "skewness")
    with pytest.warns(bk.BootknifeWarning, match=r"single observation.*: 'Rome'"):
        boot(frame[:39], strata="city")
    with pytest.warns(bk.BootknifeWarning, match="Rome"):
        stream("mean", frame[:39], by="city")
