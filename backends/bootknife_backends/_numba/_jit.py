"""Compile a kernel on first use, and keep it on disk where that is possible."""

from collections.abc import Callable
from typing import Any

import numba

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "fastmath": {"reassoc", "contract", "nsz"},  # sums may vectorise, and NaN keeps its meaning
}


def kernel(fn: Callable[..., Any]) -> Any:
    try:
        return numba.njit(cache=True, **_OPTIONS)(fn)
    except RuntimeError:  # no directory can be written
        return numba.njit(**_OPTIONS)(fn)


def inline(fn: Callable[..., Any]) -> Any:
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(fn)
