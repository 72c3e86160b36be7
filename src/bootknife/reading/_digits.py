"""Find data whose digits the working floats cannot hold."""

import numbers
from collections.abc import Collection, Hashable, Sequence
from decimal import Decimal

import numpy as np

from bootknife_backends import HOST, Array, Backend, is_array

from ..arrays._types import Data
from . import _frames
from ._labels import exact_values

_STEPS = 64  # values closer than this many steps of a float have lost too much


def _whole_numbers(be: Backend, x: Data, limit: float) -> Array | None:
    """The values of one array or column, if they are whole numbers that pass `limit`."""
    if is_array(x) and not isinstance(x, np.ndarray):
        if not (be.xp.isdtype(x.dtype, "integral") and be.xp.iinfo(x.dtype).max > limit):
            return None
        beyond = be.xp.any(be.xp.abs(be.floats(x)) > limit)
        return be.to_host(x).ravel() if be.concrete(beyond) and beyond else None
    values, missing = exact_values(x, "data")
    values = values[~missing] if missing.any() else values
    if values.dtype == object:
        if not all(issubclass(k, numbers.Real | Decimal) for k in set(map(type, values))):
            return None
        values = np.array([int(v) for v in values if not isinstance(v, float)], object)
    elif values.dtype.kind not in "iu":
        return None
    return values if values.size and max(int(values.max()), -int(values.min())) > limit else None


def _columns(leaf: Data, skip: Collection[Hashable]) -> list[Data]:
    if (frame := _frames.as_frame(leaf)) is None:
        return [] if str(getattr(leaf, "dtype", "")).startswith("float") else [leaf]
    return [
        s
        for s in _frames.series_of(frame, skip)
        if not (s.dtype.is_float() or _frames.is_nested(s))
    ]


def _large_integers(be: Backend, leaves: Sequence[Data], skip: Collection[Hashable]) -> bool:
    each = (_whole_numbers(be, x, 2 / be.eps) for leaf in leaves for x in _columns(leaf, skip))
    found = [values for values in each if values is not None]
    if not found:
        return False
    mixed = len({values.dtype for values in found}) > 1
    pooled = np.unique(np.concatenate([x.astype(object) if mixed else x for x in found]))
    gaps, step = np.abs(np.diff(pooled).astype(float)), be.eps * np.abs(pooled.astype(float))
    return gaps.size > 0 and np.mean(gaps < _STEPS * step[1:]) > 0.25


def _narrowed(be: Backend, values: Array) -> bool:
    if not isinstance(values, np.ndarray) or values.dtype != np.float64 or not values.size:
        return False
    with np.errstate(all="ignore"):
        spread = np.ptp(values, axis=0)
        return bool(np.any((spread > 0) & (spread < _STEPS**2 * be.eps * np.abs(values[0]))))


def lost_digits(
    be: Backend, pairs: Sequence[tuple[Data, Array]], name: str, skip: Collection[Hashable]
) -> list[str]:
    """A warning, if floats blur the data. Each pair is the caller's array, and it as read."""
    leaves, arrays = zip(*pairs, strict=True)
    if _large_integers(be, leaves, skip):
        cause = f"whole numbers beyond 2**{round(1 - np.log2(be.eps))}"
    elif be.eps > HOST.eps and any(_narrowed(be, values) for values in arrays):
        cause = "float64 values that become float32 here"
    else:
        return []
    return [
        f"{name} holds {cause}, and floats round away the digits in which they differ. "
        "Subtract a common origin first, such as the smallest value."
    ]
