"""Regression samples from model formulas."""

import sys
from typing import Any

import numpy as np

from bootknife_backends import import_extra

from ._columns import host_values
from ._frames import as_frame, column_values, is_table
from ._inputs import Paired


def formula(spec: str, data: Any, *, offset: Any = None) -> Paired:
    """The sample ``paired(X, y)`` that a formula describes, with its column names.

    The formula decides whether there is an intercept. Rows with nulls follow `nan_policy`, and
    `strata`, `clusters`, `weights` and `by` may name any column of `data`.

    Parameters
    ----------
    spec : str
        A formula in the syntax of ``formulaic``. ``np`` and the caller's names are in scope.
    data : DataFrame
        From pandas, Polars or PyArrow.
    offset : str or array, optional
        A term of a `GLM` whose coefficient is fixed at 1.

    Examples
    --------
    >>> import pandas as pd, bootknife as bk
    >>> df = pd.DataFrame({"y": [1, 3, 2, 5, 4, 7, 8, 7], "x": range(8)})
    >>> bk.bootstrap(bk.formula("y ~ x", df), bk.stats.OLS(), rng=1).names
    ('Intercept', 'x')
    """
    formulaic, pd = import_extra("formulaic", "formula"), import_extra("pandas", "formula")
    frame = as_frame(data)
    if frame is None or not is_table(frame):
        raise TypeError(f"data must be a DataFrame, not {type(data).__name__}.")
    parsed = formulaic.Formula(spec)
    if not hasattr(parsed, "lhs"):
        raise ValueError(f"spec={spec!r} has no response. Write it as 'y ~ x'.")
    # Matrices are built from complete rows: a null category would be coded as the first one.
    columns, missing = {}, np.zeros(len(frame), bool)
    for name in frame.columns:
        if str(name) in spec or "." in spec.partition("~")[2].split():
            values, null = column_values(frame.get_column(name))
            values, gaps = host_values(values, name)
            if isinstance(data, pd.DataFrame) and data[name].dtype == "category":
                values = data[name].array  # keeps the caller's order of levels
            columns[name] = values, null | gaps
    caller = sys._getframe(1)
    scope = {"np": np, **caller.f_globals, **caller.f_locals}

    def build(keep: Any) -> Any:
        table = pd.DataFrame({name: values[keep] for name, (values, _) in columns.items()})
        for name in table.select_dtypes("category"):
            table[name] = table[name].cat.remove_unused_categories()
        return parsed.get_model_matrix(table, context=scope, na_action="ignore")

    y, X = build(~missing)
    for name in y.model_spec.required_variables | X.model_spec.required_variables:
        if name in columns:
            missing |= columns[name][1]
    if missing.any():
        y, X = build(~missing)
    if y.shape[1] != 1:
        raise ValueError(f"spec={spec!r} must have one numeric response, not {list(y.columns)}.")
    names = tuple(name for name in X.columns if name != "Intercept")
    full = np.full((len(frame), len(names) + 1), np.nan)
    full[~missing] = np.column_stack([X[list(names)].to_numpy(float), y.to_numpy(float)])
    samples = [full[:, :-1], full[:, -1]]
    if offset is not None:
        if isinstance(offset, str) and offset not in frame.columns:
            raise ValueError(f"offset={offset!r} is not a column. Use one of {frame.columns}.")
        samples.append(frame.get_column(offset).to_native() if isinstance(offset, str) else offset)
    return Paired(tuple(samples), names, "Intercept" in X.columns, data)
