"""A bootstrap of data that arrives a chunk at a time."""

from __future__ import annotations

import uuid

import numpy as np

from ..arrays._checks import optional_number, whole_number
from ..arrays._types import Data, PerRow, Seed
from ..engine._setup import run_options
from ..reading._read import split_samples
from ..results._base import Stored
from ..results._bootstrap import BootstrapResult
from ..samplers._base import Sampler
from ..stats._resolve import StatisticLike
from ._options import stream_options
from ._state import StreamState, read_chunk
from ._totals import Totals

Form = tuple[tuple[str, ...], ...] | None  # the labels that each sample has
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
        statistic: StatisticLike,
        *,
        sampler: Sampler | None = None,
        n_resamples: int | None = None,
        rng: Seed = None,
        clusters: PerRow = None,
        weights: PerRow = None,
        by: PerRow = None,
        nan_policy: str = "raise",
        start: int | tuple[int, ...] = 0,
        batch: int | None = None,
        workers: int | None = None,
    ) -> None:
        count = optional_number("n_resamples", n_resamples)
        running = run_options(batch, workers, False)
        self._options = stream_options(statistic, sampler, count, rng, nan_policy, running)
        self._given = {"clusters": clusters, "weights": weights, "by": by}
        self._start = [whole_number("start", s, 0) for s in np.atleast_1d(start).tolist()]
        self._state = StreamState()
        self._form: Form = None
        self._spans: list[Span] = []
        self._streams = {uuid.uuid4()}

    def _positions(self, count: int) -> list[int]:
        starts = self._start * count if len(self._start) == 1 else self._start
        if len(starts) != count:
            raise ValueError(
                f"start has {len(starts)} entries. Give 1, or one for each of {count} samples."
            )
        ends = {p: end for seed, p, _, end in self._spans if seed == self._options.seed}
        return [max(start, ends.get(p, 0)) for p, start in enumerate(starts)]

    def _absorb(
        self, form: Form, state: StreamState, spans: list[Span], streams: set[uuid.UUID]
    ) -> None:
        """Change nothing unless all of it can be taken."""
        if None not in (form, self._form) and form != self._form:
            raise ValueError(
                f"chunk has the samples and labels {form}, but earlier ones had {self._form}. "
                "Give every chunk the same."
            )
        vars(self).update(  # in one step, which Ctrl-C cannot split
            _spans=_joined(self._spans + spans),
            _state=self._state + state,
            _form=self._form or form,
            _streams=self._streams | streams,
        )

    def update(
        self, chunk: Data, *, clusters: PerRow = None, weights: PerRow = None, by: PerRow = None
    ) -> Accumulator:
        """Add the next rows, in any form that `bootstrap` takes. Returns this accumulator."""
        now = {"clusters": clusters, "weights": weights, "by": by}
        given = self._given | {key: value for key, value in now.items() if value is not None}
        form = tuple(tuple(own) for _, _, own in split_samples(chunk, given))
        firsts = self._positions(len(form))
        read = read_chunk(self._options, chunk, given, firsts, self._state.sums)
        spans = [
            (self._options.seed, p, first, first + each.n_rows)
            for p, (each, first) in enumerate(zip(read.reads, firsts, strict=True))
            if "clusters" not in form[p]
        ]
        self._absorb(form, StreamState.of(self._options, read), spans, set())
        return self

    def merge(self, other: Accumulator) -> Accumulator:
        """Add the rows of `other`, which stays as it is. Returns this accumulator.

        Streams of rows need different seeds, or one seed and positions that do not overlap.
        Streams of clusters need one seed, so that a cluster has the same weight in both.
        """
        if not isinstance(other, Accumulator):
            raise TypeError(f"other must be an Accumulator, not {type(other).__name__}.")
        mine, theirs = self._options, other._options
        for name in ("statistic", "sampler", "n_resamples"):
            if repr(a := getattr(mine, name)) != repr(b := getattr(theirs, name)):
                raise ValueError(f"other has {name} {b}, but this stream has {a}. Use the same.")
        clustered = self._state.clustered or other._state.clustered
        if self._streams & other._streams and (clustered or self is other):
            raise ValueError("other is already part of this stream, so the two would share draws.")
        if mine.seed != theirs.seed and clustered:
            raise ValueError(
                "other has another seed, so a cluster in both streams would get two weights. "
                "Give all clustered streams the same rng."
            )
        self._absorb(other._form, other._state, other._spans, other._streams)
        return self

    def result(self) -> BootstrapResult:
        """The bootstrap of all rows so far. More may be added afterwards."""
        return Totals(self._options, self._state).result()
