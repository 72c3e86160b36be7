"""Call a function that takes resampled rows."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bootknife_backends import HOST, Array, Backend

from ..data._frames import series_labels
from ..data._sample import Part, Sample
from ..draws._batch import Draws
from ._base import Estimator, Statistic


class ResampleError(RuntimeError):
    """The user's statistic raised on a resample. The original error is its cause.

    Attributes
    ----------
    resample : int
        The resample's number, for ``draw_indices(..., only=resample)``.

    Examples
    --------
    >>> import bootknife as bk
    >>> try:
    ...     bk.bootstrap([1, 2, 3], lambda x: 1 / float(x.max() - x.min()), rng=1)
    ... except bk.ResampleError as error:
    ...     rows = bk.draw_indices(3, 9999, rng=1, only=error.resample)
    >>> len(set(rows[0]))
    1
    """

    resample: int


def as_result(be: Backend, value: Any) -> Array:
    """What the user's function returned, as floats."""
    if isinstance(value, list | tuple) and be != HOST:
        return be.xp.stack([as_result(be, item) for item in value])
    found = be.asarray(value)
    if (be == HOST and found.dtype.kind not in "biuf") or be.xp.isdtype(
        found.dtype, "complex floating"
    ):
        raise TypeError(
            f"statistic returned {found.dtype} values. Return a real number or an array of them."
        )
    return be.floats(found)


def stack_results(be: Backend, values: list[Any]) -> Array:
    """Stack the results of several calls, with NaN for None."""
    known = [v for v in values if v is not None]
    if len(known) < len(values):
        gap = as_result(be, known[0]) * be.xp.nan
        values = [gap if v is None else v for v in values]
    try:
        if be == HOST:
            return as_result(be, values)
        return be.xp.stack([as_result(be, value) for value in values])
    except ValueError as error:
        raise ValueError(
            "statistic returned results of different shapes. Return the same shape every time."
        ) from error


def in_callers_order(part: Part, x: Array, axis: int) -> Array:
    return x if part.row_order is None else part.be.take(x, part.row_order, axis)


def by_group(bounds: Array) -> list[slice]:
    return [slice(*pair) for pair in itertools.pairwise(bounds.tolist())]


def _picked_rows(part: Part, draws: Draws) -> list[Array] | None:
    """The (batch, m) rows of each group, or None if m differs between resamples."""
    be, xp, size = part.be, part.be.xp, part.cluster_size
    if draws.slots is None or size == 0:
        return None
    rows = draws.indices
    if part.clustered:
        rows = xp.reshape(rows[..., None] * size + be.arange(size), (rows.shape[0], -1))
    elif draws.slots.total == part.rows.total:
        rows = in_callers_order(part, rows, 1)  # each position keeps its stratum
    return [rows[:, group] for group in by_group(draws.slots.bounds * size)]


def _counted_rows(part: Part, draws: Draws) -> list[list[Array]]:
    be = part.be
    counts = be.to_host(part.row_weights(draws.weights))
    return [
        [be.asarray(np.repeat(np.arange(g.start, g.stop), row[g]), be.index) for row in counts]
        for g in by_group(part.rows.bounds)
    ]


class RowsEstimator(Estimator):
    takes_weights = smooth = False
    serial = True

    def __init__(
        self, statistic: Statistic, sample: Sample, fn: Callable[..., Any], batched: bool
    ) -> None:
        super().__init__(statistic, sample)
        if any(part.weights is not None for part in sample.parts):
            raise ValueError(
                f"weights cannot reach {statistic}, which takes rows. "
                "Use a built-in statistic, bk.from_means or bk.weighted."
            )
        self.fn, self.batched, self.paced = fn, batched, not batched
        self.arrays = [array for part in sample.parts for array in part.arrays]
        self.frames = [source.frame for part in sample.parts for source in part.sources]
        self.plain = not any(self.frames) and all(
            tree.kind is None for part in sample.parts for tree in part.arguments
        )
        self.cost = 2 + 2 * sum(int(np.prod(a.shape[1:])) for a in self.arrays)

    def reads_data(self, draws: Sequence[Draws]) -> bool:
        return True

    def _call(self, *arrays: Array) -> Any:
        if self.plain:
            return self.fn(*arrays)
        leaves = iter(a if f is None else f(a) for a, f in zip(arrays, self.frames, strict=True))
        return self.fn(*(t.build(leaves) for part in self.sample.parts for t in part.arguments))

    def _one_by_one(self, resamples: Any, numbers: Array | None) -> Array:
        found: list[Any] = []
        try:
            for arrays in resamples:
                if not all(a.shape[0] for a in arrays):
                    found.append(None)
                elif self.batched:
                    found.append(self._together([a[None, ...] for a in arrays])[0, ...])
                elif (value := self._call(*arrays)) is None:
                    raise TypeError("statistic returned None. Return a number or an array.")
                else:
                    found.append(value)
        except Exception as error:
            if numbers is None:
                raise
            b = int(numbers[len(found)])
            failure = ResampleError(
                f"statistic raised {error!r} on resample {b}. "
                f"bk.draw_indices(n, n_resamples, rng=rng, only={b}) gives its rows."
            )
            failure.resample = b
            raise failure from error
        if numbers is None and self.names is None:
            self.names = series_labels(found[0])
        if all(value is None for value in found):
            return self.be.full((len(found), *self.estimate().shape[1:]), self.be.xp.nan)
        return stack_results(self.be, found)

    def _together(self, arrays: Sequence[Array]) -> Array:
        if not self.batched:
            return self.be.each(lambda *one: as_result(self.be, self._call(*one)), arrays)
        return checked_batch(self.be, self._call(*arrays), arrays[0].shape[0])

    def _new_data(self, draws: Sequence[Draws]) -> list[list[Array]]:
        xp, groups = self.be.xp, [[] for _ in range(self.sample.n_groups)]  # type: ignore[var-annotated]
        for part, batch in zip(self.sample.parts, draws, strict=True):
            for old, new in zip(part.arrays, batch.data or (), strict=True):
                new = xp.broadcast_to(old, (batch.size, *old.shape)) if new is None else new
                new = self.be.copy(in_callers_order(part, new, 1))  # the function may write to it
                for arrays, rows in zip(groups, by_group(part.rows.bounds), strict=True):
                    arrays.append(new[:, rows, ...])
        return groups

    def values(self, draws: Sequence[Draws]) -> Array:
        be, numbers, size = self.be, draws[0].numbers, draws[0].size
        if not all(batch.whole for batch in draws):
            raise ValueError(
                f"sampler gives fractional weights here, which {self.statistic} cannot take as "
                "rows. Use a built-in statistic, bk.from_means or bk.weighted, or another sampler."
            )
        at_once, found = self.batched or be.compiles, []
        if draws[0].data is not None:
            for arrays in self._new_data(draws):
                each = ([a[i, ...] for a in arrays] for i in range(size))
                found.append(self._together(arrays) if at_once else self._one_by_one(each, numbers))
            return be.xp.stack(found, axis=1)
        rows = []  # for each array, for each group, for each resample
        for part, batch in zip(self.sample.parts, draws, strict=True):
            picked = _picked_rows(part, batch)
            at_once = at_once and picked is not None
            rows += [picked or _counted_rows(part, batch)] * len(part.arrays)
        for group in zip(*rows, strict=True):
            pairs = list(zip(self.arrays, group, strict=True))
            if at_once:
                found.append(self._together([be.take(a, r) for a, r in pairs]))
                continue
            lists = [r if isinstance(r, list) else be.xp.unstack(r) for r in group]
            each = (list(map(be.take, self.arrays, r)) for r in zip(*lists, strict=True))
            found.append(self._one_by_one(each, numbers))
        return be.xp.stack(found, axis=1)

    def leave_one_out(self, p: int) -> Array:
        be, xp, design = self.be, self.be.xp, self.sample.parts[p].design
        groups = design.groups
        several = np.add.reduceat(design.observations, design.nesting.bounds[:-1]) > 1

        def batch(j: Array) -> Array:
            rank = groups.spread(xp.minimum(j[:, None], groups.lengths() - 1), 1)
            deleted = (groups.ranks() == rank) & groups.spread(be.asarray(several))
            return self.with_part(p, Draws.without(design, deleted, several))

        return self.by_unit(p, be.map_batches(batch, self.loop(groups.longest)), groups.ranks())


def checked_batch(be: Backend, value: Any, size: int) -> Array:
    if isinstance(value, list | tuple) and all(getattr(v, "ndim", 0) for v in value):
        value = be.xp.stack(value, axis=1)
    found = as_result(be, value)
    if found.ndim == 0 or found.shape[0] != size:
        raise ValueError(
            f"statistic returned shape {tuple(found.shape)} for a batch of {size}. "
            "Return one result for each resample, along axis 0: reduce with axis=1."
        )
    return found
