"""A pandas index that carries meaning, and so travels with its rows into the user's function."""

import sys
from collections.abc import Sequence

from ..arrays._types import Data, Frame
from ..design._sample import RowIndex


def is_pandas(x: Data) -> bool:
    pd = sys.modules.get("pandas")
    return pd is not None and isinstance(x, pd.Series | pd.DataFrame)


def _meaningful(index: Frame) -> bool:
    return index.name is not None or index.dtype.kind not in "iu"


def common_index(
    leaves: Sequence[Data], name: str, wanted: bool
) -> tuple[RowIndex | None, list[str]]:
    """The one index of a sample's paired arrays, if it is `wanted`, and any warning.

    With two different ones, pandas would match the rows again inside the function.
    """
    indexes = [x.index for x in leaves if is_pandas(x) and _meaningful(x.index)]
    others = [index for index in indexes[1:] if not index.equals(indexes[0])]
    if not others:
        return RowIndex(indexes[0].copy(deep=True)) if indexes and wanted else None, []
    if not wanted and not any(set(index) == set(indexes[0]) for index in others):
        return None, []
    return None, [
        f"{name} pairs rows by position, but its arrays have different indexes"
        f"{', which the function does not get' * wanted}. Match them first, as with "
        "b.reindex(a.index), or call reset_index(drop=True)."
    ]
