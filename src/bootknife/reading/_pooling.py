"""Put the rows of several arrays or frames together, so that a permutation can deal them out."""

import sys
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bootknife_backends import Array, Backend, imported

from ..arrays._types import Frame
from ..design._sample import RowIndex, Source
from . import _frames

Pooled = tuple[Array, Source]


def _table(rows: Array, source: Source) -> Frame:
    frame = _frames.as_frame(source.frame(rows))
    return frame if _frames.is_table(frame) else frame.alias("values").to_frame()


def _stacked(tables: Sequence[Frame]) -> Frame:
    """Each column keeps its type, or takes one that holds the values of all."""
    names, library = tables[0].columns, _frames.library(tables[0])
    for table in tables[1:]:
        if set(table.columns) != set(names) and len(names) + len(table.columns) > 2:
            raise ValueError(
                f"data: the samples differ in their columns, {names} and {table.columns}, which "
                "are matched by name. Give them the same ones, so that they can trade rows."
            )
    natives = [
        (t[:, names] if len(names) > 1 else t.rename({t.columns[0]: names[0]})).to_native()
        for t in tables
    ]
    module = sys.modules[library]
    if library == "polars":
        return _frames.as_frame(module.concat(natives, how="vertical_relaxed"))
    if library == "pyarrow":
        return _frames.as_frame(module.concat_tables(natives, promote_options="permissive"))
    whole = module.concat(natives, ignore_index=True)
    for name in names:  # pandas gives up categories that differ
        if all(x[name].dtype == "category" for x in natives) and whole[name].dtype != "category":
            levels = [level for x in natives for level in x[name].cat.categories]
            whole[name] = module.Categorical(whole[name], list(dict.fromkeys(levels)))
    return _frames.as_frame(whole)


def _named_like(table: Frame, source: Source) -> _frames.FrameRows:
    own = _frames.as_frame(source.frame.native)
    if not _frames.is_table(own):
        return _frames.FrameRows(table.get_column("values").alias(own.name))
    if len(own.columns) == 1:
        table = table.rename({table.columns[0]: own.columns[0]})
    return _frames.FrameRows(table)


def pooled(be: Backend, columns: Sequence[Pooled], order: Array | None = None) -> list[Pooled]:
    """For each of `columns`, the rows of all, end to end or in `order`, under its own names."""
    arrays, sources = zip(*columns, strict=True)
    index = None
    if all(source.index for source in sources):
        index = RowIndex(sources[0].index.labels.append([s.index.labels for s in sources[1:]]))
        index = index if order is None else index.take(order)
    if sources[0].numbered:
        table = _stacked([_table(*column) for column in columns])
        sources = tuple(replace(source, frame=_named_like(table, source)) for source in sources)
        rows = np.arange(len(table))
    else:
        alike = len({a.dtype for a in arrays}) == 1 or all(
            isinstance(a, np.ndarray) for a in arrays
        )
        rows = be.xp.concat(list(arrays if alike else map(be.floats, arrays)))
    rows = rows if order is None else be.take(rows, order)
    return [(rows, replace(source, index=index)) for source in sources]


def negated(be: Backend, array: Array, source: Source) -> Pooled:
    if not source.numbered:
        return -be.floats(array), source
    nw, table = imported("narwhals"), _table(array, source)
    for name, kind in table.schema.items():
        if not (kind.is_numeric() or kind == nw.Boolean):
            raise TypeError(
                f'kind="signs" changes the signs of the data, but column {name!r} holds no '
                "numbers. Leave it out, or name it as strata."
            )
        column = table.get_column(name)
        signed = kind.is_float() or kind.is_signed_integer()
        table = table.with_columns((column if signed else column.cast(nw.Float64)) * -1)
    return np.arange(len(table)), replace(source, frame=_named_like(table, source))
