"""Read one sample's arrays, labels and weights into a `Part`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bootknife_backends import HOST, Array, Backend, is_array

from .._checks import Status, require
from . import _frames
from ._arrange import arrange, arrange_on_device
from ._columns import Column, host_values, read_column
from ._design import Design
from ._inputs import Labels, Paired, Tallied
from ._labels import (
    Coded,
    factorize_columns,
    id_words,
    level_list,
    read_labels,
    stable_ids,
    to_host,
)
from ._sample import Part
from ._segments import Segments
from ._tree import Tree, flatten

LABELS = ("by", "strata", "clusters")


@dataclass(frozen=True)
class Reading:
    """How to read the data."""

    form: str = "numbers"  # see `read_column`
    nan_policy: str = "raise"
    ids: bool = False  # whether the sampler keys its draws by unit
    varies: bool = True  # whether each stratum must be able to show variance by itself
    first_row: int = 0  # the position of the first row in a longer stream


class Read(NamedTuple):
    part: Part | None  # None if no row is left
    groups: list[Any] | None
    n_rows: int
    n_omitted: int
    status: Array
    strata: list[Any] | None = None


def take_apart(data: Any) -> tuple[list[Any], tuple[Tree, ...]]:
    if isinstance(data, Tallied):
        data = data.values
    leaves: list[Any] = []
    samples = data.samples if isinstance(data, Paired) else (data,)
    return leaves, tuple(flatten(sample, leaves) for sample in samples)


class _Names:
    """Finds the columns that `strata`, `clusters`, `weights` and `by` name."""

    def __init__(self, data: Any, leaves: list[Any]) -> None:
        frames = map(_frames.as_frame, [getattr(data, "frame", None), *leaves])
        self.tables = [f for f in frames if f is not None and _frames.is_table(f)]
        self.used: set[str] = set()

    def columns(self, name: str, given: Any, n: int) -> list[Any]:
        frame = _frames.as_frame(given)
        if frame is not None and _frames.is_table(frame):
            return [frame.get_column(c) for c in frame.columns]
        names = [given] if isinstance(given, str) else given
        if not (isinstance(names, list | tuple) and all(isinstance(c, str) for c in names)):
            return [given]
        known = {c: table for table in self.tables for c in table.columns}
        unknown = [c for c in names if c not in known]
        if not names or (unknown and not isinstance(given, str) and (len(names) == n or not known)):
            return [given]
        if unknown:
            has = f"Its columns are {list(known)}." if known else "Pass an array, or a DataFrame."
            raise ValueError(f"{name}={unknown[0]!r} is not a column of the data. {has}")
        self.used.update(names)
        return [known[c].get_column(c) for c in names]


def _length(x: Any) -> int:
    return x.shape[0] if getattr(x, "shape", ()) else len(x) if hasattr(x, "__len__") else 0


def _tally(counts: Any, n: int) -> Array:
    values, missing = host_values(to_host(counts, "counts"), "counts")
    if values.shape != (n,):
        raise ValueError(f"counts has shape {values.shape}. Give one for each of the {n} rows.")
    if values.dtype.kind not in "iuf" or missing.any() or (values < 0).any() or (values % 1).any():
        raise ValueError("counts must be whole numbers from 0 up. For fractions, use weights=.")
    if values.sum(dtype=float) >= 2**31:
        raise ValueError("counts add up to 2**31 or more, which is the limit for one sample.")
    return values.astype(np.int64)


def _complete_rows(be: Backend, gaps: dict[str, Array], policy: str) -> tuple[Array | None, Array]:
    """Which rows to drop, if any, and the status."""
    drop, status = None, 0
    for name, missing in gaps.items() if policy != "propagate" else ():
        owner = HOST if isinstance(missing, np.ndarray) else be
        if policy == "raise":
            status = status | require(
                owner,
                ~missing,
                Status.NONFINITE_DATA,
                lambda name=name, xp=owner.xp, missing=missing: (  # type: ignore[misc]
                    f"{name} has missing, NaN, infinite or masked values in "
                    f"{int(xp.count_nonzero(missing))} of {missing.shape[0]} rows. "
                    'Fill them in, or drop those rows with nan_policy="omit".'
                ),
            )
        elif not owner.concrete(missing):
            raise TypeError(
                'nan_policy="omit" cannot work on traced data, whose size must be fixed. '
                "Drop the rows first, or fill them in and give them weights of 0."
            )
        elif owner.xp.any(missing):
            drop = owner.to_host(missing) | (False if drop is None else drop)
    return drop, status


def _on_device(be: Backend, name: str, given: Any, n: int, clusters: Any) -> Labels | None:
    if isinstance(given, Coded):
        if name != "clusters" and clusters is not None:
            raise ValueError(f"{name} must be bk.labels(...) too, since clusters is.")
        sizes = tuple(np.bincount(given.codes).tolist())
        given = Labels(given.codes, len(sizes), sizes)
    if given is None:
        return None
    codes = be.asarray(given.codes)
    if codes.shape != (n,) or not be.xp.isdtype(codes.dtype, "integral"):
        raise ValueError(f"{name}: bk.labels needs one integer code for each of the {n} rows.")
    return replace(given, codes=be.ints(codes))


def read_part(be: Backend, data: Any, name: str, given: dict[str, Any], how: Reading) -> Read:
    """`given` holds this sample's by, strata, clusters and weights, where there are any."""
    leaves, trees = take_apart(data)
    finder, n = _Names(data, leaves), _length(leaves[0]) if leaves else 0
    found = {key: finder.columns(key, value, n) for key, value in given.items()}
    titles = (
        [name] if len(leaves) == 1 else [f"array {i + 1} of {name}" for i in range(len(leaves))]
    )
    columns = [
        read_column(be, leaf, title, how.form, finder.used)
        for leaf, title in zip(leaves, titles, strict=True)
    ]
    lengths = [column.values.shape[0] for column in columns]
    if len(set(lengths)) > 1:
        raise ValueError(
            f"{name} is paired, but its arrays have {lengths} rows. Make the lengths equal, "
            "or use bk.independent for samples that are not paired."
        )
    gaps = {title: column.missing for title, column in zip(titles, columns, strict=True)}
    weights: list[Column] = []
    for x in found.get("weights", ()):
        weights.append(read_column(be, x, "weights", "numbers"))
        if weights[-1].values.shape != (n,):
            raise ValueError(
                f"weights has shape {tuple(weights[-1].values.shape)}, but the sample has {n} "
                "rows. Give one weight for each row."
            )
        gaps["weights" + " " * (len(weights) - 1)] = weights[-1].missing
    labels: dict[str, Any] = {}
    for key in LABELS:
        if isinstance(given.get(key), Labels):
            labels[key] = given[key]
        elif key in found:
            labels[key], missing = zip(*(read_labels(x, key, n) for x in found[key]), strict=True)
            gaps[key] = np.any(missing, axis=0)
    drop, status = _complete_rows(be, gaps, how.nan_policy)
    tally = _tally(data.counts, n) if isinstance(data, Tallied) else None
    n_omitted = 0 if drop is None else int(drop.sum() if tally is None else tally[drop].sum())
    if tally is not None:
        if "clusters" in given:
            raise ValueError("clusters cannot be used with tallied data. Tally whole clusters.")
        drop = (tally == 0) | (False if drop is None else drop)
    kept = None if drop is None else np.flatnonzero(~drop)
    left = n if kept is None else kept.size
    if left == 0 or all(0 in column.values.shape for column in columns):
        return Read(None, None, n, n_omitted, status)

    for key, value in labels.items():
        if not isinstance(value, Labels):
            labels[key] = factorize_columns([x if kept is None else x[kept] for x in value])
    if any(isinstance(value, Labels) for value in labels.values()):
        if kept is not None:
            raise ValueError("Rows cannot be dropped under bk.labels(...), whose sizes are fixed.")
        traced = labels.get("clusters")
        moved = [_on_device(be, key, labels.get(key), n, traced) for key in LABELS]
        plan = arrange_on_device(be, n, *moved)
    else:
        plan = arrange(left, *map(labels.get, LABELS))
    position = kept if plan.order is None else plan.order if kept is None else kept[plan.order]

    def index(x: Array | None) -> Array | None:
        return None if x is None else be.asarray(x, be.index)

    def rows(x: Array) -> Array:
        if be != HOST and isinstance(x, np.ndarray) and x.dtype.kind == "f":
            x = be.asarray(x, be.float)
        x = x if is_array(x) and not isinstance(x, np.ndarray) else be.asarray(x)
        # The copy keeps a result apart from later changes to the caller's array.
        return be.copy(x) if position is None else be.take(be.detach(x), index(position))

    sources = [column.source for column in columns]
    if isinstance(data, Paired) and data.names is not None:
        sources[0] = replace(sources[0], names=data.names)
    if tally is not None:
        tally = tally[position]
    design = Design.of(be, plan.sizes, plan.per_group, tally)
    part = Part(
        design,
        design.groups if plan.unit_of_row is None else Segments(be, plan.rows),
        tuple(rows(column.values) for column in columns),
        tuple(sources),
        trees,
        unit_of_row=index(plan.unit_of_row),
        cluster_size=plan.cluster_size,
        unit_ids=_ids(be, how, labels, plan.cluster_of_unit, position, n) if how.ids else None,
        unit_order=index(plan.unit_order),
        row_order=index(plan.row_order),
    )
    for column in weights:
        w = be.floats(rows(column.values))
        message = "weights has negative values. Sampling weights must be 0 or more."
        status = status | require(be, w >= 0, Status.BAD_WEIGHTS, message)
        part = replace(part, weights=w if part.weights is None else w * part.weights)
    groups, strata = (_levels(labels.get(key)) for key in ("by", "strata"))
    return Read(part, groups, n, n_omitted, status | plan.status, strata)


def _levels(labels: Labels | Coded | None) -> list[Any] | None:
    if labels is None:
        return None
    return list(range(labels.count)) if isinstance(labels, Labels) else level_list(labels.levels)


def _ids(
    be: Backend, how: Reading, labels: dict[str, Any], cluster: Array, position: Array, n: int
) -> Array:
    """A cluster is named by its label, and a row by its position before any was dropped."""
    clusters = labels.get("clusters")
    ids = position if clusters is None else cluster
    if ids is not None and not isinstance(ids, np.ndarray):
        if isinstance(clusters, Coded):
            return be.take(be.asarray(id_words(stable_ids(clusters.levels)), be.word), ids, 1)
        return be.words(be.xp.stack([ids, 0 * ids]))
    if isinstance(clusters, Coded):
        ids = stable_ids(clusters.levels)[ids]
    elif clusters is None:
        ids = (np.arange(n) if ids is None else ids) + how.first_row
    return be.asarray(id_words(ids), be.word)
