"""A bootstrap of data that arrives a chunk at a time."""

from __future__ import annotations

import uuid
from dataclasses import replace
from typing import Any

import numpy as np

from bootknife_backends import HOST

from ..arrays._checks import optional_number, whole_number
from ..draws._key import key_words, seed_of
from ..engine._setup import run_options
from ..reading._read import split_samples
from ..results._base import Stored
from ..results._bootstrap import BootstrapResult
from ..samplers._base import Sampler
from ._complete import Complete
from ._partial import Partial, make_job, read_chunk

Span = tuple[int, int, int, int]  # seed, sample, first row, end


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
        As for `bootstrap`. The sampler is ``Poisson()`` or ``Bayesian()``. The default is Poisson
        weights, with a `Sum` held to the number of units, so that its error is as in memory.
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
            statistic, sampler, count, seed, nan_policy, run_options(batch, workers, False)
        )
        self._given = {"clusters": clusters, "weights": weights, "by": by}
        self._start = [whole_number("start", s, 0) for s in np.atleast_1d(start).tolist()]
        self._partial = Partial()
        self._form: tuple[tuple[str, ...], ...] | None = None  # the labels that each sample has
        self._spans: list[Span] = []
        self._streams = {uuid.uuid4()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_clusters" in vars(self):  # where 0.1 kept them
            self._partial = replace(self._partial, clusters=vars(self).pop("_clusters"))

    def _positions(self, count: int) -> list[int]:
        starts = self._start * count if len(self._start) == 1 else self._start
        if len(starts) != count:
            raise ValueError(
                f"start has {len(starts)} entries. Give 1, or one for each of {count} samples."
            )
        ends = {p: end for seed, p, _, end in self._spans if seed == self._job.seed}
        return [max(start, ends.get(p, 0)) for p, start in enumerate(starts)]

    def _absorb(self, form: Any, partial: Partial, spans: list[Span], streams: set[Any]) -> None:
        """Change nothing unless all of it can be taken."""
        if None not in (form, self._form) and form != self._form:
            raise ValueError(
                f"chunk has the samples and labels {form}, but earlier ones had {self._form}. "
                "Give every chunk the same."
            )
        vars(self).update(  # in one step, which Ctrl-C cannot split
            _spans=_joined(self._spans + spans),
            _partial=self._partial + partial,
            _form=self._form or form,
            _streams=self._streams | streams,
        )

    def update(
        self, chunk: Any, *, clusters: Any = None, weights: Any = None, by: Any = None
    ) -> Accumulator:
        """Add the next rows, in any form that `bootstrap` takes. Returns this accumulator."""
        now = {"clusters": clusters, "weights": weights, "by": by}
        given = self._given | {key: value for key, value in now.items() if value is not None}
        form = tuple(tuple(own) for _, _, own in split_samples(chunk, given))
        firsts = self._positions(len(form))
        read = read_chunk(self._job, chunk, given, firsts, self._partial)
        spans = [
            (self._job.seed, p, first, first + each.n_rows)
            for p, (each, first) in enumerate(zip(read.reads, firsts, strict=True))
            if "clusters" not in form[p]
        ]
        self._absorb(form, Partial.of(self._job, chunk, read), spans, set())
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
        clustered = self._partial.clusters or other._partial.clusters
        if self._streams & other._streams and (clustered or self is other):
            raise ValueError("other is already part of this stream, so the two would share draws.")
        if mine.seed != theirs.seed and clustered:
            raise ValueError(
                "other has another seed, so a cluster in both streams would get two weights. "
                "Give all clustered streams the same rng."
            )
        self._absorb(other._form, other._partial, other._spans, other._streams)
        return self

    def result(self) -> BootstrapResult:
        """The bootstrap of all rows so far. More may be added afterwards."""
        whole = Complete(self._job, self._partial)
        shape = whole.be.eager().run(whole.shape_from_replicates)
        return whole.result(lambda: shape)
