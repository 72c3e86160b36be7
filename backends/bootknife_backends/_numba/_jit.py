"""Compile a kernel on first use, and keep it on disk where that is possible."""

from collections.abc import Callable
from typing import Any

import numba

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(fn: Callable[..., Any]) -> Any:
    # Reordering lets sums vectorise. NaN and infinity keep their meaning.
    options = {**_OPTIONS, "fastmath": {"reassoc", "contract", "nsz"}}
    try:
        return numba.njit(cache=True, **options)(fn)
    except RuntimeError:  # no directory can be written
        return numba.njit(**options)(fn)


def inline(fn: Callable[..., Any]) -> Any:
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(fn)
