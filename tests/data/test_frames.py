import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import bootknife as bk
from support import close, normal

OPTIONS = {"n_resamples": 199, "rng": 1}
VALUES = [1, 0, 120, 7, 0, 100, 3, 1]
COLUMNS = {
    "x": normal(24).tolist(),
    "y": normal(24, seed=1).tolist(),
    "arm": list("ba") * 12,
    "site": [i // 12 for i in range(24)],
    "w": [1, 2, 3] * 8,
}
every_library = pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, pa.table])


@every_library
def test_labels_by_name_equal_labels_as_arrays_and_names_carry_through(kind):
    result = bk.bootstrap(kind(COLUMNS), "mean", by="arm", strata="site", weights="w", **OPTIONS)
    arrays = {"by": COLUMNS["arm"], "strata": COLUMNS["site"], "weights": COLUMNS["w"]}
    close(
        result.replicates,
        bk.bootstrap(
            np.column_stack([COLUMNS["x"], COLUMNS["y"]]), "mean", **arrays, **OPTIONS
        ).replicates,
    )
    frame = result.to_frame("percentile")
    assert type(frame) is type(kind(COLUMNS)) and (result.groups, result.names) == (
        ("a", "b"),
        ("x", "y"),
    )
    assert np.asarray(frame["term"]).tolist() == list("xyxy") and np.asarray(
        frame["group"]
    ).tolist() == list("aabb")
    close(np.asarray(frame["high"]), result.interval("percentile").high.ravel())


@every_library
def test_a_list_of_names_gives_their_combinations(kind):
    result = bk.bootstrap(kind(COLUMNS), "mean", by=["site", "arm"], **OPTIONS)
    expected = pd.DataFrame(COLUMNS).groupby(["site", "arm"]).mean()
    assert result.groups == tuple(expected.index)
    close(np.asarray(result.to_frame("normal")["estimate"]), expected.to_numpy().ravel())


@every_library
@pytest.mark.parametrize("sampler", [None, bk.Smoothed()])
def test_a_plain_callable_gets_its_own_kind_of_frame(kind, sampler):
    frame = kind({name: COLUMNS[name] for name in ("x", "arm")})

    def mean(rows):
        assert type(rows) is type(frame)
        return np.asarray(rows["x"]).mean()

    found, expected = (
        bk.bootstrap(frame, s, strata="arm", sampler=sampler, **OPTIONS) for s in (mean, "mean")
    )
    close(found.replicates, expected.replicates[:, 0])


def test_rows_go_by_position_and_later_changes_do_not_reach_the_result():
    x = pd.Series(COLUMNS["x"], index=range(24)[::-1])
    result = bk.bootstrap(bk.paired(x, pd.Series(COLUMNS["y"])), lambda a, b: a.corr(b), **OPTIONS)
    x.iloc[:] = 0.0
    expected = bk.bootstrap(bk.paired(COLUMNS["x"], COLUMNS["y"]), "correlation", **OPTIONS)
    close(
        result.interval("bca", confidence_level=0.8), expected.interval("bca", confidence_level=0.8)
    )


def read_only(values):
    array = np.repeat(values, 2)[::2]
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "column",
    [
        *(
            pd.Series(VALUES, dtype=t)
            for t in ["Int64", "UInt8", "Float32", "int8", "int64[pyarrow]", object, "category"]
        ),
        pd.Series([Decimal(v) for v in VALUES]),
        pd.array(VALUES),
        pl.Series(VALUES, dtype=pl.UInt8),
        pl.Series([Decimal(v) for v in VALUES]),
        pa.array(VALUES, pa.int8()),
        pa.chunked_array([[Decimal(v) for v in VALUES]]),
        np.array(VALUES, np.float16),
        np.array(VALUES, ">f8"),
        read_only(VALUES),
    ],
    ids=lambda column: type(column).__name__,
)
def test_ordinary_columns_equal_clean_floats(column):
    for statistic in ("var", "median"):
        expected = bk.bootstrap(np.array(VALUES, float), statistic, **OPTIONS)
        close(bk.bootstrap(column, statistic, **OPTIONS).replicates, expected.replicates)


@pytest.mark.parametrize(
    "make",
    [lambda v: pd.Series(pd.array(v)), lambda v: pd.Series(v, dtype=object), pl.Series, pa.array],
)
@pytest.mark.parametrize(
    "values", [[1, None, 0, 1], [True, None, False, True], [1.0, float("nan"), 0.0, 1.0]]
)
def test_nulls_follow_nan_policy(make, values):
    with pytest.raises(ValueError, match="1 of 4 rows"):
        bk.jackknife(make(values), "mean")
    close(bk.jackknife(make(values), "mean", nan_policy="omit").estimate, 2 / 3)


DAYS = [datetime.date(2024, 1, day) for day in (9, 2, 9, 2)]


@pytest.mark.parametrize(
    "labels",
    [
        pd.Categorical(["z", "b", "z", "b", None], ["unused", "b", "z"]),
        pd.Series(pd.to_datetime([*DAYS, None])),
        pd.Series(pd.to_datetime([*DAYS, None]).tz_localize("UTC")),
        pd.Series(["z", "b", "z", "b", None], dtype="string"),
        pd.Series([2**60 + 1, 2**60, 2**60 + 1, 2**60, None], dtype="Int64"),
        pl.Series(["z", "b", "z", "b", None], dtype=pl.Enum(["unused", "b", "z"])),
        pl.Series([*DAYS, None]),
        pa.array(["z", "b", "z", "b", None]).dictionary_encode(),
        [*DAYS, None],
    ],
    ids=lambda labels: type(labels).__name__,
)
def test_labels_may_be_categories_text_or_dates(labels):
    result = bk.jackknife([1, 10, 3, 30, 99], "mean", by=labels, nan_policy="omit")
    close(result.estimate, [20, 2])
    assert len(np.asarray(result.to_frame()["group"])) == 2


def test_independent_frames_share_column_names():
    frame = pd.DataFrame(COLUMNS)[["x", "arm", "site"]]
    data = bk.independent(
        frame[frame.site == 0][["x", "arm"]], frame[frame.site == 1][["x", "arm"]]
    )
    means = frame.groupby(["arm", "site"]).x.mean().unstack()
    close(
        bk.jackknife(data, "difference", by="arm").estimate[:, 0], (means[0] - means[1]).to_numpy()
    )


def test_a_series_from_a_function_names_the_terms():
    frame = pd.DataFrame(normal(9, 2), columns=["a", "b"])
    assert bk.bootstrap(frame, lambda d: d.max(), n_resamples=9, rng=1).names == ("a", "b")
