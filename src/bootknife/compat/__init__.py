"""Drop-in replacements for ``scipy.stats.bootstrap`` and ``scipy.stats.permutation_test``.

They take SciPy's arguments and keep its statistics. Only the random stream differs.
"""

from ._bootstrap import bootstrap
from ._permutation_test import permutation_test

__all__ = ["bootstrap", "permutation_test"]
