"""Make two copies of a cluster two clusters to a function that groups rows by their labels.

New labels would break a function that looks the old ones up. So each column of labels is first
tried on the data: it is renamed only if the statistic cannot tell one set of names from another.
"""

import warnings
from collections.abc import Callable, Sequence

import numpy as np

from bootknife_backends import Array

from ..arrays._checks import warn
from ..reading._ids import IdColumn, copy_numbers

Renaming = dict[IdColumn, Callable[[Array], Array]]  # from a resample's rows to their labels
_FAR = 1 << 24


def _shuffled(column: IdColumn, first: int) -> Callable[[Array], Array]:
    count = int(column.codes.max()) + 1
    names = first + np.random.default_rng(abs(first)).permutation(count)
    return lambda rows: names[column.codes[rows]] + count * copy_numbers(rows)


def renaming(columns: Sequence[IdColumn], estimate: Callable[[Renaming], Array]) -> Renaming:
    """What to rename in every resample. `estimate` gives the statistic under a renaming."""
    if not columns:
        return {}
    expected = estimate({})

    def unchanged(trial: Renaming) -> bool:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                found = estimate(trial)
        except Exception:  # it does not know these labels
            return False
        return found.shape == expected.shape and np.allclose(found, expected, 1e-9, 0, True)

    found: Renaming = {}
    own = [column for column in columns if column.own]
    for column in columns:
        trials = (found | {column: _shuffled(column, first)} for first in (_FAR, -(1 << 40)))
        if not all(map(unchanged, trials)):
            if column.own:
                warn(column.warning())
        elif not unchanged({column: np.zeros_like}) or (column.own and len(own) > 1):
            found[column] = _shuffled(column, _FAR)  # else it is not read at all
    return found
