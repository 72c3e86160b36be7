"""pandas, Polars and PyArrow tables and columns, through Narwhals."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from bootknife_backends import Array

_LIBRARIES = ("pandas", "polars", "pyarrow", "narwhals")


def as_frame(x: Any) -> Any:
    """`x` as a Narwhals DataFrame or Series, or None if it is neither."""
    if type(x) is np.ndarray or x is None:
        return None
    if not any(kind.__module__.partition(".")[0] in _LIBRARIES for kind in type(x).__mro__):
        return None
    import narwhals as nw

    pd, pa = sys.modules.get("pandas"), sys.modules.get("pyarrow")
    if pd and isinstance(x, pd.Index | pd.api.extensions.ExtensionArray):
        x = pd.Series(x)
    if pa and isinstance(x, pa.Array):
        x = pa.chunked_array([x])
    frame = nw.from_native(x, allow_series=True, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError("data is a lazy frame. Call its collect() first.")
    return frame if isinstance(frame, nw.DataFrame | nw.Series) else None


def is_table(frame: Any) -> bool:
    return hasattr(frame, "columns")


def column_values(series: Any) -> tuple[Array, Array]:
    """A column on the host, and where it is null. Numbers with nulls become floats."""
    import narwhals as nw

    kind, missing = series.dtype, np.asarray(series.is_null().to_numpy(), bool)
    if kind == nw.Decimal or ((kind.is_numeric() or kind == nw.Boolean) and missing.any()):
        return np.asarray(series.cast(nw.Float64).to_numpy(), float), missing
    if kind in (nw.Categorical, nw.Enum) and not series.implementation.is_pandas_like():
        series = series.cast(nw.String)
    return np.asarray(series.to_numpy()), missing


def series_labels(x: Any) -> tuple[str, ...] | None:
    """The index of a pandas Series."""
    pd = sys.modules.get("pandas")
    return tuple(map(str, x.index)) if pd and isinstance(x, pd.Series) else None


def is_categorical(series: Any) -> bool:
    import narwhals as nw

    return bool(series.dtype in (nw.Categorical, nw.Enum, nw.Boolean))


def label_values(series: Any) -> tuple[Array, Array]:
    """As `column_values`, but a null does not change the type of the other labels."""
    missing = np.asarray(series.is_null().to_numpy(), bool)
    if not missing.any() or missing.all():
        return column_values(series)
    known = column_values(series.drop_nulls())[0]
    values = np.full(missing.size, known[0], known.dtype)
    values[~missing] = known
    return values, missing


class FrameRows:
    """Gives a plain callable the rows of the caller's own frame, from their numbers."""

    def __init__(self, frame: Any) -> None:
        self.native = frame[np.arange(len(frame))].to_native()  # a copy

    def __call__(self, rows: Array) -> Any:
        import narwhals as nw

        return nw.maybe_reset_index(as_frame(self.native)[rows]).to_native()


class FrameLike:
    """Gives a plain callable new values in the caller's kind of frame."""

    def __init__(self, frame: Any, names: Sequence[Any]) -> None:
        self.library, self.names = frame.implementation.name.lower(), names

    def __call__(self, values: Array) -> Any:
        import narwhals as nw

        if values.ndim == 1:
            return nw.new_series(self.names[0], values, backend=self.library).to_native()
        return make_frame(dict(zip(self.names, values.T, strict=True)), self.library)


def make_frame(columns: dict[str, Any], library: str | None) -> Any:
    import importlib.util

    import narwhals as nw

    library = library or next((n for n in _LIBRARIES[:3] if importlib.util.find_spec(n)), None)
    if library is None:
        raise ImportError("to_frame() needs pandas, Polars or PyArrow. Run: pip install pandas")
    return nw.from_dict(columns, backend=library).to_native()  # type: ignore[arg-type]
