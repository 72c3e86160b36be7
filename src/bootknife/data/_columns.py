"""Turn one of the caller's arrays, lists or frames into an array, and find its gaps."""

from __future__ import annotations

import decimal
import numbers
import sys
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from bootknife_backends import Array, Backend, is_array

from . import _frames
from ._sample import Source


class Column(NamedTuple):
    values: Array
    missing: Array  # by row; on the host for an array from the host
    source: Source


def is_null(value: Any) -> bool:
    if value is None or value is getattr(sys.modules.get("pandas"), "NA", None):
        return True
    return bool(value != value)


def host_values(x: Any, name: str, numeric: bool = True) -> tuple[Array, Array]:
    """A NumPy array of `x`, and which entries are null, masked or not finite."""
    try:
        values = np.asarray(x)
    except ValueError as error:
        raise ValueError(f"{name} has rows of different lengths. Make them equal.") from error
    if values.dtype.kind == "U" and isinstance(x, list) and any(v != v for v in x):
        values = np.asarray(x, object)  # NumPy would spell NaN as "nan"
    missing = np.ma.getmaskarray(x) if hasattr(x, "_mask") and is_array(x) else False
    if values.dtype == object:
        null = np.fromiter(map(is_null, values.flat), bool, values.size).reshape(values.shape)
        missing = missing | null
        kinds = set(map(type, values[~null]))
        if numeric and all(issubclass(k, numbers.Real | decimal.Decimal | np.bool_) for k in kinds):
            values = np.where(null, np.nan, values).astype(float)
    if values.dtype.kind in "fcmM":
        missing = missing | ~np.isfinite(values)
    return values, np.zeros(values.shape, bool) if missing is False else missing


def _require_numbers(values: Array, name: str) -> None:
    if values.dtype.kind not in "biuf":
        what = {"c": "complex numbers", "M": "dates", "m": "durations"}.get(values.dtype.kind)
        raise TypeError(
            f"{name} holds {what or 'text or other objects'}, but real numbers are needed. "
            "Convert it, leave it out, or use a plain function as the statistic."
        )


def _any_by_row(xp: Any, flags: Array) -> Array:
    return flags if flags.ndim == 1 else xp.any(flags, axis=tuple(range(1, flags.ndim)))


def _from_frame(frame: Any, name: str, form: str, skip: Collection[Any]) -> Column:
    table = _frames.is_table(frame)
    series = [frame.get_column(c) for c in frame.columns] if table else [frame]
    if form != "frame":
        series = [s for s in series if not table or s.name not in skip]
    if not series:
        raise ValueError(f"{name} has no columns besides its labels and weights. Add the values.")
    arrays, missing = [], np.zeros(len(frame), bool)
    for s in series:
        values, null = _frames.column_values(s)
        values, gaps = host_values(values, name)
        if form != "frame" and (form != "any" or table):
            _require_numbers(values, f"column {s.name!r} of {name}" if s.name else name)
        arrays.append(values)
        missing |= null | gaps
    if form == "frame":
        return Column(
            np.arange(len(frame)), missing, Source(None, True, _frames.FrameRows(frame), True)
        )
    names = [s.name for s in series]
    source = Source(
        tuple(map(str, names)) if table or names[0] else None,
        any(map(_frames.is_categorical, series)),
        _frames.FrameLike(frame, names) if form == "rebuilt" else None,
    )
    return Column(np.stack(arrays, axis=1) if table else arrays[0], missing, source)


def read_column(be: Backend, x: Any, name: str, form: str, skip: Collection[Any] = ()) -> Column:
    """Read `x` in the `form` that the statistic takes.

    "numbers": real numbers. "any": an array of anything. "frame": as "any", but a frame stays
    one. "rebuilt": real numbers, from which a frame is made again.
    """
    frame, strict = _frames.as_frame(x), form in ("numbers", "rebuilt")
    if frame is not None:
        return _from_frame(frame, name, form, skip)
    on_host = isinstance(x, np.ndarray) or not is_array(x)
    values, missing = host_values(x, name) if on_host else (x, None)
    if values.ndim == 0:
        raise TypeError(
            f"{name} is a single {type(x).__name__}. Pass an array, list, Series or DataFrame "
            "with one row for each observation."
        )
    xp = np if on_host else be.xp
    if not on_host:
        missing = ~xp.isfinite(values) if not xp.isdtype(x.dtype, "bool") else x & ~x
        if strict and xp.isdtype(x.dtype, "complex floating"):
            _require_numbers(np.empty(0, complex), name)
    elif strict:
        _require_numbers(values, name)
    discrete = values.dtype == xp.bool
    return Column(values, _any_by_row(xp, missing), Source(discrete=bool(discrete)))
