"""A bootstrap of data that arrives a chunk at a time."""

from __future__ import annotations

import uuid
from typing import Any

import numpy as np

from bootknife_backends import HOST, Array

from .._checks import optional_number, whole_number
from ..data._labels import stable_ids
from ..data._read import split_samples
from ..draws._key import key_words, seed_of
from ..engine._influence import Shape
from ..engine._setup import running
from ..results._base import Stored
from ..results._bootstrap import BootstrapResult
from ..samplers._base import Sampler
from ._partial import Complete, Partial, make_job, read_chunk

# Clusters are counted up to here in each group. With more, t is as good as normal.
_COUNTED_CLUSTERS = 2048

Span = tuple[int, int, int, int]  # seed, sample, first row, end


def _group_ids(groups: list[Any]) -> Array:
    return stable_ids(np.fromiter(groups, object, len(groups))).view(np.int64)


def _distinct(seen: Array) -> Array:
    """The distinct columns (cluster words, group), at most `_COUNTED_CLUSTERS` in a group."""
    seen = seen[:, np.lexsort(seen)]
    seen = seen[:, np.append(True, (seen[:, 1:] != seen[:, :-1]).any(axis=0))]
    return seen[:, np.arange(seen.shape[1]) - np.searchsorted(seen[2], seen[2]) < _COUNTED_CLUSTERS]


def _joined(spans: list[Span]) -> list[Span]:
    found: list[Span] = []
    for seed, p, first, end in sorted(span for span in spans if span[2] < span[3]):
        if found and found[-1][:2] == (seed, p) and first < found[-1][3]:
            raise ValueError(
                f"Both streams have seed {seed} and a row at position {first}, so they would share "
                "draws. Give each its own start= (its first row's position), or its own rng."
            )
        if found and found[-1][:2] == (seed, p) and first == found[-1][3]:
            first = found.pop()[2]
        found.append((seed, p, first, end))
    return found


class Accumulator(Stored):
    """Bootstrap a function of means over chunks, in memory that does not grow with the data.

    With one seed, the replicates equal those of `bootstrap` on all the data with the same sampler,
    however it is cut. The data is not kept, so BCa's acceleration is estimated from the
    replicates, and the default interval agrees only to within its Monte Carlo error.

    Parameters
    ----------
    statistic, sampler, n_resamples, rng, nan_policy, batch, workers
        As for `bootstrap`. The sampler is ``Poisson()``, the default, or ``Bayesian()``.
    clusters, weights, by : str or list of str, optional
        Names of columns of every chunk. `update` takes arrays instead.
    start : int or tuple of int
        The position of this stream's first row in the whole data, for each independent sample.

    Examples
    --------
    >>> import bootknife as bk
    >>> first = bk.Accumulator("mean", rng=1).update(range(50))
    >>> second = bk.Accumulator("mean", rng=1, start=50).update(range(50, 100))
    >>> float(first.merge(second).result().estimate)
    49.5
    """

    def __init__(
        self,
        statistic: Any,
        *,
        sampler: Sampler | None = None,
        n_resamples: int | None = None,
        rng: Any = None,
        clusters: Any = None,
        weights: Any = None,
        by: Any = None,
        nan_policy: str = "raise",
        start: int | tuple[int, ...] = 0,
        batch: int | None = None,
        workers: int | None = None,
    ) -> None:
        count, seed = (
            optional_number("n_resamples", n_resamples),
            seed_of(HOST, key_words(HOST, rng)),
        )
        self._job = make_job(
            statistic, sampler, count, seed, nan_policy, running(batch, workers, False)
        )
        self._given = {"clusters": clusters, "weights": weights, "by": by}
        self._start = [whole_number("start", s, 0) for s in np.atleast_1d(start).tolist()]
        self._partial = Partial()
        self._form: tuple[tuple[str, ...], ...] | None = None  # the labels that each sample has
        self._spans: list[Span] = []
        self._clusters: dict[int, Array] = {}
        self._streams = {uuid.uuid4()}

    def _positions(self, count: int) -> list[int]:
        starts = self._start * count if len(self._start) == 1 else self._start
        if len(starts) != count:
            raise ValueError(
                f"start has {len(starts)} entries. Give 1, or one for each of {count} samples."
            )
        ends = {p: end for seed, p, _, end in self._spans if seed == self._job.seed}
        return [max(start, ends.get(p, 0)) for p, start in enumerate(starts)]

    def _absorb(
        self, form: Any, partial: Partial, spans: list[Span], clusters: dict[int, Array]
    ) -> None:
        """Change nothing unless all of it can be taken."""
        if None not in (form, self._form) and form != self._form:
            raise ValueError(
                f"chunk has the samples and labels {form}, but earlier ones had {self._form}. "
                "Give every chunk the same."
            )
        self._spans, self._partial = _joined(self._spans + spans), self._partial + partial
        self._form, mine = self._form or form, self._clusters
        self._clusters = mine | {
            p: _distinct(np.hstack([mine.get(p, ids[:, :0]), ids])) for p, ids in clusters.items()
        }

    def update(
        self, chunk: Any, *, clusters: Any = None, weights: Any = None, by: Any = None
    ) -> Accumulator:
        """Add the next rows, in any form that `bootstrap` takes. Returns this accumulator."""
        now = {"clusters": clusters, "weights": weights, "by": by}
        given = self._given | {key: value for key, value in now.items() if value is not None}
        form = tuple(tuple(own) for _, _, own in split_samples(chunk, given))
        firsts = self._positions(len(form))
        read, spans, seen = read_chunk(self._job, chunk, given, firsts), [], {}
        for p, (each, first) in enumerate(zip(read.reads, firsts, strict=True)):
            if "clusters" not in form[p]:
                spans.append((self._job.seed, p, first, first + each.n_rows))
            elif each.part is not None:
                groups = _group_ids(each.groups or [None])[each.part.design.groups.host_owner]
                seen[p] = np.vstack(
                    [each.part.be.to_host(each.part.unit_ids).astype(np.int64), groups]
                )
        self._absorb(form, Partial.of(self._job, chunk, read), spans, seen)
        return self

    def merge(self, other: Accumulator) -> Accumulator:
        """Add the rows of `other`, which stays as it is. Returns this accumulator.

        Streams of rows need different seeds, or one seed and positions that do not overlap.
        Streams of clusters need one seed, so that a cluster has the same weight in both.
        """
        if not isinstance(other, Accumulator):
            raise TypeError(f"other must be an Accumulator, not {type(other).__name__}.")
        mine, theirs = self._job, other._job
        for name in ("statistic", "sampler", "n_resamples"):
            if repr(a := getattr(mine, name)) != repr(b := getattr(theirs, name)):
                raise ValueError(f"other has {name} {b}, but this stream has {a}. Use the same.")
        if self._streams & other._streams and (self._clusters or other._clusters or self is other):
            raise ValueError("other is already part of this stream, so the two would share draws.")
        if mine.seed != theirs.seed and (self._clusters or other._clusters):
            raise ValueError(
                "other has another seed, so a cluster in both streams would get two weights. "
                "Give all clustered streams the same rng."
            )
        self._absorb(other._form, other._partial, other._spans, other._clusters)
        self._streams = self._streams | other._streams
        return self

    def result(self) -> BootstrapResult:
        """The bootstrap of all rows so far. More may be added afterwards."""
        whole = Complete(self._job, self._partial)
        shape = whole.be.eager().run(self._shape, whole)
        return whole.result(lambda: shape)

    def _shape(self, whole: Complete) -> Shape:
        """The linear part of a replicate is Σ(W − 1)·u, whose cumulants are Σu² and κ₃·Σu³."""
        be, xp, linear = whole.be, whole.be.xp, [0] * len(whole.rows)
        for p, each, jacobian in zip(
            self._partial.parts, whole.sums, whole.jacobians(), strict=True
        ):
            moves = xp.permute_dims(
                each.sums[1:, ...] - xp.mean(each.sums[1:, ...], axis=0), (1, 0, 2)
            )
            linear[p] = linear[p] + be.matmul(moves, jacobian)
        units = list(whole.rows)
        for p, seen in self._clusters.items():
            ids = _group_ids(whole.groups)
            units[p] = np.searchsorted(seen[2], ids, "right") - np.searchsorted(seen[2], ids)
        # Only Poisson weights have a BCa interval, and their κ₃ is 1.
        size = sum(xp.mean(x * x, axis=1, keepdims=True) for x in linear) ** 0.5
        linear = [x / xp.where(size > 0, size, 1.0) for x in linear]  # keeps the cubes in range
        cubes = sum(xp.mean(x**3, axis=1) for x in linear)
        return whole.shape(units, [xp.mean(x * x, axis=1) for x in linear], cubes)
