"""Regression samples from model formulas."""

import sys

import numpy as np

from ..arrays._types import Data
from ._frames import as_frame, is_table
from ._inputs import Paired
from ._model_formula import ModelFormula


def formula(
    spec: str, data: Data, *, offset: Data = None, intercept_column: bool | None = None
) -> Paired:
    """The sample ``paired(X, y)`` that a formula describes, with its column names.

    The formula decides whether there is an intercept. Transforms such as ``lag`` and ``center``
    see all rows, and rows with gaps then follow `nan_policy`. `strata`, `clusters`, `weights`
    and `by` may name any column of `data`.

    Parameters
    ----------
    spec : str
        A formula in the syntax of ``formulaic``. ``np`` and the caller's names are in scope.
    data : DataFrame
        From pandas, Polars or PyArrow.
    offset : str or array, optional
        A term whose coefficient is fixed at 1.
    intercept_column : bool, optional
        Whether a function of your own gets the intercept, as a first column of ones in X. If you
        do not choose, it does not, and you are warned. `OLS` and `GLM` are the same either way.

    Examples
    --------
    >>> import pandas as pd, bootknife as bk
    >>> df = pd.DataFrame({"y": [1, 3, 2, 5, 4, 7, 8, 7], "x": range(8)})
    >>> bk.bootstrap(bk.formula("y ~ x", df), bk.stats.OLS(), rng=1).names
    ('Intercept', 'x')
    """
    frame = as_frame(data)
    if frame is None or not is_table(frame):
        raise TypeError(f"data must be a DataFrame, not {type(data).__name__}.")
    if intercept_column not in (None, True, False):
        raise TypeError(f"intercept_column={intercept_column!r} must be True, False or None.")
    if isinstance(offset, str) and offset not in frame.columns:
        raise ValueError(f"offset={offset!r} is not a column. Use one of {frame.columns}.")
    caller, named = sys._getframe(1), offset if isinstance(offset, str) else None
    scope = {"np": np, **caller.f_globals, **caller.f_locals}
    model = ModelFormula(spec, frame, scope, named, intercept_column)
    samples = list(model.matrices())
    if offset is not None:
        samples.append(frame.get_column(offset).to_native() if named else offset)
    return Paired(tuple(samples), model.names, model.intercept, data, model)
