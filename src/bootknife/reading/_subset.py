"""Some rows of a sample that has not been read yet, in the caller's own containers."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bootknife_backends import HOST, Array, backend_of, is_array

from ..arrays._types import Data, PerRow
from ._flatten import take_apart
from ._frames import as_frame
from ._given import are_names
from ._inputs import Paired, Tallied
from ._read import joined_samples, split_samples


def _rows_of(x: Data, rows: Array, n: int) -> Data:
    frame = as_frame(x)
    x = x if frame is not None or is_array(x) else np.asarray(x)
    if (length := len(x) if frame is not None else x.shape[0]) != n:
        raise ValueError(f"mask has {n} entries, but the batch has {length} rows. Make them equal.")
    if frame is not None:
        return frame[rows].to_native()
    be = backend_of(x if isinstance(rows, np.ndarray) else rows)
    return be.take(x if be == HOST else be.asarray(x), be.asarray(rows, be.index))


def with_rows(
    data: Data, given: dict[str, PerRow], pick: Callable[[Array], Array]
) -> tuple[Data, dict[str, PerRow], list[Array | None]]:
    """The rows ``pick(mask)`` of each sample that has a "mask", its labels, and those masks."""
    samples, labels, masks = [], [], []
    for sample, _, own in split_samples(data, given):
        if (mask := own.pop("mask", None)) is not None:
            mask = mask if is_array(mask) else np.asarray(mask)
            if mask.ndim != 1 or not backend_of(mask).xp.isdtype(mask.dtype, "bool"):
                raise TypeError(
                    "mask must hold one boolean for each row. For weights, use weights=."
                )
            if isinstance(sample, Tallied):
                raise TypeError("mask cannot be used with tallied data. Give counts of 0.")
            cut = functools.partial(_rows_of, rows=pick(mask), n=mask.shape[0])
            leaves, trees = take_apart(sample)
            pieces = map(cut, leaves)
            built = tuple(tree.build(pieces) for tree in trees)
            if isinstance(sample, Paired):
                frame = None if sample.frame is None else cut(sample.frame)
                built = (replace(sample, samples=built, frame=frame),)
            sample, own = built[0], {k: v if are_names(v) else cut(v) for k, v in own.items()}
        samples.append(sample)
        labels.append(own)
        masks.append(mask)
    return *joined_samples(samples, labels), masks
