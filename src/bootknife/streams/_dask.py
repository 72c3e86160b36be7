"""The bootstrap of Dask collections: one pass for the replicates, and one more for BCa."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bootknife_backends import HOST, Array
from bootknife_backends import _dask as dask

from ..arrays._checks import warn
from ..arrays._segments import magnitude
from ..draws._key import key_words, seed_of
from ..engine._influence import Influence
from ..engine._recipe import RunOptions
from ..reading._inputs import Independent, Paired, Tallied
from ..reading._part import take_apart
from ..reading._read import all_leaves, split_samples
from ..results._bootstrap import BootstrapResult
from ..stats._base import flat
from ..stats._centring import Centring
from ._complete import Complete
from ._partial import Chunk, Job, Partial, make_job, read_chunk
from ._sums import features_about


class _Form:
    """One sample without its arrays, from which a partition of it is put together."""

    def __init__(self, sample: Any, given: dict[str, Any]) -> None:
        if isinstance(sample, Tallied):
            raise TypeError("data is tallied, and so small. Compute its values and counts first.")
        self.paired, self.trees = isinstance(sample, Paired), take_apart(sample)[1]
        self.names = {k: v for k, v in given.items() if isinstance(v, str | list | tuple)}
        self.arrays = [key for key in given if key not in self.names]
        self.clustered = "clusters" in given

    def build(self, pieces: Iterator[Any]) -> tuple[Any, dict[str, Any]]:
        samples = tuple(tree.build(pieces) for tree in self.trees)
        given = self.names | {key: next(pieces) for key in self.arrays}
        return Paired(samples) if self.paired else samples[0], given


def _read(job: Job, forms: list[_Form], pieces: Sequence[Any]) -> tuple[Any, Chunk]:
    """`pieces` holds each sample's first position, and then all their arrays."""
    arrays = iter(pieces[len(forms) :])
    samples, labels = zip(*(form.build(arrays) for form in forms), strict=True)
    data, given = samples[0], labels[0]
    if len(forms) > 1:
        data = Independent(samples)
        given = {
            key: Independent(tuple(own.get(key) for own in labels)) for own in labels for key in own
        }
    return data, read_chunk(job, data, given, pieces[: len(forms)])


def _sums(job: Job, forms: list[_Form], *pieces: Any) -> Partial:
    return Partial.of(job, *_read(job, forms, pieces))


class _Linear:
    """What a worker needs to find the influence values of one sample's units, over `scale`."""

    def __init__(self, whole: Complete, p: int, scale: Array) -> None:
        self.p, self.place = p, {group: i for i, group in enumerate(whole.groups)}
        self.whole, self.scale, self.size = whole.observed(), scale, scale.shape[-1]

    def units(self, job: Job, forms: list[_Form], *pieces: Any) -> tuple[Array, Array, Array]:
        """Each unit's id, group and influence, as far as this partition holds it."""
        chunk = _read(job, forms, pieces)[1]
        read = chunk.reads[self.p]
        if read.part is None:
            return np.empty(0, np.int64), np.empty(0, np.int64), np.empty((0, self.size))
        at = np.array([self.place[g] for g in read.groups or [None]])
        moves = [
            features_about(leaf.statistic, leaf.sample, Centring(*(x[at] for x in sums.about))).T[
                None
            ]
            for leaf, sums in zip(chunk.leaves, self.whole.sums, strict=True)
            if leaf.part == self.p
        ]
        group = at[read.part.design.groups.host_owner]
        u = HOST.run(self.whole.slopes, self.p, moves, at if at.size == 1 else group)[0]
        low, high = read.part.unit_ids  # type: ignore[misc]
        return low | (high << 32), group, u / self.scale[group]

    def powers(self, units: tuple[Array, Array, Array]) -> Array:
        """Σu⁰ to Σu³ by group."""
        _, group, u = units
        found = np.zeros((4, len(self.place), self.size))
        for power, k in np.ndindex(4, self.size):
            found[power, :, k] = np.bincount(group, u[:, k] ** power, len(self.place))
        return found


def _shape(whole: Complete, forms: list[_Form], rows: list[list[Any]], client: Any) -> Influence:
    try:
        return _second_pass(whole, forms, rows, dask.if_running(client))
    except Exception as error:
        if min(n.max() for n in whole.units()) > 1:
            warn(
                f"The data could not be read again ({error!r}), so BCa's acceleration is estimated "
                "from the replicates."
            )
        return HOST.run(whole.shape_from_replicates)


def _second_pass(
    whole: Complete, forms: list[_Form], rows: list[list[Any]], client: Any
) -> Influence:
    some = flat(HOST, HOST.run(whole.value, *(each.sums[:9] for each in whole.sums)))
    totals, scale = [], magnitude(HOST, np.fmax.reduce(np.abs(some - some[0]), axis=0))
    for p, form in enumerate(forms):
        linear = _Linear(whole, p, scale)
        units = dask.tasks(functools.partial(linear.units, whole.job, forms), rows)
        if form.clustered:  # a cluster's pieces must meet before they are raised to a power
            units = dask.sum_by_key(units, linear.size)
        totals.append(dask.tree_sum(dask.tasks(linear.powers, [[each] for each in units])))
    counts, squares, cubes = [], [], 0
    for n, s1, s2, s3 in dask.compute(totals, client):
        counts.append(n[:, 0].astype(np.int64))
        squares.append(np.maximum(s2 - s1**2 / n, 0))
        cubes = cubes + s3 - 3 * s2 * s1 / n + 2 * s1**3 / n**2
    return whole.shape(counts, squares, cubes)


def bootstrap_partitions(
    data: Any,
    statistic: Any,
    sampler: Any,
    n_resamples: int | None,
    rng: Any,
    given: dict[str, Any],
    nan_policy: str,
    how: RunOptions,
    client: Any,
) -> BootstrapResult:
    if given["strata"] is not None:
        raise ValueError(
            "strata cannot be held to their sizes in one pass over Dask data. Leave them out, "
            "or use by= for one answer each."
        )
    seed, alone = seed_of(HOST, key_words(HOST, rng)), replace(how, workers=how.workers or 1)
    job = make_job(statistic, sampler, n_resamples, seed, nan_policy, alone)
    forms, samples = [], []
    for sample, name, own in split_samples(data, given):
        forms.append(_Form(sample, own))
        samples.append(
            dask.partitions([*take_apart(sample)[0], *map(own.get, forms[-1].arrays)], name)
        )
    samples = dask.padded(samples)
    # Clusters are keyed by their labels, so their partitions need not wait for each other's sizes.
    firsts = [
        [0] * len(s) if f.clustered else dask.offsets(s)
        for f, s in zip(forms, samples, strict=True)
    ]
    rows = [
        [*(first[i] for first in firsts), *(piece for sample in samples for piece in sample[i])]
        for i in range(len(samples[0]))
    ]
    total = dask.tree_sum(dask.tasks(functools.partial(_sums, job, forms), rows))
    whole = Complete(job, dask.compute([total], client)[0])
    result = whole.result(functools.partial(_shape, whole, forms, rows, client))
    if dask.lives_on_cluster(all_leaves(data)):  # it goes with the client
        _ = result.resampled.influence()
    return result
