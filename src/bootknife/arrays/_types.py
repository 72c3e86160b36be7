"""Names for the values that other libraries own, and that have no common type."""

from collections.abc import Callable
from typing import Any, TypeAlias

from bootknife_backends import Array

Frame: TypeAlias = Any  # a DataFrame or Series, of Narwhals or of the caller's library
Axes: TypeAlias = Any  # of Matplotlib
# The caller's input, before it has been checked.
Data: TypeAlias = Any  # an array, list, frame or dict, or a value such as `paired` makes
PerRow: TypeAlias = Any  # labels or weights, or the names of columns that hold them
Seed: TypeAlias = Any  # None, an int, a Generator, a SeedSequence or a JAX key
Executor: TypeAlias = Any  # of concurrent.futures, or a Dask client or JAX mesh

Record: TypeAlias = dict[str, Any]  # plain values, arrays and other records
Function: TypeAlias = Callable[..., Array]
Shape: TypeAlias = tuple[int, ...]
